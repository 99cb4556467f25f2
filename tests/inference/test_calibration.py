import pickle

import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal

from gpytorch_compaware import calibrate
from gpytorch_compaware.fitting.variance_scale import VarianceScale
from tests.inference.oracle import Aware, Stock, exact_for_model, matern, observations, points
from tests.inference.shapes import Hadamard


def coverage(error, variance):
    return (error.square() <= 1.96**2 * variance).double().mean(0)


def scaled(draw):
    """Return the scale from 2,000 errors whose variance is said to be 1, and its variance at 50,000 new ones."""
    axes, ones = torch.rand(52_000, 6).double(), torch.ones(2000).double()
    error = draw(axes)
    scale = VarianceScale.estimate(error[:2000], ones, 0 * ones, axes[:2000])
    return scale, error[2000:], scale(axes[2000:]), axes[2000:]


@pytest.mark.parametrize(
    "law",
    [torch.distributions.Normal(0, 3), torch.distributions.StudentT(2, 0, 0.1), torch.distributions.Uniform(-1, 1)],
)
def test_errors_of_any_law_are_covered_by_one_factor(law):
    scale, error, variance, _ = scaled(lambda axes: law.sample(axes.shape[:1]).double())
    assert not scale.curves
    assert 0.935 < coverage(error, variance) < 0.97


def test_errors_that_vary_with_two_axes_are_covered_at_each_place():
    scale, error, variance, axes = scaled(lambda axes: (2 * axes[:, 1] - 2 * axes[:, 4]).exp() * torch.randn(len(axes)))
    assert {curve.axis for curve in scale.curves} == {1, 4}
    for corner in ((axes[:, 1] > 0.7) & (axes[:, 4] < 0.3), (axes[:, 1] < 0.3) & (axes[:, 4] > 0.7)):
        assert 0.9 < coverage(error[corner], variance[corner]) < 0.99


def noisy(count, spread=0.3):
    x = points(count, 2)
    return x, x[:, 0].sin() + spread * torch.randn(count).double()


@pytest.mark.parametrize(
    ("kind", "budget"), [(Stock, {}), (Aware, {"max_iterations": 30}), (Aware, {"max_iterations": 0, "neighbours": 12})]
)
def test_a_model_with_too_little_noise_is_widened_and_left_as_it_was(kind, budget):
    (x, y), (new_x, new_y) = noisy(500), noisy(1000)
    model = kind(x, y, kernel=kernels.RBFKernel().initialize(lengthscale=3.0), **budget)
    model.likelihood.noise = 0.01
    with torch.no_grad():
        before = model.likelihood(model(new_x))
    mean, variance = pickle.loads(pickle.dumps(calibrate(model))).predict(new_x)
    assert coverage(new_y - mean, before.variance) < 0.85 and 0.92 < coverage(new_y - mean, variance) < 0.98
    assert torch.equal(model.train_targets, y)
    torch.testing.assert_close(mean, before.mean)


def test_the_variance_never_falls_below_the_exact_latent_one():
    model, far = Aware(*noisy(80, spread=0.0), max_iterations=40), 3 * points(30, 2)
    variance = calibrate(model).predict(far)[1]
    assert (variance >= exact_for_model(model, far)[1].diagonal() - 1e-12).all()
    assert (variance < model.likelihood(model(far)).variance).all()


@pytest.mark.parametrize("tasks", [True, False])
def test_each_output_has_its_own_factor_from_the_rows_given(tasks):
    x = points(3030, 2)
    y = torch.randn(3030, 2).double() * torch.tensor([1.0, 10.0])
    if tasks:
        parts = kernels.MultitaskKernel(matern(), 2), means.MultitaskMean(means.ZeroMean(), 2)
        model = Aware(x[:30], y[:30], likelihoods.MultitaskGaussianLikelihood(2), *parts, MultitaskMultivariateNormal)
    else:
        model = Aware(x[:30], y[:30].T, kernel=matern(batch_shape=(2,)))
    held = y[30:1030].clone()
    held[::7, 0] = torch.nan
    mean, variance = calibrate(model, x[30:1030], held if tasks else held.T).predict(x[1030:])
    mean, variance = (mean, variance) if tasks else (mean.T, variance.T)
    assert (coverage(y[1030:] - mean, variance) - 0.95).abs().max() < 0.03


def test_a_model_of_two_inputs_is_calibrated_for_each_task():
    x, task = points(2300, 1), torch.randint(2, (2300, 1))
    y = torch.randn(2300).double() * (1 + 4 * task[:, 0])
    mean, variance = calibrate(Hadamard(x[:300], task[:300], y[:300])).predict(x[300:], task[300:])
    loud = task[300:, 0] == 1
    assert coverage((y[300:] - mean)[loud], variance[loud]) > 0.9 and variance[~loud].mean() < variance[loud].mean() / 4


def test_what_cannot_be_calibrated_is_named():
    x, y = observations(30)
    for call, message in [
        (lambda: calibrate(Aware(x[:19], y[:19])), "20 rows"),
        (lambda: calibrate(Aware(x, y), x[:5], y[:5]), "20 held-out targets"),
        (lambda: calibrate(Aware(x, y), x), "both x and y"),
        (lambda: calibrate(Aware(x, y), x, y[:, None]), r"mean, \(30,\), got \(30, 1\)"),
        (lambda: calibrate(Aware(x, y), x, y / 0), "finite"),
        (lambda: calibrate(Aware(x, y)).predict(x[None]), "no batch axes"),
        (lambda: calibrate(Aware(x, y, likelihoods.FixedNoiseGaussianLikelihood(y.square()))), "fixes the noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
