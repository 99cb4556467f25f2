import contextlib
import copy
import random

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from gpytorch_compaware import StreamingGP, compiled
from gpytorch_compaware.kernels import freeze
from gpytorch_compaware.streaming.window import Window
from tests.inference.compiled.kernels import random_kernel

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_compaware.streaming.RankWarning")


def history(form, seed, **options):
    """Return the predictions along a random course of updates, refinements, snapshots, copies and new priors."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    outputs, window, rank = rng.choice([(), (3,)]), rng.choice([1, 7, 36, 70]), rng.choice([1, 4, 17, 70])
    # The Matérn part keeps the Ritz values apart. Between equal ones, rounding would decide which direction is kept.
    kernel, noise = (
        random_kernel(rng, 3, outputs) + MaternKernel().double(),
        0.01 + torch.rand(rng.choice([(), outputs])),
    )
    predictions = []
    with form():
        stream = StreamingGP(kernel, noise, window, rank, **options)
        for _ in range(10):
            count, event = rng.randint(1, 22), rng.randrange(8)
            stream.update(torch.randn(count, 3).double(), torch.randn(*outputs, count).double())
            if event == 0:
                stream.refine(1)
            elif event == 1:
                stream.set_hyperparameters(kernel, 2 * noise)
            elif event == 2:
                stream = copy.deepcopy(stream)
            source = stream.posterior() if event == 3 else stream
            predictions.append(source.predict(torch.randn(20 if event == 4 else 3, 3).double()))
    assert (type(stream._samples) is Window) == (form is compiled.disabled)
    return predictions


@pytest.mark.parametrize("seed", range(20))
def test_the_compiled_stream_follows_the_torch_form(seed):
    expected = history(compiled.disabled, seed)
    torch.testing.assert_close(history(contextlib.nullcontext, seed), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_both_forms_forget_the_same_redundant_samples(seed):
    options = {"forget": "redundant", "half_life": [None, 1.0][seed % 2]}
    torch.testing.assert_close(
        history(contextlib.nullcontext, seed, **options), history(compiled.disabled, seed, **options)
    )


@pytest.mark.parametrize(("outputs", "rank"), [(1, 37), (3, 33), (24, 20)])
def test_a_compression_of_many_directions_follows_the_torch_form(outputs, rank):
    """These span several vectors and bands, and the last has more means than it can protect."""
    x, y = torch.randn(260, 3).double(), torch.randn(outputs, 260).double()

    def predictions():
        stream = StreamingGP(MaternKernel(), 0.1, 200, rank)
        stream.update(x[:200], y[:, :200])
        stream.update(x[200:], y[:, 200:])
        assert stream.posterior().belief.root.shape[-1] < 2 * rank
        return stream.predict(x[::20])

    with compiled.disabled():
        expected = predictions()
    torch.testing.assert_close(predictions(), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("noise", [1e-8, 1e-4])
@pytest.mark.parametrize("spread", [0.0, 1e-4, 0.3])
@pytest.mark.parametrize(("window", "rank"), [(40, 40), (60, 16), (300, 40)])
def test_the_root_never_claims_more_than_the_data_hold(noise, spread, window, rank):
    """DᵀK̂D ⪯ I is what keeps every variance above the exact one. Repeated inputs and a small noise strain it most."""
    kernel = freeze(RBFKernel().double())
    x = torch.randn(3, 2).double()[torch.randint(3, (1200,))] + spread * torch.randn(1200, 2).double()
    stream = StreamingGP(kernel, noise, window, rank)
    for part in x.split(40):
        stream.update(part, torch.randn(40).double())
        held = stream.posterior()
        covariance = kernel(held.inputs, held.inputs) + noise * torch.eye(len(stream), dtype=torch.float64)
        assert torch.linalg.eigvalsh(held.belief.root.T @ covariance @ held.belief.root).max() < 1 + 1e-12 / noise


def test_a_gradient_is_that_of_the_prediction_even_after_an_update():
    stream, x = StreamingGP(RBFKernel(), 0.01, 20), torch.randn(30, 1).double()
    stream.update(x, x[:, 0].sin())
    query = torch.zeros(1, 1, dtype=torch.float64, requires_grad=True)
    [expected], mean = torch.autograd.grad(stream.predict(query)[0], query), stream.predict(query)[0]
    stream.update(x + 1, -x[:, 0])
    torch.testing.assert_close(torch.autograd.grad(mean, query)[0], expected)


def test_a_copy_goes_on_without_the_compiled_loops():
    stream, x = StreamingGP(MaternKernel(), 0.01, 40, 8), torch.randn(80, 2).double()
    stream.update(x[:40], x[:40, 0])
    with compiled.disabled():
        twin = copy.deepcopy(stream)
    for each in (stream, twin):
        each.update(x[40:], x[40:, 0])
    torch.testing.assert_close(twin.predict(x), stream.predict(x))
