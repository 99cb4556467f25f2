import pytest
import torch
from gpytorch import kernels

from compaware_control.enclosure import feature_distance, is_opaque
from gpytorch_compaware import ControlAffineKernel
from gpytorch_compaware.kernels import freeze

KERNELS = {
    "rough": lambda: kernels.MaternKernel(0.5),
    "batched": lambda: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=3, batch_shape=torch.Size([2]))),
    "product": lambda: kernels.MaternKernel(1.5) * kernels.LinearKernel() * kernels.LinearKernel(active_dims=[2]),
    "sum": lambda: kernels.MaternKernel(2.5, active_dims=[0, 2]) + kernels.LinearKernel() + kernels.ConstantKernel(),
    "rq": lambda: kernels.RQKernel(ard_num_dims=3, batch_shape=torch.Size([2])),
    "periodic": lambda: kernels.PeriodicKernel(ard_num_dims=3) + kernels.CosineKernel(active_dims=[1]),
    "affine": lambda: ControlAffineKernel(kernels.RBFKernel(), [kernels.RBFKernel(), kernels.ConstantKernel()], 1),
}


def randomised(kernel):
    for parameter in kernel.parameters():
        parameter.data.normal_()
    return freeze(kernel)


def distance(kernel, a, b):
    return (kernel.diagonal(a) + kernel.diagonal(b) - 2 * kernel(a, b).diagonal(dim1=-2, dim2=-1)).sqrt()


@pytest.mark.parametrize("name", KERNELS)
def test_the_bound_holds_and_is_within_a_small_factor_of_the_truth(name):
    kernel, centres, halves = randomised(KERNELS[name]()), torch.randn(60, 3), 0.01 + 0.3 * torch.rand(60, 3)
    offsets = torch.cat([2 * torch.rand(10, 60, 3) - 1, torch.randn(20, 60, 3).sign()])
    reached = torch.stack([distance(kernel, centres, centres + halves * offset) for offset in offsets]).amax(0)
    ratio = feature_distance(kernel, centres, halves) / reached
    assert not is_opaque(kernel)
    assert 1 - 1e-9 <= ratio.min() <= ratio.max() < 3


@pytest.mark.parametrize("kind", [kernels.PeriodicKernel, kernels.CosineKernel])
def test_a_box_that_spans_periods_is_bounded_by_the_trough_and_not_by_its_ends(kind):
    kernel, halves = freeze(kind()), torch.linspace(0.01, 3, 300).unsqueeze(-1)
    reached = distance(kernel, 0 * halves, halves).cummax(0).values
    torch.testing.assert_close(feature_distance(kernel, 0 * halves, halves), reached, rtol=0, atol=1e-3)


def test_a_cosine_that_may_see_several_columns_proves_nothing():
    assert is_opaque(freeze(kernels.CosineKernel()))
    assert is_opaque(freeze(kernels.CosineKernel(active_dims=[0, 2])))


def test_an_unknown_kernel_is_flagged_and_estimated():
    kernel = freeze(kernels.RBFKernel() + kernels.PiecewisePolynomialKernel())
    centres, halves = torch.randn(200, 2), torch.full((200, 2), 0.1)
    assert is_opaque(kernel)
    torch.testing.assert_close(feature_distance(kernel, centres, halves), distance(kernel, centres, centres + halves))
