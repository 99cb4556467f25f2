"""Deadlines, on a clock that only work moves: each entry of the kernel takes 100 ns, and each look at it 1 µs."""

import itertools

import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import DiagLinearOperator

from gpytorch_compaware import Solver, condition
from gpytorch_compaware.operators import TiledKernelOperator
from gpytorch_compaware.policies import CG, BlockSparse, PreconditionedCG, UnitVectors
from gpytorch_compaware.subspace.subset import spread_order
from gpytorch_compaware.utils import devices
from tests.inference.oracle import Aware, assert_cautious, assert_exact, exact_for_model, observations, points
from tests.inference.watching import CountingKernel

ENTRY = 1e-7


@pytest.fixture(autouse=True)
def now(monkeypatch):
    looks = itertools.count()

    def perf_counter():
        return ENTRY * CountingKernel.entries + 1e-6 * next(looks)

    monkeypatch.setattr(devices, "time", type("Clock", (), {"perf_counter": staticmethod(perf_counter)}))
    return perf_counter


def model_of(n, **budget):
    return Aware(*observations(n), kernel=CountingKernel().initialize(lengthscale=0.2), **budget)


@pytest.mark.parametrize("seconds", [0.004, 0.05])
@pytest.mark.parametrize("n", [700, 5000, 100_000])
def test_the_default_policy_keeps_its_deadline_at_any_size_and_still_acts(n, seconds, now):
    model, start = model_of(n, time_budget=seconds), now()
    report = model.solve()
    assert now() - start <= 2 * seconds and report.actions >= 16 and report.residual < 0.9
    start = now()
    posterior = condition(model.covar_module, *model.train_inputs, model.train_targets, 0.05, time_budget=seconds)
    assert now() - start <= 2 * seconds and posterior.belief.root.shape[-1] > 0


@pytest.mark.parametrize(
    ("policy", "action"),
    [(CG, 1500**2), (lambda: PreconditionedCG(700), 1500), (UnitVectors, 1500), (lambda: BlockSparse(1500, 700), 1500)],
)
def test_no_policy_overruns_by_more_than_an_action_whatever_it_has_to_set_up(policy, action, now):
    model = model_of(1500, time_budget=0.01, policy=policy())
    for _ in range(3):
        start = now()
        assert model.solve(0.01).reason == "time_budget"
        assert now() - start <= 0.02 + ENTRY * action


def test_a_subset_is_the_exact_gp_of_its_observations_and_estimates_its_residual():
    model, test_x = model_of(1000, time_budget=0.004), points(5, 2)
    report, strategy = model.solve(), model.prediction_strategy
    assert_exact(model, test_x, keep=spread_order(model.train_targets, 0, report.actions))
    targets = strategy.observations.centred
    residual = (targets - strategy.lik_train_train_covar @ strategy.mean_cache).norm() / targets.norm()
    assert report.residual == pytest.approx(residual.item(), rel=0.4)


def test_more_time_only_ever_narrows_the_variance_and_ends_at_the_exact_gp():
    model, test_x = model_of(600, time_budget=0.002, memory_budget=0), points(5, 2)
    model.max_iterations, actions, variances = 400, [], []
    for seconds in (0.002, 0.002, 1.3, 0.003, 0.003):
        actions.append(model.solve(seconds).actions)
        variances.append(model(test_x).variance)
        assert_cautious(model, test_x)
    assert actions == sorted(actions) and actions[0] < actions[1] < actions[2]
    assert all((later <= earlier + 1e-12).all() for earlier, later in itertools.pairwise(variances))
    model.max_iterations, model.time_budget = 600, 10.0
    torch.testing.assert_close(model(test_x).variance, exact_for_model(model, test_x)[1].diagonal())


def test_a_stated_policy_that_is_stopped_and_continued_takes_the_same_actions():
    x, y = observations(300)
    covariance = TiledKernelOperator.from_lazy(CountingKernel().double()(x)) + DiagLinearOperator(0 * y + 0.01)
    solver, fresh = (Solver(covariance, y, CG(), memory_budget=0) for _ in range(2))
    first, second = (solver.run(50, time_budget=0.04) for _ in range(2))
    assert first.reason == second.reason == "time_budget" and 0 < first.actions < second.actions
    fresh.run(second.actions)
    torch.testing.assert_close(solver.belief.weights, fresh.belief.weights)


@pytest.mark.parametrize("noise_rank", [0, 2])
def test_a_subset_of_several_tasks_with_missing_targets_is_their_exact_gp(noise_rank):
    y, likelihood = points(100, 3), likelihoods.MultitaskGaussianLikelihood(3, rank=noise_rank)
    y[::4, 1] = torch.nan
    kernel, mean = kernels.MultitaskKernel(CountingKernel(), 3), means.MultitaskMean(means.ZeroMean(), 3)
    model = Aware(points(100, 2), y, likelihood, kernel, mean, MultitaskMultivariateNormal, time_budget=1e-3)
    with settings.observation_nan_policy("mask"):
        taken = spread_order(y.flatten(), 0, model.solve().actions)
        assert 16 <= len(taken) < 300
        assert_exact(model, points(3, 2), keep=taken[~y.flatten()[taken].isnan()])


def test_a_grid_gets_more_directions_with_each_stretch_of_time():
    kernel = kernels.GridInterpolationKernel(kernels.MaternKernel(0.5), 200, 1, [(-0.1, 1.1)])
    model, test_x = Aware(*observations(300, 1), kernel=kernel, time_budget=1e-4), points(5, 1)
    exact, variances = exact_for_model(model, test_x)[1].diagonal(), []
    for _ in range(12):
        report = model.solve(1e-4)
        variances.append(model(test_x).variance)
    assert all((later <= earlier + 1e-9).all() for earlier, later in itertools.pairwise(variances))
    assert report.reason == "converged" and (variances[0] > 1.01 * exact).any()
    torch.testing.assert_close(variances[-1], exact)


def test_a_covariance_that_is_evaluated_whole_warns_that_it_cannot_keep_the_deadline():
    class Eager(Aware):
        def forward(self, x):
            return self.distribution(x[:, 0], self.covar_module(x).evaluate_kernel())

    with pytest.warns(RuntimeWarning, match="cannot be kept"):
        assert Eager(*observations(400), kernel=CountingKernel(), time_budget=1e-3).solve().reason == "time_budget"
