"""What the benchmarks share: options, timing and tables."""

import argparse
import gc
import os
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch

from gpytorch_compaware.utils.devices import resolve_device, synchronise

DATA = Path(os.environ.get("COMPAWARE_DATA", Path(__file__).parents[2] / "shared" / "data"))

_CLOCKS = {"wall": time.perf_counter, "cpu": time.thread_time}
_clock = _CLOCKS["wall"]


def parse_options(parser: argparse.ArgumentParser, dtype: str = "float64") -> argparse.Namespace:
    """Add `--device`, `--dtype`, `--threads` and `--clock` to a benchmark's own options, and apply them."""
    global _clock
    parser.add_argument("--device", type=resolve_device, default="auto")
    parser.add_argument("--dtype", choices=["float32", "float64"], default=dtype)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--clock", choices=_CLOCKS, default="wall", help="cpu suits one thread on a busy machine")
    options = parser.parse_args()
    if options.clock == "cpu" and (options.threads > 1 or options.device.type != "cpu"):
        parser.error("--clock cpu times one thread, and would miss the work of any other, or of a GPU.")
    _clock = _CLOCKS[options.clock]
    print(f"{options.device}, {options.dtype}, {options.threads} thread(s), torch {torch.__version__}\n", flush=True)
    options.dtype = getattr(torch, options.dtype)
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    gc.freeze()  # as a flight does: a full collection of torch's own objects takes a tenth of a second
    return options


def timings(job: Callable[[], object], device: torch.device, repeats: int) -> list[float]:
    """Return the seconds that each of several calls took, queued device work included."""
    seconds = []
    for _ in range(repeats):
        synchronise(device)
        start = _clock()
        job()
        synchronise(device)
        seconds.append(_clock() - start)
    return seconds


def median_time(job: Callable[[], object], device: torch.device, repeats: int) -> float:
    """Return the median seconds of a call, after one call to warm up."""
    job()
    return statistics.median(timings(job, device, repeats))


def in_turns(measurements: Sequence[Callable[[], float]], rounds: int) -> list[float]:
    """Return the median of each measurement. They take turns, so that a machine's slow spells fall on all alike."""
    results = [[measure() for measure in measurements] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*results, strict=True)]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
