import copy
import math
import pickle
import time
import warnings

import pytest
import torch
from gpytorch.kernels import (
    GridInterpolationKernel,
    InducingPointKernel,
    LinearKernel,
    MaternKernel,
    PiecewisePolynomialKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_compaware import StreamingGP
from gpytorch_compaware.streaming import RankWarning

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_compaware.streaming.RankWarning")
THREE = torch.Size([3])
KERNELS = {
    "shared": lambda: ScaleKernel(RBFKernel()),
    "each": lambda: ScaleKernel(MaternKernel(ard_num_dims=2, batch_shape=THREE), batch_shape=THREE),
    "sum": lambda: LinearKernel() + RBFKernel(),
    "other": lambda: PiecewisePolynomialKernel(),
}


@torch.no_grad()
def dense(kernel, noise, x, y, queries):
    """The exact posterior, from GPyTorch's kernel and a float64 Cholesky factor."""
    kernel, x, y, queries = copy.deepcopy(kernel).double(), x.double(), y.double(), queries.double()
    noise = torch.as_tensor(noise, dtype=torch.float64)[..., None, None]
    factor = torch.linalg.cholesky(kernel(x).to_dense() + noise * torch.eye(len(x)))
    half = torch.linalg.solve_triangular(factor, kernel(x, queries).to_dense(), upper=False)
    mean = (half * torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False)).sum(-2)
    return mean, (kernel(queries, diag=True) - half.square().sum(-2)).expand_as(mean)


def inputs(kind, n, dtype=torch.float64):
    t = torch.arange(n) * 0.05
    x = {
        "scattered": torch.randn(n, 2),
        "looping": torch.stack([t.sin(), (1.3 * t).cos()], 1),
        "leaving": torch.stack([t, 0 * t], 1),
        "repeated": torch.randn(3, 2)[torch.randint(3, (n,))],
    }
    return x[kind].to(dtype)


def smooth(x):
    return torch.stack([x[:, 0].sin(), x[:, 1].cos(), x.sum(1).sin()])


cases = given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(["scattered", "looping", "leaving", "repeated"]),
    name=st.sampled_from(list(KERNELS)),
    noise=st.sampled_from([1e-6, 1e-3, 0.5]),
    window=st.integers(1, 70),
    rank=st.integers(1, 24),
)
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@seeded
@cases
def test_the_variance_is_never_below_exact(seed, kind, name, noise, window, rank):
    torch.manual_seed(seed)
    kernel, x = KERNELS[name]().double(), inputs(kind, 120)
    y, stream = smooth(x) * (seed % 2), StreamingGP(kernel, noise, window, rank)
    for end in range(30, 121, 30):
        stream.update(x[end - 30 : end], y[:, end - 30 : end])
        stream.refine(seed % 3)
        start, queries = max(0, end - window), torch.cat([x[end - 9 : end], torch.randn(9, 2).double()])
        _, exact = dense(kernel, noise, x[start:end], y[:, start:end], queries)
        assert (stream.predict(queries)[1] >= exact * (1 - 1e-4)).all()


@pytest.mark.parametrize("name", KERNELS)
def test_the_jacobian_is_the_slope_of_the_exact_mean(name):
    kernel, x, queries = KERNELS[name]().double(), inputs("scattered", 30), inputs("scattered", 4)
    stream = StreamingGP(kernel, 0.1, 20, forget="redundant", mean=lambda x: 2 * x[:, 0])
    assert stream.linearise(queries)[1].flatten(0, -2).unique(dim=0).tolist() == [[2, 0]]
    stream.update(x, smooth(x))
    held, (mean, jacobian, variance) = stream.posterior(), stream.linearise(queries)
    torch.testing.assert_close((mean, variance), stream.predict(queries))
    for axis, step in enumerate(1e-5 * torch.eye(2).double()):
        ahead, behind = (dense(kernel, 0.1, held.inputs, held.targets, queries + each)[0] for each in (step, -step))
        torch.testing.assert_close(jacobian[..., axis], (ahead - behind) / 2e-5 + 2 * (axis == 0))


@seeded
@cases
def test_a_rank_as_large_as_the_window_is_exact(seed, kind, name, noise, window, rank):
    torch.manual_seed(seed)
    kernel, x = KERNELS[name]().double(), inputs(kind, 90)
    y, queries = smooth(x), torch.cat([x[-5:], torch.randn(5, 2).double()])
    stream = StreamingGP(kernel, noise, window, window + rank - 1)
    stream.update(x[:45], y[:, :45])
    stream.update(x[45:], y[:, 45:])
    expected = dense(kernel, noise, x[-window:], y[:, -window:], queries)
    torch.testing.assert_close(stream.predict(queries), expected, rtol=1e-3, atol=1e-9 / noise**0.5)


