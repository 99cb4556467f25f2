import random

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from gpytorch_compaware import compiled
from gpytorch_compaware.kernels import compiled_tiling, freeze, frozen
from gpytorch_compaware.operators import TiledKernelOperator
from tests.inference.compiled.kernels import random_kernel


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(frozen.base, "_LEAST_COMPILED_ENTRIES", 1)
    monkeypatch.setattr(compiled_tiling, "_TASK_ROWS", 80)


@pytest.mark.parametrize("seed", range(24))
def test_products_and_rows_are_those_of_the_torch_form(seed):
    rng = random.Random(seed)
    batch, dtype, symmetric = rng.choice([(), (2,)]), rng.choice([torch.float32, torch.float64]), seed % 2 == 0
    kernel = freeze(random_kernel(rng, 4, batch, inputs=seed % 3)).to("cpu", dtype)
    x1 = torch.randn(*rng.choice([(), (2,)]), rng.choice([1, 70, 300]), 4).to(dtype) * rng.choice([1, 30])
    x2 = x1 if symmetric else torch.randn(rng.choice([3, 270]), 4).to(dtype)
    rhs = torch.randn(*rng.choice([(), (2,), (3, 1)]), x2.shape[-2], rng.choice([1, 5, 40])).to(dtype)
    tiles, index = kernel.tiling(x1, x2, symmetric, 64), torch.randint(x1.shape[-2], (5,))
    assert isinstance(tiles, compiled_tiling.CompiledTiling)
    precise = kernel.to("cpu", torch.float64)
    matrix = torch.cat([precise(rows, x2.double()) for rows in x1.double().split(4, -2)], -2)  # by differences
    phase = x1.abs().max() if tiles.program.has_phases and dtype == torch.float64 else 0  # each form rounds it once
    for got, right in [(tiles.matmul(rhs), matrix @ rhs.double()), (tiles.rows(index), matrix[..., index, :])]:
        tolerance = (50 + 3 * phase) * torch.finfo(dtype).eps * (1 + right.abs().max())
        torch.testing.assert_close(got, right.to(dtype), rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("base", [RBFKernel(), MaternKernel(0.5), MaternKernel(1.5), MaternKernel(2.5)])
def test_a_single_scaled_correlation_is_that_of_gpytorch(base, dtype):
    kernel, x, rhs = ScaleKernel(base).double(), torch.rand(145, 3).double(), torch.randn(145, 2).double()
    kernel.outputscale = 3.0
    product = freeze(kernel).to("cpu", dtype).matmul(x.to(dtype), rhs.to(dtype))
    tolerance = 1e-4 if dtype == torch.float32 else 1e-6  # GPyTorch's distances lose half their digits at zero
    torch.testing.assert_close(product.double(), kernel(x).to_dense().detach() @ rhs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_exponential_is_accurate_to_rounding(dtype):
    kernel, x = MaternKernel(0.5).double(), torch.linspace(0, 70, 4001, dtype=dtype).unsqueeze(-1)
    kernel.lengthscale = 1.0
    row = freeze(kernel).to("cpu", dtype).tiling(x, x, True, 64).rows(torch.tensor([0]))[0]
    distance = x[:, 0].double()
    assert row[0] == 1
    assert (
        (row - (-distance).exp()).abs() <= 2 * torch.finfo(dtype).eps * (1 + distance) * (-distance).exp() + 1e-24
    ).all()


def test_float32_inputs_far_from_the_origin_lose_nothing():
    kernel, x = freeze(RBFKernel()), 1e4 + torch.rand(100, 2)
    expected = kernel.to("cpu", torch.float64)(x.double() - 1e4, x.double() - 1e4)
    torch.testing.assert_close(kernel.matmul(x, torch.eye(100)[:, :8]), expected[:, :8].float(), rtol=0, atol=1e-6)


def test_threads_do_not_change_the_product():
    kernel, x, rhs = freeze(MaternKernel()), torch.randn(400, 2), torch.randn(400, 2)
    expected = kernel.matmul(x, rhs)
    torch.set_num_threads(2)
    try:
        assert torch.equal(kernel.matmul(x, rhs), expected)
    finally:
        torch.set_num_threads(1)


def test_gradients_pass_through_a_compiled_product():
    kernel, x, rhs = MaternKernel().double(), torch.randn(90, 2).double(), torch.randn(90, 2).double().requires_grad_()

    def gradients():
        return torch.autograd.grad(
            (TiledKernelOperator.from_lazy(kernel(x)) @ rhs).square().sum(), [rhs, *kernel.parameters()]
        )

    with compiled.disabled():
        expected = gradients()
    torch.testing.assert_close(gradients(), expected)
