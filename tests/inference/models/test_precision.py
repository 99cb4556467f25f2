"""Dense data in float32, where a prediction's terms cancel to one part in 100,000."""

import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

from gpytorch_compaware import ComputationAwareGP, condition
from tests.inference.oracle import Unlisted, exact_for_kernel, exact_for_model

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


class Mixing(RBFKernel):
    """Makes a float32 tensor of its own, so it cannot run in float64."""

    def forward(self, x1, x2, **params):
        return super().forward(x1 @ torch.ones(1, 1), x2 @ torch.ones(1, 1), **params)


COVARIANCES = {
    "plain": lambda model, x: model.kernel(x),
    "of unknown form": lambda model, x: model.other(x),
    "sum of calls": lambda model, x: model.kernel(x) + model.other(x),
    "evaluated": lambda model, x: model.kernel(x).evaluate_kernel(),
}


@pytest.mark.parametrize("count", [101, 600])
@pytest.mark.parametrize("name", COVARIANCES)
@torch.no_grad()
def test_at_full_budget_float32_gives_the_float64_variance_rounded_up(name, count):
    class Other(Model):
        def forward(self, x):
            return MultivariateNormal(x.new_zeros(len(x)), COVARIANCES[name](self, x))

    model, queries = Other(300, 8), torch.linspace(0, 1, count).unsqueeze(-1)
    model.other, model.likelihood.noise = Unlisted(), 2e-4
    mean, covariance = exact_for_model(model, queries)
    mathematical, model.max_iterations = model.uncertainty(queries).mathematical, None
    posterior = model(queries)
    for variance in (mathematical, posterior.variance, posterior.covariance_matrix.diagonal()):
        ratio = variance / covariance.diagonal()
        assert variance.dtype == torch.float32 and 1 <= ratio.min() <= ratio.max() < 1.001
    torch.testing.assert_close(posterior.mean, mean.float())
    assert model.likelihood(posterior).log_prob(posterior.sample()).dtype == torch.float32


@torch.no_grad()
def test_a_kernel_that_cannot_run_in_float64_stays_in_float32_and_cautious():
    model = Model(300, None)
    exact = exact_for_kernel(model.kernel, X[:300], Y[:300], NOISE, QUERIES[:40])[1]
    model.kernel = Mixing().initialize(lengthscale=0.3)
    excess = model(QUERIES[:40]).variance - exact
    assert 0 <= excess.min() <= excess.max() < 2e-5


@pytest.mark.parametrize("max_iterations", [30, 300])
def test_many_repeats_of_a_few_inputs_neither_break_the_solve_nor_narrow_it(max_iterations):
    torch.manual_seed(14)
    kernel, x = ScaleKernel(RBFKernel()), torch.randn(5, 1)[torch.randint(5, (1200,))]
    y, queries = x[:, 0].sin() + 0.1 * torch.randn(1200), torch.cat([x[:5], torch.randn(5, 1)])
    _, variance = condition(kernel, x, y, NOISE, max_iterations=max_iterations).predict(queries)
    assert (variance >= exact_for_kernel(kernel, x, y, NOISE, queries)[1]).all()
