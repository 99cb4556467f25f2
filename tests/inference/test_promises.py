"""The variance is never below the exact GP's, and the mean is sane, for random stock kernels, dtypes and scales.

For a longer run: COMPAWARE_SEQUENCES=500 pytest tests/inference/test_promises.py
"""

import copy
import os
import random

import pytest
import torch
from gpytorch import kernels, means
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.errors import NotPSDError

from gpytorch_compaware import ComputationAwareELBO, NearestNeighbourMLL, Solver, condition
from gpytorch_compaware.solver import solver
from tests.inference.oracle import Aware, Unlisted, exact_for_kernel

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning")

STOCK = [
    lambda unit, d: kernels.RBFKernel().initialize(lengthscale=unit),
    lambda unit, d: kernels.MaternKernel(1.5, ard_num_dims=d).initialize(lengthscale=2 * unit),
    lambda unit, d: kernels.RQKernel().initialize(lengthscale=unit),
    lambda unit, d: kernels.PeriodicKernel().initialize(period_length=unit),
    lambda unit, d: kernels.CosineKernel(active_dims=[0]).initialize(period_length=unit),
    lambda unit, d: kernels.PiecewisePolynomialKernel().initialize(lengthscale=8 * unit),
    lambda unit, d: kernels.LinearKernel().initialize(variance=(30 * unit) ** -2),
    lambda unit, d: kernels.SpectralMixtureKernel(1, d).initialize(
        mixture_means=0.2 / unit, mixture_scales=0.05 / unit
    ),
]


def model_of(kernel, x, y, noise, kind=Aware, **budget):
    model = kind(x, y, kernel=copy.deepcopy(kernel), mean=means.ZeroMean(), **budget)
    model.likelihood.noise = noise
    return model


@torch.no_grad()
def random_problem(seed, n=200):
    """Return a kernel, inputs over up to 300 lengthscales, targets from the prior, the noise and some test inputs."""
    rng, _ = random.Random(seed), torch.manual_seed(seed)
    unit, d, noise = 10 ** rng.uniform(-2, 1), rng.choice([1, 1, 2]), 10 ** rng.uniform(-3.5, -1)
    first, second = STOCK[seed % len(STOCK)](unit, d), rng.choice(STOCK)(3 * unit, d)
    kernel = rng.choice([first, kernels.ScaleKernel(first), first + second, first * second])
    centres = (torch.rand(8, d) + rng.choice([0, 3])) * rng.choice([3, 300, 300])
    x, test_x = (unit * (centres[torch.arange(n + 40) % 8] + 2 * torch.randn(n + 40, d))).split(n)
    covariance = copy.deepcopy(kernel).double()(x.double(), torch.cat([x, test_x]).double()).to_dense()[:, :n]
    y = torch.linalg.cholesky(covariance + noise * torch.eye(n)) @ torch.randn(n).double()
    return kernel, x, y.float(), noise, test_x


@pytest.mark.filterwarnings("ignore:The budget ended")
@pytest.mark.parametrize("seed", range(int(os.environ.get("COMPAWARE_SEQUENCES", 16))))
@torch.no_grad()
def test_any_stock_kernel_agrees_with_a_float64_cholesky_as_well_as_its_budget_allows(seed):
    kernel, x, y, noise, test_x = random_problem(seed)
    exact_mean, exact_variance = exact_for_kernel(kernel, x, y, noise, test_x)
    for budget in (12, 150, 200):
        ratios = []
        for dtype in (torch.float32, torch.float64):
            data = kernel, x.to(dtype), y.to(dtype), noise
            posterior = model_of(*data, max_iterations=budget)(test_x.to(dtype))
            conditioned = condition(*data, max_iterations=budget).predict(test_x.to(dtype))
            for mean, variance in [(posterior.mean, posterior.variance), conditioned]:
                assert mean.dtype == variance.dtype == dtype
                assert (variance >= 0.999 * exact_variance).all()
                # The error of the mean is a draw from the computational part of the variance.
                computational = (variance - exact_variance).clamp_min(0)
                assert ((mean - exact_mean).abs() <= 6 * computational.sqrt() + 0.05 * variance.sqrt()).all()
                ratios.append((variance / exact_variance.clamp_min(1e-6)).median())
        if budget > 12:  # among so few, one tie between cells that rounding breaks the other way can matter
            assert max(ratios) < (1.1 if budget == 200 else 1.25 * ratios[-1].clamp_min(1))


