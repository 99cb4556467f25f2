"""What a second thread does to jobs small and large."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

from benchmarks.harness import duration, in_turns, median_time, parse_options, print_table
from benchmarks.inference import random_data, variance
from benchmarks.problems import Problem, tiled_product
from benchmarks.streaming import run
from benchmarks.uci_data import AwareModel
from gpytorch_compaware import condition
from gpytorch_compaware.policies import CG

Job = Callable[[], object]


def stream_ticks(window: int, options: argparse.Namespace) -> Job:
    problem = Problem(window, options)
    return partial(run, problem, problem.stream(), 16)


def jobs(options: argparse.Namespace) -> Iterator[tuple[str, Job, int]]:
    """Yield each job with its name and the number of times to run it."""
    for window in (20, 200, 2000):
        yield f"stream, 16 updates and predictions, window {window}", stream_ticks(window, options), 25
    x, y = random_data(options, 20_000, 8)
    kernel = ScaleKernel(MaternKernel(1.5)).to(x)
    yield "one cached prediction, n = 200", partial(variance, AwareModel(x[:200], y[:200]).eval(), x[-1:]), 200
    yield "10 CG steps, n = 20", partial(condition, kernel, x[:20], y[:20], 0.01, max_iterations=10, policy=CG()), 50
    yield "default budget, n = 6,000", partial(condition, kernel, x[:6000], y[:6000], 0.01), 3
    for n in (10_000, 20_000):
        yield f"kernel product, n = {n:,}", partial(tiled_product, kernel, x[:n], y[:n, None]), 5


def on_threads(threads: int, job: Job, device: torch.device) -> float:
    torch.set_num_threads(threads)
    return median_time(job, device, 1)


def rows(options: argparse.Namespace) -> Iterator[list[str]]:
    for name, job, rounds in jobs(options):
        one, two = in_turns([partial(on_threads, threads, job, options.device) for threads in (1, 2)], rounds)
        yield [name, duration(one), duration(two), f"{two / one:.2f}"]


@torch.no_grad()
def main() -> None:
    options = parse_options(argparse.ArgumentParser(description=__doc__), "float32")
    print_table(["job", "one thread", "two threads", "two / one"], rows(options))


if __name__ == "__main__":
    main()
