import unittest

import pytest
import torch
from gpytorch import kernels
from linear_operator.operators import DiagLinearOperator
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase, RectangularLinearOperatorTestCase

from gpytorch_compaware.kernels import tiled
from gpytorch_compaware.operators import TiledKernelOperator, evaluator, rows, stored_if_small, tiled_kernel
from tests.inference.oracle import matern, points
from tests.inference.watching import largest_tensor


@pytest.fixture
def tiny_tiles(monkeypatch):
    monkeypatch.setattr(tiled, "_CPU_BYTES", 1)
    monkeypatch.setattr(tiled, "_GRAIN", 3)
    monkeypatch.setattr(evaluator, "_GENERAL_EDGE", 4)
    monkeypatch.setattr(tiled_kernel, "_BACKWARD_ENTRIES", 1)


class ScaledRBF:
    """The contract's reference is the closed form of a scaled RBF kernel, in the operator's own tensors."""

    seed, batch, kernel_batch, columns = 0, (), (), None

    def create_linear_op(self):
        kernel = kernels.ScaleKernel(kernels.RBFKernel(), batch_shape=torch.Size(self.kernel_batch))
        kernel.outputscale = torch.arange(4.0, 4 + torch.Size(self.kernel_batch).numel()).view(self.kernel_batch)
        x = 0.9 * torch.arange(5.0)[:, None] + 0.2 * torch.rand(*self.batch, 5, 2)
        return TiledKernelOperator.from_lazy(kernel(x, None if self.columns is None else torch.rand(self.columns, 2)))

    def evaluate_linear_op(self, operator):
        x1, x2, outputscale, lengthscale = operator.representation()
        scaled = (x1.unsqueeze(-2) - x2.unsqueeze(-3)) / torch.nn.functional.softplus(lengthscale)
        return torch.nn.functional.softplus(outputscale)[..., None, None] * torch.exp(-0.5 * scaled.square().sum(-1))


@pytest.mark.usefixtures("tiny_tiles")
class TestContract(ScaledRBF, LinearOperatorTestCase, unittest.TestCase):
    pass


class TestContractWithBatchedInputs(ScaledRBF, LinearOperatorTestCase, unittest.TestCase):
    batch = (2, 3)


class TestContractWithBatchedKernel(ScaledRBF, LinearOperatorTestCase, unittest.TestCase):
    kernel_batch = (3,)


@pytest.mark.usefixtures("tiny_tiles")
class TestRectangularContract(ScaledRBF, RectangularLinearOperatorTestCase, unittest.TestCase):
    columns = 7


@pytest.mark.usefixtures("tiny_tiles")
@pytest.mark.parametrize(
    "make",
    [
        lambda: matern(batch_shape=(2,), nu=1.5),
        lambda: matern() * kernels.LinearKernel(active_dims=[0]) + kernels.RBFKernel(ard_num_dims=2),
        lambda: kernels.PiecewisePolynomialKernel(active_dims=[1]),
        lambda: kernels.MultitaskKernel(matern(), 2),
        kernels.RBFKernelGrad,
    ],
)
def test_products_rows_and_their_gradients_match_gpytorch(make):
    kernel, x = make().double(), points(19, 2).requires_grad_()
    operator, dense = TiledKernelOperator.from_lazy(kernel(x)), kernel(x).to_dense()
    rhs, index = points(dense.shape[-1], 2).requires_grad_(), torch.tensor([7, 0, 18, 7])
    for ours, expected in [
        (operator @ rhs, dense @ rhs),
        (operator.rows(index), dense[..., index, :]),
        (operator.diagonal() + 0 * operator.to_dense().sum(), dense.diagonal(dim1=-2, dim2=-1)),
    ]:
        torch.testing.assert_close(ours, expected)
        leaves, options = [x, rhs, *kernel.parameters()], {"retain_graph": True, "materialize_grads": True}
        gradients = (torch.autograd.grad(result.sin().sum(), leaves, **options) for result in (ours, expected))
        torch.testing.assert_close(*gradients)
    with torch.no_grad():
        torch.testing.assert_close(operator.to_dense(), dense)


def test_neither_a_product_nor_its_gradient_holds_the_matrix():
    kernel, n = matern(), 3000
    with largest_tensor() as largest:
        (TiledKernelOperator.from_lazy(kernel(points(n, 2))) @ points(n, 1)).sum().backward()
    assert kernel.raw_outputscale.grad > 0 and largest.entries < n**2 / 4


def test_it_is_stored_exactly_when_it_fits_the_budget():
    kernel, x, noise = matern(), points(10, 2), points(3, 10)
    operator = TiledKernelOperator.from_lazy(kernel(x)) + DiagLinearOperator(noise)
    expected = kernel(x).to_dense() + torch.diag_embed(noise)
    assert stored_if_small(operator, 3 * 800 - 1) is operator
    torch.testing.assert_close(stored_if_small(operator, 3 * 800), expected)
    torch.testing.assert_close(rows(operator, torch.tensor([4, 1])), expected[:, [4, 1]])


def test_float32_stays_accurate_on_inputs_many_lengthscales_wide():
    kernel, x = kernels.MaternKernel(1.5), 300 * torch.rand(400, 1)
    rough = TiledKernelOperator.from_lazy(kernel(x)).to_dense()
    torch.testing.assert_close(rough, kernel.double()(x.double()).to_dense().float(), atol=5e-7, rtol=0)
