import numpy as np
import pytest
import torch
from gpytorch import kernels

pytest.importorskip("sklearn", "1.6")

from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpytorch_compaware.sklearn import ComputationAwareRegressor


def waves(count, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (count, 2))
    return x, np.sin(2 * x[:, 0]) + 0.5 * x[:, 1] + 0.1 * rng.normal(size=count)


def test_it_passes_scikit_learns_own_checks():
    check_estimator(ComputationAwareRegressor(max_steps=0), on_skip=None)


def test_with_the_same_kernel_it_is_scikit_learns_exact_gp():
    (x, y), (new, _), kernel = waves(60), waves(9, 1), kernels.RBFKernel()
    regressor = ComputationAwareRegressor(kernel, calibrate=False).fit(x, y)
    [model], scaler = regressor.models_, StandardScaler().fit(x)
    assert kernel.raw_lengthscale.item() == 0 != model.covar_module.raw_lengthscale.item()
    same = RBF(model.covar_module.lengthscale.item()) + WhiteKernel(model.likelihood.noise.item())
    level = y.mean() + y.std() * model.mean_module.constant.item()
    exact = GaussianProcessRegressor(same, optimizer=None).fit(scaler.transform(x), (y - level) / y.std())
    mean, deviation = exact.predict(scaler.transform(new), return_std=True)
    np.testing.assert_allclose(regressor.predict(new, True), [level + y.std() * mean, y.std() * deviation], atol=1e-6)


@pytest.mark.filterwarnings("error::gpytorch.utils.warnings.GPInputWarning")
def test_data_frames_in_any_units_give_the_same_predictions():
    pandas = pytest.importorskip("pandas")
    x, y = waves(50)
    x[:, 1] = np.exp(3 * x[:, 1])
    expected = ComputationAwareRegressor(max_steps=8).fit(x, y).predict(x, return_std=True)
    frame = pandas.DataFrame(x * [1e-6, 1e6] + [1.0, 0.0], columns=["a", "b"])
    with config_context(transform_output="pandas"):
        regressor = ComputationAwareRegressor(max_steps=8).fit(frame, pandas.DataFrame({"y": y, "z": 7 - 1e5 * y}))
        mean, deviation = regressor.predict(frame, return_std=True)
    np.testing.assert_allclose((mean - [0, 7]) / [1, -1e5], np.c_[expected[0], expected[0]], atol=1e-4)
    np.testing.assert_allclose(deviation / [1, 1e5], np.c_[expected[1], expected[1]], atol=1e-4)
    with pytest.raises(ValueError, match="feature names"):
        regressor.predict(frame[["b", "a"]])


def test_a_grid_search_over_a_pipeline_prefers_the_kernel_that_suits():
    grid = {"computationawareregressor__kernel": [kernels.LinearKernel(), None]}
    pipeline = make_pipeline(StandardScaler(), ComputationAwareRegressor(max_steps=5, calibrate=False))
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*waves(80))
    assert search.best_index_ == 1 and search.best_score_ > 0.9


def test_many_rows_get_neighbours_and_intervals_that_follow_the_noise():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (7100, 2))
    y = np.sin(2 * x[:, 0]) + np.where(x[:, 1] > 0, 0.5, 0.05) * rng.normal(size=7100)
    regressor = ComputationAwareRegressor(max_steps=5, neighbours=16).fit(x[:5000], y[:5000])
    mean, deviation = regressor.predict(x[5000:], return_std=True)
    covered, loud = abs(y[5000:] - mean) <= 1.96 * deviation, x[5000:, 1] > 0
    assert regressor.models_[0].solve().actions == 16
    assert 0.93 < covered.mean() < 0.975 and covered[loud].mean() > 0.9
    assert np.median(deviation[~loud]) < np.median(deviation[loud]) / 2


def test_a_few_thousand_rows_are_solved_exactly_and_the_mean_alone_is_the_same():
    regressor, (new, _) = ComputationAwareRegressor(max_steps=0, calibrate=False).fit(*waves(1600)), waves(5, 1)
    assert regressor.models_[0].solve().actions == 1600
    np.testing.assert_allclose(regressor.predict(new), regressor.predict(new, return_std=True)[0], atol=1e-12)


def test_a_long_tail_is_seen_through_its_ranks():
    logarithm = np.random.default_rng(0).uniform(-9, 3, 160)
    x, y = np.exp(logarithm)[:, None], np.sin(logarithm)
    assert ComputationAwareRegressor(max_steps=10).fit(x[:80], y[:80]).score(x[80:], y[80:]) > 0.97


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
def test_constant_targets_are_fitted_quietly_even_in_inference_mode():
    x = waves(25)[0]
    with torch.inference_mode():
        mean, deviation = ComputationAwareRegressor().fit(x, np.full(25, 3)).predict(x + 0.1, return_std=True)
    np.testing.assert_allclose(mean, 3)
    assert (deviation > 0).all() and (deviation < 1e-2).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kernel": RBF()}, "gpytorch.kernels.Kernel"), ({"neighbours": -1}, "neighbours"), ({"max_steps": 1.5}, "steps")],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ComputationAwareRegressor(**options).fit(*waves(9))
