"""All that a GPU can show, in one table: `make gpu`.

It holds the public calls on the GPU to their results on the CPU, and then times four jobs on both, beside GPyTorch's
ExactGP on the GPU. It needs torch, GPyTorch, SciPy and numba, and names what it leaves out for want of anything else.
"""

import argparse
import platform
import statistics
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial

import gpytorch
import torch

from benchmarks import streaming
from benchmarks.harness import duration, median_time, print_table, timings
from benchmarks.large_data import smooth
from benchmarks.problems import Problem
from benchmarks.uci_data import AwareModel, ExactModel, train_model
from gpytorch_compaware import compiled, fit
from tests.devices import calls

CPU = torch.device("cpu")
LAST_START = 480.0  # s. No measurement starts later, so that a slow machine still has its table in ten minutes.
FIT_BUDGET = 30.0  # s
ADAM_STEPS = 50  # at a rate of 0.1, as in GPyTorch's regression tutorial

Measure = Callable[[torch.device], tuple[float, str]]
"""Returns the seconds that a job took on a device, and a remark on its accuracy."""


@dataclass(frozen=True)
class Job:
    name: str
    ours: Measure
    gpytorch: Measure


def jobs(windows: tuple[int, ...], points: tuple[int, ...], solved: int, fitted: int) -> Iterator[Job]:
    for window in windows:
        yield Job(f"stream, window {window:,}", partial(our_tick, window), partial(their_tick, window))
    for count in points:
        yield Job(f"`linearise`, {count:,} points", partial(our_jacobian, count), partial(their_jacobian, count))
    yield Job(
        f"solve and predict, {solved:,} rows", *(partial(solve, kind, solved) for kind in (AwareModel, ExactModel))
    )
    yield Job(f"`fit`, {fitted:,} rows", *(partial(train, kind, fitted) for kind in (AwareModel, ExactModel)))


def stream_problem(window: int, device: torch.device) -> Problem:
    return Problem(window, argparse.Namespace(device=device, dtype=torch.float64))


@torch.no_grad()
def our_tick(window: int, device: torch.device) -> tuple[float, str]:
    problem = stream_problem(window, device)
    seconds, _ = streaming.run(problem, problem.stream(), 48)
    return statistics.mean(seconds[16:]), ""  # the first ticks warm up; the rest hold two compressions


@torch.no_grad()
def their_tick(window: int, device: torch.device) -> tuple[float, str]:
    seconds, how = min(
        (measure(), how) for how, measure in streaming.stock_ticks(stream_problem(window, device)).items()
    )
    return seconds, how


def our_jacobian(count: int, device: torch.device) -> tuple[float, str]:
    problem = stream_problem(200, device)
    return median_time(partial(problem.stream().linearise, torch.randn(count, 15).to(problem.x)), device, 9), ""


def their_jacobian(count: int, device: torch.device) -> tuple[float, str]:
    problem = stream_problem(200, device)
    model, points = streaming.Stock(problem).requires_grad_(False), torch.randn(count, 15).to(problem.x)

    def linearise() -> None:
        batch = points.repeat(3, 1, 1).requires_grad_()  # so that one backward pass serves all three outputs
        torch.autograd.grad(model.predict(batch)[0].sum(), batch)

    with gpytorch.settings.fast_pred_var():
        return median_time(linearise, device, 9), ""


regression = cache(partial(smooth, test_size=1000))


def solve(kind: type[ExactModel], rows: int, device: torch.device) -> tuple[float, str]:
    problem, scores = regression(rows).to(device, torch.float32), []
    with gpytorch.settings.fast_pred_var():
        [seconds] = timings(lambda: scores.append(problem.score(problem.model(kind))), device, 1)
    return seconds, f"RMSE {scores[0].rmse:.3f}"


def train(kind: type[ExactModel], rows: int, device: torch.device) -> tuple[float, str]:
    problem = regression(rows).to(device, torch.float32)
    model = kind(problem.x, problem.y)
    if kind is AwareModel:
        job = partial(fit, model, FIT_BUDGET, progress=False)
    else:
        job = partial(
            train_model, model, gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), ADAM_STEPS, 0.1
        )
    [seconds] = timings(job, device, 1)
    with gpytorch.settings.fast_pred_var():
        return seconds, f"RMSE {problem.score(model).rmse:.3f}"


@dataclass
class Table:
    """The rows of the timings. A measurement that fails or comes too late costs only its own cell."""

    device: torch.device
    last_start: float
    failures: list[str] = field(default_factory=list)

    def row(self, job: Job) -> list[str]:
        ours, on_cpu = self._cell(job.ours, self.device, True), self._cell(job.ours, CPU, True)
        theirs = self._cell(job.gpytorch, self.device, False)
        ratios = [f"{other[0] / ours[0]:.2g} ×" if ours[0] and other[0] else "" for other in (on_cpu, theirs)]
        return [job.name, ours[1], on_cpu[1], theirs[1], *ratios]

    def _cell(self, measure: Measure, device: torch.device, must_work: bool) -> tuple[float | None, str]:
        if time.monotonic() > self.last_start:
            return None, "left out: no time"
        try:
            seconds, remark = measure(device)
        except Exception as error:
            if must_work:
                self.failures.append(traceback.format_exc())
            return None, f"failed: {type(error).__name__}"
        return seconds, f"{duration(seconds)} ({remark})" if remark else duration(seconds)


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    if not torch.cuda.is_available():
        print(f"There is no CUDA device: torch {torch.__version__} sees none, so nothing was tested.", file=sys.stderr)
        return 1
    table = Table(torch.device("cuda"), time.monotonic() + LAST_START)
    print(
        f"{torch.cuda.get_device_name()}, CUDA {torch.version.cuda}; {platform.machine()}, {torch.get_num_threads()} "
        f"thread(s); Python {platform.python_version()}, torch {torch.__version__}, GPyTorch {gpytorch.__version__}\n",
        flush=True,
    )
    warnings.simplefilter("ignore")
    compiled.warm_up()
    outcome = calls.run(table.device)
    print(outcome, end="\n\n", flush=True)
    header = ["job", "ours, GPU", "ours, CPU", "GPyTorch, GPU", "our CPU / our GPU", "GPyTorch / our GPU"]
    print_table(header, map(table.row, jobs(windows=(200, 2000), points=(30, 1000), solved=16_000, fitted=6000)))
    print(*table.failures, sep="\n")
    return int(bool(outcome.failed or table.failures or not outcome.passed))


if __name__ == "__main__":
    sys.exit(main())
