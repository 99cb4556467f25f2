"""Kernels of inducing points, random features and grid interpolation are solved among their features."""

import pytest
import torch
from gpytorch import kernels, likelihoods, settings

from gpytorch_compaware import make_computation_aware
from tests.inference.oracle import (
    Aware,
    Stock,
    assert_cautious,
    assert_exact,
    exact_for_model,
    matern,
    observations,
    points,
)
from tests.inference.watching import largest_tensor

KERNELS = {
    "inducing points": lambda: kernels.InducingPointKernel(matern(), points(12, 2), likelihoods.GaussianLikelihood()),
    "random features": lambda: kernels.ScaleKernel(kernels.RFFKernel(8, num_dims=2)),
    "grid": lambda: kernels.ScaleKernel(kernels.GridInterpolationKernel(matern(), 7, 2, [(-0.5, 1.5)] * 2)),
}
EVERY_KERNEL = pytest.mark.parametrize("name", KERNELS)


@EVERY_KERNEL
def test_the_solve_is_exact_with_an_action_for_each_feature_and_so_are_fantasies(name):
    model, test_x = Aware(*observations(80), kernel=KERNELS[name]()), points(5, 2)
    assert_exact(model, test_x)
    report = model.solve()
    assert report.reason == "converged" and report.actions < 50 and report.residual < 1e-8
    assert_exact(model, points(3, 4, 2))
    assert_exact(model.get_fantasy_model(points(2, 2), points(3, 2)), test_x)
    model.max_iterations = 6
    assert_cautious(model.get_fantasy_model(*observations(2)), test_x)


@EVERY_KERNEL
def test_batches_and_missing_targets(name):
    x, y = points(80, 2), points(2, 80)
    y[0, ::3] = torch.nan
    with settings.observation_nan_policy("mask"):
        assert_exact(Aware(x, y, kernel=KERNELS[name]()), points(5, 2), keep=~y[0].isnan())


@EVERY_KERNEL
def test_attached_caches_give_the_exact_gradients(name):
    model, test_x = Aware(*observations(80), kernel=KERNELS[name]()), points(5, 2).requires_grad_()
    leaves = [test_x, model.likelihood.raw_noise, *(p for n, p in model.named_parameters() if "lengthscale" in n)]
    with settings.detach_test_caches(False):
        posterior = model(test_x)
    mean, covariance = exact_for_model(model, test_x)
    ours = torch.autograd.grad((posterior.mean + posterior.variance).sum(), leaves)
    torch.testing.assert_close(ours, torch.autograd.grad(mean.sum() + covariance.trace(), leaves), atol=1e-6, rtol=1e-5)


@EVERY_KERNEL
@pytest.mark.parametrize("budget", [None, 20])
@torch.no_grad()
def test_nothing_is_quadratic_in_the_data(name, budget):
    model = Aware(*observations(3000), kernel=KERNELS[name](), max_iterations=budget)
    with largest_tensor() as largest:
        assert model(points(5, 2)).variance.max() < 0.9
    assert largest.entries < 3000**2 / 8


@torch.no_grad()
def test_a_fine_grid_gets_only_the_directions_that_the_data_resolve():
    kernel = kernels.GridInterpolationKernel(matern(0.3), 500, 1, [(-0.1, 1.1)])
    model, test_x = Aware(*observations(1600, 1), kernel=kernel), points(20, 1)
    mean, covariance = exact_for_model(model, test_x)
    posterior, report = model(test_x), model.solve()
    assert report.reason == "converged" and report.actions < 130
    ratio = posterior.variance / covariance.diagonal()
    assert 1 - 1e-9 <= ratio.min() <= ratio.max() < 1.01
    assert ((posterior.mean - mean).abs() < 0.05 * posterior.stddev).all()


def test_a_prediction_whose_kernel_arrives_evaluated_does_without_the_features():
    model, test_x = Aware(*observations(), kernel=KERNELS["inducing points"]()), points(5, 2)
    expected = model(test_x).variance
    with settings.lazily_evaluate_kernels(False):
        torch.testing.assert_close(model(test_x).variance, expected)


def test_a_copied_inducing_point_kernel_keeps_its_diagonal_correction():
    stock, test_x = Stock(*observations(), kernel=KERNELS["inducing points"]()), points(5, 2)
    torch.testing.assert_close(make_computation_aware(stock)(test_x).variance, stock(test_x).variance)
