"""What a GPU will need of the stream, as far as a CPU can show it."""

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.utils.flop_counter import FlopCounterMode

from gpytorch_compaware import StreamingGP, compiled
from gpytorch_compaware.utils.devices import Deadline, resolve_device
from tests.inference.watching import Operators

# The operators that make the host wait for a CUDA device.
WAITING = {"_local_scalar_dense", "nonzero", "_linalg_eigh", "_linalg_check_errors", "equal"}
pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_compaware.streaming.RankWarning")


def filled(window, device="cpu", **options):
    three = torch.Size([3])
    stream = StreamingGP(
        ScaleKernel(RBFKernel(ard_num_dims=15, batch_shape=three), batch_shape=three), 0.01, window, **options
    )
    x, y = torch.randn(window + 32, 15).to(device), torch.randn(3, window + 32).to(device)
    with compiled.disabled():
        stream.update(x[32:], y[:, 32:])
    return stream, x[:32], y[:, :32]


@pytest.mark.parametrize("window", [20, 600])
def test_a_tick_launches_few_operators_and_waits_once(window):
    stream, x, y = filled(window)
    ticks = []
    for i in range(32):
        with Operators() as tick:
            stream.update(x[i : i + 1], y[:, i : i + 1])
            stream.predict(x[:1])
        ticks.append(tick)
    waits = [sum(tick.calls[name] for name in WAITING) for tick in ticks]
    assert sorted(waits)[:30] == [1] * 30
    assert max(waits) <= 2  # a compression, one tick in 16
    assert sum(tick.calls.total() for tick in ticks) / 32 <= 80
    assert max(tick.largest for tick in ticks) <= 3 * 80 * window < 600**2


def test_forgetting_a_redundant_sample_adds_no_wait():
    stream, x, y = filled(20, forget="redundant", half_life=1.0)
    with torch.device("meta"), Operators() as tick:
        stream.update(x[:1], y[:, :1])
    assert sum(tick.calls[name] for name in WAITING) == 1


def test_the_float64_arithmetic_of_a_tick_is_small():
    stream, x, y = filled(1000)
    with FlopCounterMode(display=False) as counter:
        for i in range(32):
            stream.update(x[i : i + 1], y[:, i : i + 1])
            stream.predict(x[:1])
    assert 0.5e6 < counter.get_total_flops() / 32 < 7.5e6


@pytest.mark.parametrize("window", [20, 100])
def test_no_tensor_is_made_on_the_default_device(window):
    stream, x, y = filled(window)
    kernel = RBFKernel()
    with torch.device("meta"):
        stream.update(x, y)
        stream.refine()
        stream.set_hyperparameters(kernel, 0.1)
        results = [*stream.predict(x), stream.posterior().uncertainty(x).computational]
    assert all(result.device.type == "cpu" and result.isfinite().all() for result in results)


def test_a_deadline_waits_for_queued_cuda_work(monkeypatch):
    waited = []
    monkeypatch.setattr(torch.cuda, "synchronize", waited.append)
    gpu = torch.device("cuda")
    assert not Deadline(None, gpu).expired()
    assert waited == []
    assert Deadline(0, gpu).expired()
    assert waited == [gpu]


def test_a_missing_gpu_is_named():
    with pytest.raises(ValueError, match="cuda:99"):
        resolve_device("cuda:99")
