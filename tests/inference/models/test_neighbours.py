import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings

from gpytorch_compaware.neighbours import selection
from gpytorch_compaware.policies import CG, UnitVectors
from tests.inference.oracle import (
    Aware,
    assert_cautious,
    assert_exact,
    exact_for_model,
    matern,
    observations,
    points,
    two_tasks,
)
from tests.inference.shapes import Deep
from tests.inference.watching import largest_tensor

N = 60


def multitask(**budget):
    return two_tasks(points(N, 2), points(N, 2), **budget)


MODELS = {
    "plain": lambda **budget: Aware(*observations(N), **budget),
    "composite": lambda **budget: Aware(
        *observations(N), kernel=matern() + kernels.RQKernel() * kernels.RBFKernel(ard_num_dims=2), **budget
    ),
    "active dims": lambda **budget: Aware(*observations(N), kernel=kernels.RBFKernel(active_dims=[1]), **budget),
    "batch of data": lambda **budget: Aware(*observations(N, batch_shape=(3,)), **budget),
    "batch of kernels": lambda **budget: Aware(*observations(N), kernel=matern(batch_shape=(3,)), **budget),
    "batch of targets": lambda **budget: Aware(points(N, 2), points(3, N), **budget),
    "fixed noise": lambda **budget: Aware(
        *observations(N), likelihoods.FixedNoiseGaussianLikelihood(0.01 + points(N)), **budget
    ),
    "multitask": multitask,
    "deep": lambda **budget: Deep(*observations(N), **budget),
}


@pytest.mark.parametrize("actions", [0, 5])
@pytest.mark.parametrize("name", MODELS)
def test_a_few_neighbours_are_cautious_in_every_direction_and_all_are_exact(name, actions):
    model, test_x = MODELS[name](max_iterations=actions, neighbours=7), points(12, 2)
    assert_cautious(model, test_x)
    combined = model(test_x).variance
    torch.testing.assert_close(combined.flatten(), model(test_x).covariance_matrix.diagonal(dim1=-2, dim2=-1).flatten())
    model.neighbours = 0
    assert (combined < model(test_x).variance).all()
    model.neighbours = N
    assert_exact(model, test_x)


@pytest.mark.parametrize("name", ["plain", "batch of kernels", "multitask"])
def test_test_points_may_have_batch_axes_of_their_own(name):
    model, test_x = MODELS[name](max_iterations=4, neighbours=6), points(2, 4, 1, 3, 2)
    together, alone = model(test_x), model(test_x[1, 2])
    torch.testing.assert_close(together.mean[1, 2], alone.mean)
    torch.testing.assert_close(together.covariance_matrix[1, 2], alone.covariance_matrix)


def test_no_test_points_and_many_with_gradients(monkeypatch):
    model, test_x = Aware(*observations(N), max_iterations=4, neighbours=6), points(40, 2).requires_grad_()
    assert model(test_x[:0]).variance.shape == (0,)

    def gradient():
        posterior = model(test_x)
        return torch.autograd.grad(posterior.mean.sum() + posterior.covariance_matrix.square().sum(), test_x)

    whole = gradient()
    monkeypatch.setattr("gpytorch_compaware.neighbours.prediction._ENTRIES", 500)
    monkeypatch.setattr("gpytorch_compaware.neighbours.joint._STRIP_ENTRIES", 500)
    torch.testing.assert_close(gradient(), whole)


