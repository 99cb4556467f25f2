"""The compiled hot loops against an earlier commit and against each one's strongest peer, in turns in one run.

The earlier commit runs in a second process, from a checkout such as `git worktree add ../before main`. Everything is on
one thread of the CPU. The controller's peer needs `pip install cbfpy[elastiqp]`.
"""

import argparse
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import torch
from linear_operator.utils.warnings import NumericalWarning

from benchmarks import problems
from benchmarks.control_loop import cbfpy_steps
from benchmarks.harness import duration, parse_options, print_table
from benchmarks.inference import cg_jobs
from benchmarks.problems import Problem, seconds_of, step_time, tick_time, timer
from benchmarks.streaming import PackedRankOneGP, RankOneGP
from gpytorch_compaware.streaming import RankWarning

Timer = Callable[[], float]


def start_release(checkout: Path) -> subprocess.Popen:
    """Start a process that times the jobs on the version in a checkout."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [checkout, checkout / "control"]))}
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, problems.__file__], stdin=pipe, stdout=pipe, text=True, env=environment)


def ask(process: subprocess.Popen, name: str) -> float:
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def row(job: str, ours: Timer, release: Timer | None, peers: dict[str, Timer], rounds: int = 15) -> list[str]:
    """Return the median times, and the median over the rounds of how many times ours each other time is."""
    timers = [ours, *([release] if release else []), *peers.values()]
    _, *results = ([each() for each in timers] for _ in range(1 + rounds))
    mine, *others = zip(*results, strict=True)
    ratios = (statistics.median(theirs / own for theirs, own in zip(each, mine, strict=True)) for each in others)
    cells = [f"{duration(statistics.median(each))}, {ratio:.2f} ×" for each, ratio in zip(others, ratios, strict=True)]
    earlier = cells.pop(0) if release else "not run"
    named = "; ".join(f"{name}: {cell}" for name, cell in zip(peers, cells, strict=True))
    return [job, duration(statistics.median(mine)), earlier, named or "not run"]


def rows(options: argparse.Namespace, process: subprocess.Popen | None) -> Iterator[list[str]]:
    def both(name: str) -> tuple[Timer, Timer | None]:
        return timer(name), None if process is None else partial(ask, process, name)

    for window in (20, 200, 2000):
        problem = Problem(window, options)
        peer = partial(tick_time, problem, PackedRankOneGP(RankOneGP(problem, 16)), 12, 4)
        yield row(f"stream, window {window:,}", *both(str(window)), {"rank-one Cholesky in BLAS": peer})
    yield row("Matérn kernel product, n = 10,000", *both("product"), {}, 31)
    ours, *_, textbook = cg_jobs(options, 20, 10)
    yield row("10 CG steps, n = 20", partial(seconds_of, ours), None, {"textbook": partial(seconds_of, textbook)}, 500)
    peers = {name: partial(step_time, law) for name, law in cbfpy_steps().items()}
    yield row("CLF and CBF step, 200 samples", *both("controller"), peers)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of the commit to compare with")
    options = parse_options(parser)
    if options.device.type != "cpu" or options.threads > 1 or options.dtype != torch.float64:
        parser.error("this compares one CPU thread in float64; give --device cpu and no other setting.")
    if options.release and not (options.release / "gpytorch_compaware").is_dir():
        parser.error(f"{options.release} is not a checkout of gpytorch-compaware.")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", RankWarning)
    warnings.simplefilter("ignore", NumericalWarning)  # textbook CG is stopped early on purpose
    with start_release(options.release.resolve()) if options.release else nullcontext() as process:
        print_table(["job", "ours", "before", "peer"], rows(options, process))


if __name__ == "__main__":
    main()