class Evaluating(Aware):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x).evaluate_kernel())


def wide_problem(n=400):
    """Dense clusters that lie hundreds of lengthscales apart."""
    x, test_x = (torch.arange(n + 20).remainder(4)[:, None] * 200 + torch.randn(n + 20, 1)).split(n)
    return x, x[:, 0].sin() + 0.03 * torch.randn(n), 1e-3, test_x


@pytest.mark.parametrize(
    ("kind", "kernel", "budget"),
    [
        (Evaluating, kernels.RBFKernel, {"max_iterations": 100}),
        (Aware, Unlisted, {"max_iterations": 100, "memory_budget": 0}),
        (
            Aware,
            lambda: kernels.PiecewisePolynomialKernel().initialize(lengthscale=20),
            {"neighbours": 99, "max_iterations": 9},
        ),
    ],
)
def test_every_route_and_its_fantasies_keep_the_promise_in_float32(kind, kernel, budget):
    x, y, noise, test_x = wide_problem()
    model = model_of(kernel(), x[:-5], y[:-5], noise, kind, **budget)
    model(test_x)
    fantasy = model.get_fantasy_model(x[-5:], y[-5:])
    exact_mean, exact_variance = exact_for_kernel(model.covar_module, x, y, noise, test_x)
    for grad in (False, True):
        with torch.set_grad_enabled(grad):
            posterior = fantasy(test_x)
        ratio = posterior.variance / exact_variance
        assert posterior.mean.dtype == torch.float32 and ratio.min() > 0.999 and ratio.median() < 1.2
        assert ((posterior.mean - exact_mean).abs() < 2 * posterior.stddev).all()


@pytest.mark.parametrize("kind", [Aware, Evaluating])
def test_the_losses_of_a_float32_model_and_their_gradients_are_those_of_float64(kind):
    x, y, noise, _ = wide_problem(120)
    results = []
    for dtype in (torch.float32, torch.float64):
        model = model_of(Unlisted(), x.to(dtype), y.to(dtype), noise, kind).train()
        torch.manual_seed(0)
        losses = [NearestNeighbourMLL(model.likelihood, model, 100, 20, block_size=20).fixed(20)()]
        if kind is Aware:
            losses.append(ComputationAwareELBO(model.likelihood, model)(model(*model.train_inputs), y.to(dtype)))
        results.append([(loss, torch.autograd.grad(loss, list(model.parameters()))) for loss in losses])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4, check_dtype=False)


class Single(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1 @ torch.ones(1, 1), x2 @ torch.ones(1, 1), **params)


def test_a_kernel_that_is_stuck_in_float32_says_so_where_that_matters():
    x, y, noise, _ = wide_problem()
    with pytest.warns(RuntimeWarning, match="cannot be computed in float64"):
        model_of(Single(), x, y, noise, max_iterations=2).solve()


def test_a_solve_that_exploits_a_flaw_in_the_kernel_is_refused():
    x = torch.arange(600.0) / 8
    y = torch.sin(2 * torch.pi * x) + x / 50 + 0.1 * torch.randn(600)
    gaps, noise = x[:, None] - x, torch.full((600,), 3e-3)
    flawed = (torch.exp(-2 * torch.sin(torch.pi * gaps) ** 2) + torch.exp(-((gaps / 80) ** 2))).half().float()
    solve = Solver(flawed + noise.diag(), y, noise=noise)
    with pytest.raises(NotPSDError, match="worse than the prior"):
        for budget in range(4, 64):
            assert solve.run(budget).residual < 3  # a valid solve may overshoot a little on its way


def test_a_mean_worse_than_the_priors_gets_more_actions_by_default_and_a_warning_under_a_budget(monkeypatch):
    kernel = kernels.RBFKernel().initialize(lengthscale=0.03)
    x, y = torch.rand(800, 2).double(), torch.randn(800).double()  # far rougher than the kernel expects
    with pytest.warns(RuntimeWarning, match="worse than the prior"):
        assert model_of(kernel, x, y, 2e-4, max_iterations=64).solve().residual > 1
    with pytest.warns(RuntimeWarning, match="worse than the prior"):
        condition(kernel, x, y, 2e-4, max_iterations=64)
    monkeypatch.setattr(solver, "default_limit", lambda size, *_, timed=False: size if timed else 64)
    posterior = condition(kernel, x, y, 2e-4)
    assert 64 < posterior.belief.root.shape[-1] < 800 and (posterior.predict(x)[0] - y).norm() < y.norm()
