import pickle

import pytest
import torch
from gpytorch import kernels as k

from gpytorch_compaware import ControlAffineKernel
from gpytorch_compaware.kernels import freeze, frozen

THREE = torch.Size([3])


class Doubled(k.RBFKernel):
    def forward(self, *args, **kwargs):
        return 2 * super().forward(*args, **kwargs)


KERNELS = {
    "rbf": lambda: k.RBFKernel(),
    "ard": lambda: k.ScaleKernel(k.RBFKernel(ard_num_dims=4, batch_shape=THREE), batch_shape=THREE),
    "matern 1/2": lambda: k.MaternKernel(0.5),
    "matern 3/2": lambda: k.MaternKernel(1.5, ard_num_dims=4),
    "matern 5/2": lambda: k.ScaleKernel(k.MaternKernel(2.5), batch_shape=THREE),
    "columns": lambda: k.ScaleKernel(k.RBFKernel(active_dims=[3, 1], ard_num_dims=2)),
    "sum": lambda: k.LinearKernel(ard_num_dims=4) + k.ConstantKernel(batch_shape=THREE),
    "product": lambda: k.MaternKernel(1.5, active_dims=[0]) * k.LinearKernel(active_dims=[1, 2]),
    "affine": lambda: ControlAffineKernel(k.RBFKernel(batch_shape=THREE), [k.ConstantKernel(), k.MaternKernel()], 2),
    "rq": lambda: k.ScaleKernel(k.RQKernel(active_dims=[2])) + k.RQKernel(ard_num_dims=4, batch_shape=THREE),
    "periodic": lambda: k.PeriodicKernel(ard_num_dims=4, batch_shape=THREE) * k.PeriodicKernel(active_dims=[0, 2]),
    "cosine": lambda: k.CosineKernel(batch_shape=THREE) + k.CosineKernel(active_dims=[1]),
    "other": lambda: k.ScaleKernel(k.PolynomialKernel(2, active_dims=[2])) + k.RBFKernel(),
    "subclass": Doubled,
}


@pytest.fixture(params=KERNELS)
def kernel(request):
    kernel = KERNELS[request.param]().double()
    for parameter in kernel.parameters():
        parameter.data.normal_(0.5, 0.3)
    return kernel


@pytest.mark.parametrize(("m", "n"), [(1, 50), (7, 9), (120, 130)])
def test_a_snapshot_agrees_with_gpytorch(kernel, m, n):
    x1, x2 = torch.randn(m, 4).double(), torch.randn(n, 4).double()
    snapshot = pickle.loads(pickle.dumps(freeze(kernel)))
    torch.testing.assert_close(snapshot(x1, x2), kernel(x1, x2).to_dense())
    torch.testing.assert_close(snapshot.diagonal(x2), kernel(x2).to_dense().diagonal(dim1=-2, dim2=-1))


def test_the_tiled_product_is_the_dense_one(kernel):
    x, rhs = torch.randn(600, 4).double(), torch.randn(600, 2).double()
    torch.testing.assert_close(freeze(kernel).matmul(x, rhs), kernel(x).to_dense() @ rhs, atol=1e-6, rtol=1e-6)


def test_a_snapshot_is_differentiable_in_its_inputs(kernel):
    x1, x2 = torch.randn(2, 4).double().requires_grad_(), torch.randn(3, 4).double()
    snapshot = freeze(kernel)
    assert torch.autograd.gradcheck(lambda x: snapshot(x, x2), x1)


def test_training_the_kernel_leaves_its_snapshot_alone(kernel):
    x = torch.randn(5, 4).double()
    snapshot = freeze(kernel)
    before = snapshot(x, x)
    for parameter in kernel.parameters():
        parameter.data.add_(1)
    assert torch.equal(snapshot(x, x), before)
    assert not before.requires_grad


def test_a_snapshot_changes_precision(kernel):
    x = torch.randn(5, 4)
    torch.testing.assert_close(freeze(kernel).to("cpu", x.dtype)(x, x), kernel(x.double()).to_dense().float())


def test_usual_kernels_leave_gpytorch_behind_and_subclasses_do_not():
    assert "Opaque" not in repr(
        freeze(
            KERNELS["periodic"]()
            + KERNELS["rq"]() * KERNELS["cosine"]()
            + KERNELS["affine"]()
            + KERNELS["ard"]() * KERNELS["sum"]()
        )
    )
    assert isinstance(freeze(Doubled()), frozen.Opaque)


def test_a_distant_query_does_not_disturb_the_others_in_float32():
    snapshot, data, queries = freeze(k.RBFKernel()), torch.randn(200, 2), torch.randn(200, 2)
    with_outlier = snapshot(torch.cat([queries, torch.full((1, 2), 1e4)]), data)
    torch.testing.assert_close(with_outlier[:-1], snapshot(queries, data))
