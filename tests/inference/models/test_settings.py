"""GPyTorch's global settings, missing observations among them."""

from contextlib import nullcontext

import pytest
import torch
from gpytorch import kernels, settings
from gpytorch.utils.warnings import NumericalWarning

from tests.inference.oracle import Aware, Unlisted, assert_cautious, assert_exact, matern, observations, points


@pytest.mark.parametrize("budget", [9, None])
@pytest.mark.parametrize(
    "setting",
    [
        lambda: settings.fast_pred_var(True),
        lambda: settings.fast_pred_samples(True),
        lambda: settings.fast_computations(False, False, False),
        lambda: settings.max_cholesky_size(0),
        lambda: settings.eval_cg_tolerance(10.0),
        lambda: settings.max_cg_iterations(1),
        lambda: settings.debug(False),
        lambda: settings.lazily_evaluate_kernels(False),
        lambda: settings.max_eager_kernel_size(0),
        lambda: settings.detach_test_caches(False),
        torch.inference_mode,
    ],
)
def test_settings_that_only_choose_an_algorithm_change_no_number(setting, budget):
    model, test_x = Aware(*observations(), max_iterations=budget), points(5, 2)
    expected = model(test_x)
    with setting():
        posterior = model.train().eval()(test_x)
        torch.testing.assert_close(posterior.mean, expected.mean)
        torch.testing.assert_close(posterior.covariance_matrix, expected.covariance_matrix)


def test_variances_can_be_skipped():
    model, test_x = Aware(*observations(), max_iterations=9), points(5, 2)
    with settings.skip_posterior_variances():
        posterior = model(test_x)
        assert model.uncertainty(test_x).computational.min() > 0
    torch.testing.assert_close(posterior.mean, model(test_x).mean)
    assert not posterior.covariance_matrix.any()


def test_the_variance_floor_applies():
    with settings.min_variance(double_value=5.0), pytest.warns(NumericalWarning):
        assert (Aware(*observations())(points(5, 2)).variance == 5).all()


@pytest.mark.parametrize("policy", ["mask", "fill"])
def test_a_sensor_drop_out_equals_deleting_those_rows_in_variance_too(policy):
    (x, y), test_x = observations(), points(5, 2)
    y[::2] = torch.nan
    model = Aware(x, y)
    with settings.observation_nan_policy(policy), pytest.warns(RuntimeWarning) if policy == "fill" else nullcontext():
        assert_exact(model, test_x, keep=~y.isnan())
        fantasy = model.get_fantasy_model(points(2, 2), torch.tensor([1.0, torch.nan]).double())
        assert_exact(fantasy, test_x, keep=~fantasy.train_targets.isnan())
        exact = model(test_x).variance
        model.max_iterations = 9
        assert_cautious(model, test_x, keep=~y.isnan())
        torch.testing.assert_close(model.uncertainty(test_x).mathematical, exact)


@pytest.mark.filterwarnings("ignore:Observation NaN policy")
def test_mask_drops_a_point_for_the_whole_batch_and_fill_for_one_member():
    x, y, kernel, test_x = points(30, 2), points(2, 30), matern(), points(5, 2)
    whole, fewer = (Aware(x[start:], y[1, start:], kernel=kernel)(test_x) for start in (0, 3))
    y[0, :3] = torch.nan
    model = Aware(x, y, kernel=kernel)
    for policy, expected in [("mask", fewer), ("fill", whole), ("mask", fewer)]:
        with settings.observation_nan_policy(policy):
            posterior = model(test_x)
        torch.testing.assert_close(posterior.mean[1], expected.mean)
        torch.testing.assert_close(posterior.variance, torch.stack([fewer.variance, expected.variance]))


@pytest.mark.parametrize("budget", [9, None])
def test_by_default_a_nan_spreads_to_the_mean(budget):
    x, y = observations()
    y[3] = torch.nan
    assert Aware(x, y, max_iterations=budget)(points(5, 2)).mean.isnan().all()


@pytest.mark.parametrize("count", [5, 600])
@pytest.mark.parametrize("kernel", [kernels.RBFKernel, matern, Unlisted])
def test_a_distant_test_point_leaves_the_others_alone_in_float32(kernel, count):
    model, test_x = Aware(*observations(100, dtype=torch.float32), kernel=kernel()), torch.rand(count, 2)
    alone, together = model(test_x), model(torch.cat([test_x, torch.full((1, 2), 1e4)]))
    torch.testing.assert_close(together.mean[:-1], alone.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(together.variance[:-1], alone.variance, atol=1e-5, rtol=0)