@seeded
@cases
def test_the_error_bound_holds_with_noise(seed, kind, name, noise, window, rank):
    torch.manual_seed(seed)
    kernel, x = KERNELS["shared" if name == "each" else name]().double().requires_grad_(False), inputs(kind, 100)
    centres, coefficients, errors = torch.randn(8, 2).double(), torch.randn(8).double(), noise**0.5 * torch.randn(100)
    stream, queries = StreamingGP(kernel, noise, window, rank), torch.cat([x, torch.randn(50, 2).double()])
    truth = kernel(queries, centres) @ coefficients
    for part in torch.arange(100).split(25):
        stream.update(x[part], truth[part] + errors[part])
        stream.refine(seed % 2)
    squared_norm = (
        coefficients @ (kernel(centres) @ coefficients) + errors[-len(stream) :].double().square().sum() / noise
    )
    beta = (squared_norm - stream.posterior().belief.data_fit + 1e-4).sqrt()
    mean, variance = stream.predict(queries)
    assert ((truth - mean).abs() <= beta * variance.sqrt()).all()


@pytest.mark.parametrize(("window", "rank"), [(16, 16), (256, 32)])
def test_twenty_thousand_updates_do_not_drift(window, rank):
    kernel, x = RBFKernel().double().requires_grad_(False), inputs("looping", 20_000)
    y, stream = x.sum(1).sin() + 0.1 * torch.randn(len(x)), StreamingGP(kernel, 1e-2, window, rank)
    for part in torch.arange(len(x)).split(window):
        stream.update(x[part], y[part])
    posterior = stream.posterior()
    covariance = kernel(posterior.inputs).to_dense() + 1e-2 * torch.eye(len(stream)).double()
    spectrum = torch.linalg.eigvalsh(posterior.belief.root.T @ covariance @ posterior.belief.root)
    assert 1 - 1e-4 < spectrum.min() < spectrum.max() < 1 + 1e-7
    mean, _ = dense(kernel, 1e-2, x[-len(stream) :], y[-len(stream) :], x[-50:])
    torch.testing.assert_close(stream.predict(x[-50:])[0], mean, atol=0.01, rtol=0)


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-14])
@pytest.mark.parametrize("kind", ["looping", "repeated"])
@pytest.mark.parametrize("rank", [16, 60])
def test_float32_stays_honest_on_ill_conditioned_data(noise, kind, rank):
    kernel, x = RBFKernel(), inputs(kind, 600, torch.float32)
    stream = StreamingGP(kernel, noise, 60, rank)
    for part in x.split(60):
        stream.update(part, part[:, 0])
    _, exact = dense(kernel, max(noise, 1e-10), x[-60:], x[-60:, 0], x)
    for source in (stream, stream.posterior(), stream.posterior().to("cpu", torch.float32)):
        mean, variance = source.predict(x)
        assert mean.dtype == variance.dtype == torch.float32
        assert (variance >= exact * 0.999).all()
        assert ((mean - x[:, 0]).abs() <= 4 * variance.sqrt()).all()


def test_a_low_rank_is_nearly_as_accurate_as_exact_on_a_smooth_stream():
    kernel, x = RBFKernel().double(), inputs("looping", 1500)
    y, stream = smooth(x) + 0.1 * torch.randn(3, 1500), StreamingGP(kernel, 1e-2, 500, 32)
    for part in torch.arange(1400).split(100):
        stream.update(x[part], y[:, part])
    exact, _ = dense(kernel, 1e-2, x[900:1400], y[:, 900:1400], x[1400:])
    errors = [(mean - smooth(x[1400:])).norm() for mean in (stream.predict(x[1400:])[0], exact)]
    assert errors[0] < 1.2 * errors[1]


def filled(rank=12, **options):
    kernel, x = KERNELS["each"]().double(), inputs("scattered", 80)
    stream = StreamingGP(kernel, torch.tensor([0.01, 0.02, 0.03]), 100, rank, **options)
    stream.update(x, smooth(x))
    return stream, kernel, x


