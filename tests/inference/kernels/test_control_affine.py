import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy

from gpytorch_compaware import ControlAffineKernel


def test_the_covariance_is_the_closed_form():
    kernel = ControlAffineKernel(RBFKernel(), [LinearKernel(), RBFKernel()], state_dim=1)
    kernel.drift_kernel.lengthscale, kernel.input_kernels[0].variance, kernel.input_kernels[1].lengthscale = (
        1.0,
        3.0,
        2.0,
    )
    rows = torch.randn(6, 3)
    x, u, w = rows.T
    squares = (x[:, None] - x).square()
    expected = (-squares / 2).exp() + 3 * torch.outer(x * u, x * u) + torch.outer(w, w) * (-squares / 8).exp()
    torch.testing.assert_close(kernel(rows).to_dense(), expected)
    torch.testing.assert_close(kernel(rows, diag=True), expected.diagonal())


def test_one_output_of_a_batch_can_be_picked():
    kernel = ControlAffineKernel(RBFKernel(batch_shape=torch.Size([3])), [RBFKernel()], state_dim=2)
    kernel.drift_kernel.lengthscale = torch.tensor([1.0, 2.0, 3.0])
    rows = torch.randn(5, 3)
    torch.testing.assert_close(kernel(rows)[1].to_dense(), kernel(rows).to_dense()[1])


def test_linear_parts_do_not_bring_the_linear_strategy():
    class Model(ExactGP):
        def forward(self, x):
            return MultivariateNormal(x[:, 0] * 0, kernel(x))

    kernel = ControlAffineKernel(LinearKernel(), [LinearKernel()], state_dim=1)
    model = Model(torch.randn(8, 2), torch.randn(8), GaussianLikelihood()).eval()
    model(torch.randn(2, 2))
    assert type(model.prediction_strategy) is DefaultPredictionStrategy


def test_rows_of_the_wrong_width_are_named():
    with pytest.raises(ValueError, match=r"3 columns \(2 for the state and 1 for the input\), got shape \(4, 5\)"):
        ControlAffineKernel(RBFKernel(), [RBFKernel()], state_dim=2)(torch.randn(4, 5)).to_dense()
