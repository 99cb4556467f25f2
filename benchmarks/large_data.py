"""Fitting and predicting together, beside SVGP, VNNGP and GPBoost, and how the cost grows up to a million points.

Our rows start from GPyTorch's initial hyperparameters. Times are CPU time, and memory is the whole process's peak.
The compiled loops are loaded before the clock starts.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import torch

from benchmarks.harness import duration, parse_options, print_table
from benchmarks.isolation import measure
from benchmarks.uci_data import SCORES, AwareModel, Problem, Score, load, precision_for, split
from benchmarks.uci_peers import svgp, vecchia, vnngp
from gpytorch_compaware import compiled, fit

PEERS = {"SVGP": (svgp, "gpytorch"), "VNNGP": (vnngp, "faiss"), "GPBoost": (vecchia, "gpboost")}
METHODS = ["ours", "global", "neighbours", *PEERS]


def smooth(n: int = 40_000, test_size: int = 4000) -> Problem:
    """A smooth function of 8 inputs, with noise of standard deviation 0.1."""
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(n + test_size, 8, generator=generator, dtype=torch.float64)
    y = torch.sin(3 * x).sum(-1) + torch.cos(3 * (x[:, :4] * x[:, 4:]).sum(-1))
    y += 0.1 * torch.randn(len(x), generator=generator, dtype=torch.float64)
    return split(torch.column_stack([x, y]), torch.arange(len(x)) >= n)


def rough(n: int, test_size: int = 10_000) -> Problem:
    """A surface over two inputs with ripples at eight octaves, and noise of standard deviation 0.1."""
    generator = torch.Generator().manual_seed(0)
    waves = torch.randn(32, 2, generator=generator) * 4 * 2 ** (torch.arange(32) // 4).unsqueeze(-1)
    x = torch.rand(n + test_size, 2, generator=generator)
    y = 0.1 * torch.randn(len(x), generator=generator)
    for phase, wave in enumerate(waves):
        y += 0.5 * 0.6 ** (phase // 4) * torch.sin(x @ wave + phase)
    return Problem(x[:n], y[:n], x[n:], y[n:], {})


def ours(problem: Problem) -> tuple[Score, str, Problem]:
    """Return the score, the actions chosen, and the problem with the fitted hyperparameters."""
    model = AwareModel(problem.x, problem.y)
    fit(model, progress=False)
    report = model.solve()
    actions = f"{report.neighbours} neighbours, {report.actions - report.neighbours} global"
    return problem.score(model), actions, replace(problem, hyperparameters=model.state_dict())


def global_only(problem: Problem) -> Score:
    return problem.score(problem.model(neighbours=0))


def neighbours_only(problem: Problem) -> Score:
    return problem.score(problem.model(max_iterations=0, neighbours=256))


def cpu_timed(job: Callable[[Problem], object], problem: Problem) -> tuple[object, float]:
    compiled.warm_up("product")
    start = time.process_time()
    return job(problem), time.process_time() - start


def run(job: Callable[[Problem], object], problem: Problem) -> tuple[object, list[str]]:
    """Return a job's result, and the cells for its time and memory. On a GPU the time is that on the clock."""
    (result, cpu), seconds, peak = measure(partial(cpu_timed, job, problem), problem.x.device)
    return result, [duration(cpu if problem.x.is_cpu else seconds), f"{peak:.2f} GB"]


def rows(problem: Problem, methods: list[str]) -> Iterator[list[str]]:
    if "ours" in methods:
        (score, actions, fitted), cost = run(ours, problem)
        yield [f"`fit`, then {actions}", *score.cells(), *cost]
        for name, job in {"global": global_only, "neighbours": neighbours_only}.items():
            if name in methods:
                score, cost = run(job, fitted)
                yield [f"{name} only, after the same fit; prediction alone", *score.cells(), *cost]
    for name, (peer, package) in PEERS.items():
        if name in methods and find_spec(package):
            score, cost = run(peer, problem)
            yield [name, *score.cells(), *cost]
        elif name in methods:
            yield [f"{name}: {package} is not installed"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="*", default=["parkinsons", "bike", "protein", "smooth"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--points", nargs="*", type=int, default=[10**5, 10**6], help="of the rough surface")
    options = parse_options(parser, "float32")
    header = ["method", *SCORES, "time", "peak memory"]
    for name in options.data:
        problem = (smooth() if name == "smooth" else load(name)).to(options.device, precision_for(name, options.dtype))
        print(f"{name}: {len(problem.x):,} training rows, {problem.x.dtype}\n")
        print_table(header, rows(problem, options.methods))
    for n in options.points:
        print(f"rough surface: {n:,} training rows\n")
        print_table(header, rows(rough(n).to(options.device, options.dtype), ["ours"]))


if __name__ == "__main__":
    main()