def test_refining_brings_the_mean_to_the_exact_one():
    stream, kernel, x = filled()
    exact, _ = dense(kernel, [0.01, 0.02, 0.03], x, smooth(x), x)
    before = (stream.predict(x)[0] - exact).norm()
    assert stream.refine(40) == 40
    assert (stream.predict(x)[0] - exact).norm() < 0.1 * before


def test_refining_stops_at_its_deadline():
    stream, _, _ = filled()
    assert stream.refine(5, time_budget=0) == 0
    assert stream.refine(5, time_budget=time.get_clock_info("perf_counter").resolution + 60) == 5


@pytest.mark.parametrize("rank", [12, 100])
def test_new_hyperparameters_keep_the_actions(rank):
    stream, _, x = filled(rank)
    actions, kernel = stream.posterior().belief.root, RBFKernel(batch_shape=THREE).double().requires_grad_(False)
    stream.set_hyperparameters(kernel, 0.1)
    covariance = kernel(x).to_dense()
    gram = actions.mT @ (covariance + 0.1 * torch.eye(80).double()) @ actions
    solve = actions @ torch.linalg.solve(gram, actions.mT @ smooth(x).unsqueeze(-1))
    torch.testing.assert_close(stream.predict(x)[0], (covariance @ solve).squeeze(-1), atol=1e-6, rtol=0)


def test_a_snapshot_predicts_alike_and_does_not_follow_the_stream():
    stream, _, x = filled(mean=lambda x: 2 * smooth(x))
    expected, snapshot = stream.predict(x), stream.posterior()
    stream.update(x, -smooth(x))
    torch.testing.assert_close(snapshot.predict(x), expected)
    torch.testing.assert_close(snapshot.predict(x + 100)[0], 2 * smooth(x + 100))


def test_a_snapshot_splits_its_variance():
    stream, kernel, x = filled()
    parts = stream.posterior().uncertainty(x[:7])
    torch.testing.assert_close(parts.mathematical, dense(kernel, [0.01, 0.02, 0.03], x, smooth(x), x[:7])[1])
    torch.testing.assert_close(parts.mathematical + parts.computational, stream.predict(x[:7])[1])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda stream: pickle.loads(pickle.dumps(stream))])
def test_a_copy_goes_on_like_the_original(duplicate):
    stream, _, x = filled()
    twin = duplicate(stream)
    for each in (stream, twin):
        each.update(x + 1, smooth(x))
    torch.testing.assert_close(twin.predict(x), stream.predict(x))


def test_predictions_are_differentiable_in_the_inputs():
    stream, _, _ = filled()
    assert torch.autograd.gradcheck(stream.predict, torch.randn(2, 2).double().requires_grad_())


def test_an_empty_stream_predicts_the_prior():
    mean, variance = StreamingGP(KERNELS["each"]()).predict(torch.zeros(4, 2))
    assert torch.equal(mean, torch.zeros(3, 4))
    torch.testing.assert_close(variance, torch.full((3, 4), math.log(2)))


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.tensor([[0, 0], [0, math.nan]]), torch.zeros(3, 2), r"x\[1, 1\] is nan"),
        (torch.zeros(1, 2), torch.tensor([[0], [0], [math.inf]]), r"y\[2, 0\] is inf"),
        (torch.full((1, 2), 1e200, dtype=torch.float64), torch.zeros(3, 1), "so large"),
        (torch.zeros(1, 5), torch.zeros(3, 1), r"n × 2, got \(1, 5\)"),
        (torch.zeros(2), torch.zeros(3, 1), r"n × 2, got \(2,\)"),
        (torch.zeros(2, 2), torch.zeros(2, 3), r"3 × n, with n = 2 as in x; got \(2, 3\)"),
    ],
)
def test_a_refused_sample_is_named_and_changes_nothing(x, y, message):
    stream, _, queries = filled()
    before = stream.predict(queries)
    with pytest.raises(ValueError, match=message):
        stream.update(x, y)
    torch.testing.assert_close(stream.predict(queries), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.zeros(4, 2), torch.zeros(4), r"batch_shape is \(3,\)"),
        (torch.zeros(4, 5), torch.zeros(3, 4), r"does not accept x of shape \(4, 5\)"),
        (torch.zeros(4, 1), torch.zeros(3, 4), r"does not accept x of shape \(4, 1\)"),
    ],
)
def test_a_first_sample_that_does_not_suit_the_kernel_is_refused(x, y, message):
    stream = StreamingGP(KERNELS["each"]())
    with pytest.raises(ValueError, match=message):
        stream.update(x, y)
    stream.update(torch.zeros(4, 2), torch.zeros(3, 4))
    assert len(stream) == 4


