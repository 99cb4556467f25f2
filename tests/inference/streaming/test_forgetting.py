import contextlib
import math

import pytest
import torch
from gpytorch import kernels
from gpytorch.kernels import MaternKernel, RBFKernel

from gpytorch_compaware import StreamingGP, compiled
from tests.inference.streaming.test_streaming_gp import KERNELS, dense, inputs, smooth

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_compaware.streaming.RankWarning")
FORMS = pytest.mark.parametrize("form", [contextlib.nullcontext, compiled.disabled])


def lap(count):
    phase = torch.arange(count).double() * 2 * math.pi / count
    return torch.stack([2 * phase.sin(), (2 * phase).sin()], 1) + 0.02 * torch.randn(count, 2)


def error(stream, x, truth):
    return (stream.predict(x)[0] - truth).square().mean().sqrt()


@FORMS
def test_the_sample_that_the_others_predict_best_is_the_one_to_go(form):
    kernel, noise, x = KERNELS["each"]().double(), torch.tensor([0.01, 0.2, 0.05]).double(), inputs("scattered", 60)
    kernel.base_kernel.lengthscale, kept = 0.5 + torch.rand(3, 1, 2), list(range(19))
    with form():
        stream = StreamingGP(kernel, noise, 19, forget="redundant")
        stream.update(x, smooth(x))
    for new in range(19, 60):
        covariance = kernel(x[kept]).to_dense() + noise[:, None, None] * torch.eye(19)
        del kept[covariance.inverse().diagonal(0, 1, 2).prod(0).argmax()]
        kept.append(new)
    torch.testing.assert_close(stream.posterior().inputs, x[kept])
    torch.testing.assert_close(stream.predict(x), dense(kernel, noise, x[kept], smooth(x[kept]), x))


@pytest.mark.parametrize("half_life", [None, 1.0])
def test_a_long_rest_loses_little_and_a_sliding_window_loses_all(half_life):
    kernel, path = RBFKernel().double(), lap(300)
    x = torch.cat([path, 4 + 0.05 * torch.randn(4000, 2)])
    y, truth = smooth(x)[2] + 0.05 * torch.randn(len(x)), smooth(path)[2]
    keeping = StreamingGP(kernel, 0.05**2, 150, forget="redundant", half_life=half_life)
    sliding = StreamingGP(kernel, 0.05**2, 150)
    for stream in (keeping, sliding):
        stream.update(x, y)
    best = (dense(kernel, 0.05**2, x[:600], y[:600], path)[0] - truth).square().mean().sqrt()
    assert error(keeping, path, truth) < 2.5 * best < error(sliding, path, truth) / 5


def test_with_a_half_life_a_change_is_followed_within_three_laps():
    streams = [StreamingGP(RBFKernel(), 0.05**2, 100, forget="redundant", half_life=each) for each in (1.0, None)]
    for offset in [1.0] * 5 + [0.0] * 3:
        x = lap(200)
        for stream in streams:
            stream.update(x, smooth(x)[2] + offset + 0.05 * torch.randn(200))
    following, fixed = (error(stream, x, smooth(x)[2]) for stream in streams)
    assert following < 0.05 < fixed / 3


@pytest.mark.parametrize(("noise", "half_life"), [(1e-8, None), (1e-3, 1.0)])
def test_the_variance_is_valid_for_all_of_100_000_samples(noise, half_life):
    """The samples repeat 80 places, so the exact GP on all of them is one on those places with less noise."""
    kernel, places = RBFKernel().double(), torch.randn(80, 2).double()
    visits = torch.cat([torch.arange(80), (80 * torch.rand(99_920) ** 4).long()])
    stream = StreamingGP(kernel, noise, 50, forget="redundant", half_life=half_life)
    stream.update(places[visits], torch.randn(100_000).double())
    queries, held = torch.cat([places, 2 * torch.randn(50, 2)]), stream.posterior()
    with torch.no_grad():
        cross, covariance = kernel(places, queries).to_dense(), kernel(places).to_dense()
        exact = 1 - (cross * torch.linalg.solve(covariance + (noise / visits.bincount().double()).diag(), cross)).sum(0)
    variance = stream.predict(queries)[1]
    assert (variance >= exact).all()
    ratio = variance / dense(kernel, noise, held.inputs, held.targets, queries)[1]
    assert 1 - 1e-8 <= ratio.min() <= ratio.max() < 1.02


