"""Dense data in float32, where a prediction's terms cancel to one part in 100,000."""

import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

from gpytorch_compaware import ComputationAwareGP, condition
from tests.inference.oracle import exact_for_kernel

X, QUERIES = torch.linspace(0, 1, 700).unsqueeze(-1), torch.linspace(0, 1, 101).unsqueeze(-1)
Y, NOISE = torch.sin(6 * X[:, 0]), 1e-3


class Model(ComputationAwareGP):
    def __init__(self, count, max_iterations):
        super().__init__(X[:count], Y[:count], GaussianLikelihood(), max_iterations=max_iterations)
        self.kernel = RBFKernel()
        self.kernel.lengthscale, self.likelihood.noise = 0.3, NOISE
        self.eval()

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


@pytest.mark.parametrize("max_iterations", [64, None])
@torch.no_grad()
def test_the_variance_is_exact_to_rounding_and_never_below(max_iterations):
    model, earlier = Model(700, max_iterations), Model(690, max_iterations)
    earlier(QUERIES)
    variances = [
        model(QUERIES).variance,
        earlier.get_fantasy_model(X[690:], Y[690:])(QUERIES).variance,
        condition(model.kernel, X, Y, NOISE, max_iterations=max_iterations).predict(QUERIES)[1],
    ]
    excess = torch.stack(variances) - exact_for_kernel(model.kernel, X, Y, NOISE, QUERIES)[1]
    assert 0 <= excess.min() <= excess.max() < 2e-5


@pytest.mark.parametrize("max_iterations", [30, 300])
def test_many_repeats_of_a_few_inputs_neither_break_the_solve_nor_narrow_it(max_iterations):
    torch.manual_seed(14)
    kernel, x = ScaleKernel(RBFKernel()), torch.randn(5, 1)[torch.randint(5, (1200,))]
    y, queries = x[:, 0].sin() + 0.1 * torch.randn(1200), torch.cat([x[:5], torch.randn(5, 1)])
    _, variance = condition(kernel, x, y, NOISE, max_iterations=max_iterations).predict(queries)
    assert (variance >= exact_for_kernel(kernel, x, y, NOISE, queries)[1]).all()