@pytest.mark.parametrize("option", [{"noise": 0}, {"noise": math.nan}, {"window": 0}, {"rank": 2.5}])
def test_a_bad_option_is_named(option):
    with pytest.raises(TypeError if "rank" in option else ValueError, match=next(iter(option))):
        StreamingGP(RBFKernel(), **option)


def test_a_vector_is_a_column_of_points():
    x, flat, column = torch.linspace(0, 3, 20), StreamingGP(RBFKernel()), StreamingGP(RBFKernel())
    flat.update(x, x.sin())
    column.update(x[:, None], x.sin())
    for source in (flat, flat.posterior()):
        torch.testing.assert_close(source.predict(x[:7]), column.predict(x[:7, None]))


@pytest.mark.parametrize("step", [1, 300])
@pytest.mark.parametrize(("spread", "expected"), [(0.05, 0), (3.0, 1)])
def test_a_rank_that_is_too_small_is_reported_once(step, spread, expected):
    stream = StreamingGP(RBFKernel(), 1e-2, 300, 12)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for part in (spread * torch.randn(300, 2)).split(step):
            stream.update(part, part[:, 0])
    assert [each.category for each in caught] == [RankWarning] * expected


def test_a_mean_that_is_trained_on_does_not_shift_the_predictions():
    mean, x = ConstantMean(), torch.linspace(0, 3, 20)
    stream = StreamingGP(RBFKernel(), 1e-4, mean=mean)
    stream.update(x, x.sin())
    mean.constant = 5.0
    torch.testing.assert_close(stream.predict(x)[0], x.sin(), atol=0.01, rtol=0)


def test_a_new_window_and_rank_take_effect():
    stream, kernel, x = filled()
    stream.window = stream.rank = 30
    expected = dense(kernel, [0.01, 0.02, 0.03], x[-30:], smooth(x[-30:]), x)
    torch.testing.assert_close(stream.predict(x), expected)


def test_a_kernels_stale_cache_is_not_copied():
    def sparse():
        return InducingPointKernel(RBFKernel(), torch.linspace(0, 3, 6)[:, None], GaussianLikelihood()).eval()

    x, used, fresh = torch.linspace(0, 3, 9), sparse(), sparse()
    with torch.no_grad():
        used(x).to_dense()
    used.base_kernel.lengthscale = fresh.base_kernel.lengthscale = 0.3
    streams = StreamingGP(used), StreamingGP(fresh)
    for stream in streams:
        stream.update(x, x.sin())
    torch.testing.assert_close(*(stream.predict(x + 0.1) for stream in streams))


def test_a_grid_that_would_move_with_the_data_is_refused():
    with pytest.raises(ValueError, match="grid_bounds"):
        StreamingGP(GridInterpolationKernel(RBFKernel(), 20, num_dims=1))


@pytest.mark.parametrize(("window", "noise"), [(60, 1e-8), (250, 1e-8), (250, 1e-6)])
@pytest.mark.parametrize("spread", [0.0, 1e-4, 1e-2])
def test_an_exact_window_of_clustered_inputs_keeps_the_exact_variance_at_a_tiny_noise(window, noise, spread):
    torch.manual_seed(0)
    centres = torch.tensor([[1.04, 0.48], [0.23, -0.01], [-0.34, -0.39]], dtype=torch.float64)
    x = centres[torch.randint(3, (3 * window,))] + spread * torch.randn(3 * window, 2, dtype=torch.float64)
    stream = StreamingGP(RBFKernel().double(), noise, window, window)
    for part in x.split(window):
        stream.update(part, part[:, 0])
    near = torch.cat([x[-20:] + scale * torch.randn_like(x[-20:]) for scale in (0, 1e-3, 1e-2, 0.1)])

    def kernel(left, right):
        return (-(left[:, None] - right).square().sum(-1) / (2 * math.log(2) ** 2)).exp()

    factor = torch.linalg.cholesky(kernel(x[-window:], x[-window:]) + noise * torch.eye(window, dtype=torch.float64))
    exact = 1 - torch.linalg.solve_triangular(factor, kernel(x[-window:], near), upper=False).square().sum(0)
    ratio = stream.predict(near)[1] / exact
    assert ratio.min() >= 1 - 1e-9 and ratio.max() < 1.25