def test_the_covariance_is_that_of_the_errors_of_the_mean():
    """The mean is linear in the targets, so unit targets give its weights, and those give the errors' covariance."""
    x, test_x, kernel = points(N, 2), points(9, 2), matern()
    budget = {"max_iterations": 5, "neighbours": 6, "policy": UnitVectors(), "mean": means.ZeroMean()}
    posterior = Aware(x, torch.eye(N, dtype=x.dtype), kernel=kernel, **budget)(test_x)
    errors = torch.cat([-posterior.mean.T, torch.eye(9)], -1)
    joint = kernel(torch.cat([x, test_x])).to_dense() + torch.diag(0.05 * (torch.arange(N + 9) < N))
    torch.testing.assert_close(posterior.covariance_matrix[0], errors @ joint @ errors.T, atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", ["plain", "composite", "fixed noise"])
@torch.no_grad()
def test_the_covariance_is_the_same_in_tiles(name, monkeypatch):
    model, test_x = MODELS[name](max_iterations=4, neighbours=6), points(20, 2)
    whole = model(test_x).covariance_matrix
    monkeypatch.setattr("gpytorch_compaware.neighbours.joint._EDGE", 11)
    torch.testing.assert_close(model(test_x).covariance_matrix, whole)


def test_a_prediction_does_not_depend_on_the_others_even_on_a_grid_of_repeated_rows():
    grid = torch.cartesian_prod(*[torch.arange(20.0)] * 2).repeat(3, 1) / 20
    model = Aware(grid, torch.randn(1200), max_iterations=0, neighbours=10)
    test_x = torch.cat([grid[:300:7] + 0.025, torch.tensor([[1e6, 0.0], [torch.nan, 0.0]])])
    with torch.no_grad():
        together, alone = model(test_x), [model(point[None]) for point in test_x[:-1:3]]
    torch.testing.assert_close(together.mean[:-1:3], torch.cat([each.mean for each in alone]))
    torch.testing.assert_close(together.variance[:-1:3], torch.cat([each.variance for each in alone]))
    assert together.mean[-1].isnan()


@pytest.mark.parametrize("actions", [0, 64])
def test_float32_with_little_noise_is_never_below_the_exact_variance(actions):
    x = points(700, 2, dtype=torch.float32)
    model = Aware(x, torch.sin(4 * x).sum(-1), kernel=kernels.ScaleKernel(kernels.RBFKernel()), neighbours=64)
    model.max_iterations, model.likelihood.noise, model.covar_module.outputscale = actions, 1.1e-4, 30.0
    test_x = points(200, 2, dtype=torch.float32)
    with torch.no_grad():
        posterior, (mean, covariance) = model(test_x), exact_for_model(model, test_x)
    assert posterior.mean.dtype == posterior.covariance_matrix.dtype == torch.float32
    assert (posterior.variance >= covariance.diagonal()).all() and (posterior.mean - mean).abs().max() < 0.03


def test_samples_at_many_points_have_the_stated_variance():
    with torch.no_grad():
        posterior = Aware(*observations(200), kernel=matern(0.03), max_iterations=0, neighbours=5)(points(900, 2))
        ratio = posterior.sample(torch.Size([200])).var(0) / posterior.variance
    assert abs(ratio.mean() - 1) < 0.03


@pytest.mark.parametrize("actions", [0, 5])
def test_gradients_reach_the_test_points_and_on_request_the_hyperparameters(actions):
    model = Aware(*observations(N), max_iterations=actions, neighbours=N, policy=UnitVectors())
    test_x = points(3, 2).requires_grad_()
    with settings.detach_test_caches(False):
        posterior = model(test_x)
    wanted = [test_x, *model.parameters()]
    ours, exact = (
        torch.autograd.grad(mean.sum() + covariance.square().sum(), wanted)
        for mean, covariance in [(posterior.mean, posterior.covariance_matrix), exact_for_model(model, test_x)]
    )
    torch.testing.assert_close(ours, exact)
    model.neighbours = 6
    assert torch.autograd.gradgradcheck(lambda x: (model(x).mean, model(x).covariance_matrix), test_x, fast_mode=True)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("actions", [0, 5])
def test_it_can_be_mapped_traced_and_used_after_inference_mode(actions):
    model, test_x = Aware(*observations(1100), max_iterations=actions, neighbours=12), points(4, 2)
    model.requires_grad_(False)
    with torch.inference_mode():
        model(test_x)

    def both(x):
        posterior = model(x)
        return torch.stack([posterior.mean, posterior.variance], -1)

    expected = torch.autograd.functional.jacobian(lambda x: both(x).sum(0), test_x).movedim(0, 1)
    torch.testing.assert_close(torch.func.vmap(torch.func.jacrev(lambda x: both(x[None])[0]))(test_x), expected)
    with settings.trace_mode(True):
        traced = torch.jit.trace(both, test_x, check_trace=False)
    other = points(7, 2)
    torch.testing.assert_close(traced(other), both(other))


@pytest.mark.parametrize("actions", [0, 5])
@pytest.mark.parametrize("shapes", [((), ()), ((), (4,)), ((3,), (4, 3))])
def test_a_fantasy_keeps_the_work_done(actions, shapes):
    model, test_x = Aware(*observations(N), max_iterations=actions, neighbours=6), points(5, 2)
    new = points(*shapes[0], 2, 2), points(*shapes[1], 2)
    before = model(test_x).variance
    fantasy = model.get_fantasy_model(*new)
    assert (fantasy(test_x).variance < before).all() and fantasy.solve().actions == actions + 6 + 2
    assert_cautious(fantasy, test_x)
    model.neighbours = N
    model(test_x)
    assert_exact(model.get_fantasy_model(*new).get_fantasy_model(*new), test_x)


@pytest.mark.parametrize("actions", [0, 5])
def test_missing_targets_are_left_out(actions):
    (x, y), keep, test_x = observations(N), torch.arange(N) % 3 > 0, points(5, 2)
    model = Aware(x, y.where(keep, torch.nan), max_iterations=actions, neighbours=int(keep.sum()))
    assert model(test_x).mean.isnan().all()
    with settings.observation_nan_policy("mask"):
        assert_exact(model, test_x, keep=keep)
        fantasy = model.get_fantasy_model(points(2, 2), torch.tensor([torch.nan, 1.0], dtype=x.dtype))
        assert_exact(fantasy, test_x, keep=torch.cat([keep, torch.tensor([False, True])]))


def test_it_follows_changes_and_survives_copies_threads_and_another_default_device():
    model, test_x = Aware(*observations(N), max_iterations=3, neighbours=6), points(5, 2)
    early, expected = model(test_x), model(test_x).covariance_matrix
    model.covar_module = kernels.RQKernel().double()
    torch.testing.assert_close(early.covariance_matrix, expected)
    assert_cautious(model, test_x)
    expected, loaded = model(test_x).covariance_matrix, Aware(*model.train_inputs, model.train_targets)
    loaded.covar_module = kernels.RQKernel().double()
    loaded.load_state_dict(model.state_dict())
    with torch.device("meta"):
        results = [copy.deepcopy(model)(test_x).covariance_matrix]
    with ThreadPoolExecutor(3) as pool:
        models = [model, model, loaded, pickle.loads(pickle.dumps(model))]
        results += pool.map(lambda each: each(test_x).covariance_matrix, models)
    torch.testing.assert_close(results, [expected] * 5)
    split = model.uncertainty(test_x)
    torch.testing.assert_close(split.mathematical, exact_for_model(model, test_x)[1].diagonal())
    torch.testing.assert_close(split.combined, expected.diagonal())


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr("gpytorch_compaware.models.solutions.solution.DEFAULT_ITERATIONS", 100)
    for name, value in {"LEAST_SIZE": 100, "_CHEAP_SIZE": 100, "_PROBES": 24, "_CELLS": 64}.items():
        monkeypatch.setattr(selection, name, value)


def test_rough_data_get_neighbours_alone_and_smooth_data_global_actions_too(small_is_large):
    (x, y), test_x = observations(800), points(50, 2)
    rough, smooth = Aware(x, y, kernel=matern(0.02, nu=0.5)), Aware(x, y, kernel=kernels.RBFKernel())
    assert rough.solve().actions == rough.solve().neighbours == 64
    assert smooth.solve().actions > smooth.solve().neighbours == 64
    for model in (rough, smooth):
        with torch.no_grad():
            posterior, (mean, covariance) = model(test_x), exact_for_model(model, test_x)
        assert (posterior.variance / covariance.diagonal()).max() < 1.1
        assert ((posterior.mean - mean).abs() / posterior.stddev).max() < 0.1
    weights = rough.prediction_strategy.mean_cache
    rough.neighbours = 0
    rough.solve()
    torch.testing.assert_close(weights, rough.prediction_strategy.mean_cache)


@pytest.mark.parametrize("fits", [True, False])
def test_global_actions_are_taken_only_if_held_out_errors_fall_as_the_prior_expects(small_is_large, monkeypatch, fits):
    monkeypatch.setattr(selection, "_PROBES", 64)
    monkeypatch.setattr(selection, "_CHEAP_SIZE", 1000)
    monkeypatch.setattr(selection, "_MUCH_NARROWER", torch.inf)
    x, kernel = points(400, 8), kernels.RBFKernel().initialize(lengthscale=1.0).double()
    drawn = torch.linalg.cholesky(kernel(x).to_dense().detach() + 1e-3 * torch.eye(400)) @ torch.randn(400).double()
    model = Aware(x, drawn if fits else torch.randn_like(drawn), kernel=kernel)
    model.likelihood.noise = 1e-3
    assert (model.solve().actions > model.solve().neighbours) == fits


@pytest.mark.parametrize("budget", [{"max_iterations": 9}, {"policy": CG()}, {"time_budget": 1e-3}, {"neighbours": 0}])
def test_a_stated_budget_is_spent_on_global_actions(small_is_large, budget):
    assert Aware(*observations(120), **budget).solve().neighbours == 0


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.PeriodicKernel(),
        kernels.RBFKernel() + kernels.LinearKernel(),
        kernels.RBFKernel(active_dims=[0]) + kernels.RBFKernel(active_dims=[1]),
        type("Mine", (kernels.RBFKernel,), {})(),
    ],
)
def test_a_kernel_with_no_useful_distance_keeps_global_actions(small_is_large, kernel):
    model = Aware(*observations(120), kernel=kernel)
    assert model.solve().neighbours == 0
    model.neighbours = 8
    with pytest.raises(ValueError, match="the kernel is not made of"):
        model.solve()


def test_a_point_in_a_gap_sees_both_sides():
    x = torch.cat([0.3 * points(3000, 1), 0.7 + 0.3 * points(3000, 1)])
    model = Aware(x, 4 * x[:, 0], kernel=kernels.RBFKernel(), max_iterations=0, neighbours=128)
    model.likelihood.noise = 0.01
    assert abs(model(torch.tensor([0.45], dtype=x.dtype)).mean - 1.8) < 0.1


def test_memory_is_linear_in_the_data_and_a_deadline_spends_nothing_on_global_actions():
    model = Aware(*observations(40_000), neighbours=16, time_budget=60.0)
    with largest_tensor() as largest, torch.no_grad():
        noisy = model.likelihood(model(points(600, 2)))
        assert noisy.variance.min() > 0.05 and noisy[:10].variance.shape == (10,)
    assert largest.entries < 8 * 40_000 and model.solve().actions == 16


@pytest.mark.parametrize(("value", "error"), [(-1, ValueError), (10**6, ValueError), (2.5, TypeError)])
def test_a_bad_count_is_refused(value, error):
    with pytest.raises(error, match="neighbours"):
        Aware(*observations(), neighbours=value)
