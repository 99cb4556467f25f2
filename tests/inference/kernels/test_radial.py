import math

import pytest
import torch
from gpytorch.kernels import MaternKernel

from gpytorch_compaware.kernels import freeze


def curvature(nu, r):
    """The closed form of d²k/dr², for a unit lengthscale."""
    a = math.sqrt(2 * nu) * r
    return 3 * (a - 1) * math.exp(-a) if nu == 1.5 else 5 / 3 * (a * a - a - 1) * math.exp(-a)


def unit_kernel(nu, dtype):
    kernel = MaternKernel(nu).to(dtype)
    kernel.lengthscale = 1.0
    return freeze(kernel)


@pytest.mark.parametrize("nu", [1.5, 2.5])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 3e-3)])
@pytest.mark.parametrize("form", ["direct", "tile"])
def test_second_derivatives_are_right_at_every_distance(nu, dtype, tolerance, form):
    kernel, distances = unit_kernel(nu, dtype), [0.0, *(10.0**power for power in range(-16, 2))]
    x = torch.tensor(distances, dtype=dtype).unsqueeze(-1).requires_grad_()
    others = torch.tensor([[0.0], [1e-3]], dtype=dtype)
    values = kernel(x, others) if form == "direct" else kernel.tile(x, others)(slice(None), slice(None))
    [slopes] = torch.autograd.grad(values[:, 0].sum(), x, create_graph=True)
    [curvatures] = torch.autograd.grad(slopes.sum(), x)
    assert curvatures.flatten().tolist() == pytest.approx([curvature(nu, r) for r in distances], abs=tolerance)


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_forward_mode_gives_the_curvature_at_zero(nu):
    kernel, origin = unit_kernel(nu, torch.float64), torch.zeros(1, 2, dtype=torch.float64)
    with torch.no_grad():
        hessian = torch.func.jacfwd(torch.func.jacfwd(lambda x: kernel(x[None], origin)[0, 0]))(origin[0])
    torch.testing.assert_close(hessian, curvature(nu, 0.0) * torch.eye(2, dtype=torch.float64))


@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-6)])
def test_a_column_of_timestamps_loses_no_digits(nu, dtype, tolerance):
    times = (1e6 * torch.rand(100, dtype=dtype)).repeat(2) + torch.rand(200, dtype=dtype)
    x = torch.stack([torch.rand_like(times), times], -1)
    distance = torch.cdist(x.double(), x.double(), compute_mode="donot_use_mm_for_euclid_dist") * math.sqrt(2 * nu)
    expected = ((1 if nu == 0.5 else 1 + distance + distance**2 / 3) * (-distance).exp()).to(dtype)
    kernel = unit_kernel(nu, dtype)
    for matrix in (kernel(x, x), kernel.tiling(x, x, True, 64).dense()):
        torch.testing.assert_close(matrix, expected, rtol=0, atol=tolerance)