def test_a_smaller_window_keeps_what_matters():
    x = torch.cat([torch.linspace(-5, 5, 9), 0.01 * torch.randn(30)]).double()
    stream = StreamingGP(RBFKernel(), 0.01, 50, forget="redundant", half_life=2.0)
    stream.update(x, x.sin())
    stream.window = 12
    assert len(stream) == 12
    assert stream.predict(x)[1].max() < 0.011


@FORMS
@pytest.mark.parametrize("name", ["shared", "each"])
def test_a_joint_prediction_is_the_exact_one_and_widens_with_fewer_actions(form, name):
    kernel, x, queries = KERNELS[name]().double(), inputs("scattered", 37), inputs("scattered", 5)
    with form():
        stream = StreamingGP(kernel, 0.1, 40, mean=lambda x: x[:, 0])
        torch.testing.assert_close(stream.joint(queries)[1], kernel(queries).to_dense())
        stream.update(x, smooth(x) + x[:, 0])
        for count in (None, 18, 0):
            cross, seen = kernel(x, queries).to_dense()[..., :count, :], x[:count]
            own = kernel(x).to_dense()[..., :count, :count] + 0.1 * torch.eye(len(seen), dtype=x.dtype)
            weights = torch.linalg.inv(own) @ cross
            mean = (smooth(seen).unsqueeze(1) @ weights)[:, 0] + queries[:, 0]
            covariance = (kernel(queries).to_dense() - cross.mT @ weights).expand(3, 5, 5)
            torch.testing.assert_close(stream.joint(queries, count), (mean, covariance))


@pytest.mark.parametrize("settings", [(40, 40), (120, 16), (40, 40, None, "redundant")])
@pytest.mark.parametrize(
    "make",
    [
        kernels.RQKernel,
        kernels.CosineKernel,
        kernels.PiecewisePolynomialKernel,
        lambda: kernels.PolynomialKernel(2),
        lambda: kernels.SpectralMixtureKernel(2),
        lambda: kernels.PeriodicKernel() * MaternKernel(0.5) + kernels.LinearKernel(),
    ],
)
def test_float32_over_hundreds_of_lengthscales_keeps_the_variance_valid(make, settings):
    kernel, x = make(), 300 * torch.rand(60).sort().values.repeat_interleave(2)[:, None].float()
    x[0] = 0
    stream = StreamingGP(kernel, 1e-3, *settings)
    for part in (slice(1), slice(1, None)):
        stream.update(x[part], x[part, 0].sin())
    queries = x[-10:] + 0.01
    mean, variance = stream.predict(queries)
    assert (variance >= 0.999 * dense(kernel, 1e-3, x, x[:, 0].sin(), queries)[1]).all()
    assert mean.abs().max() < 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"forget": "newest"}, "forget must be 'oldest' or 'redundant'"),
        ({"half_life": 1.0}, "needs forget='redundant'"),
        ({"forget": "redundant", "half_life": 0}, "positive"),
        ({"forget": "redundant", "half_life": math.nan}, "positive"),
    ],
)
def test_a_bad_rule_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        StreamingGP(RBFKernel(), **options)


@FORMS
def test_of_samples_at_one_input_the_oldest_leaves(form):
    x = torch.tensor([0.0, 0.7, 1.5]).double().repeat(20)
    with form():
        stream = StreamingGP(RBFKernel(), noise=1e-4, window=12, forget="redundant")
        stream.update(x, torch.arange(60).double())
    kept = set(stream.posterior().targets.tolist())
    assert len(kept) == 12
    assert all(number + 3 in kept for number in kept if number < 57)  # the next sample at its input
