"""Training and predicting on data whose kernel matrix does not fit in memory."""

import argparse
from collections.abc import Iterator
from functools import partial

import torch

from benchmarks.harness import duration, parse_options, print_table
from benchmarks.isolation import measure
from benchmarks.uci import aware, learned, svgp
from benchmarks.uci_data import SCORES, ExactModel, Problem, load


def synthetic(n: int, test_size: int = 10_000) -> Problem:
    """A smooth function of three inputs, with noise of standard deviation 0.1."""
    x = torch.rand(n + test_size, 3)
    y = torch.sin(6 * x).prod(-1) + torch.cos(4 * x[:, 0]) + 0.1 * torch.randn(len(x))
    model = ExactModel(x, y)
    model.covar_module.base_kernel.lengthscale = 1.0
    model.likelihood.noise = 0.01
    return Problem(x[:n], y[:n], x[n:], y[n:], model.state_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3, help="training steps on protein")
    parser.add_argument("--points", type=int, default=100_000, help="size of the synthetic data")
    options = parse_options(parser, "float32")
    protein, made_up = (p.to(options.device, options.dtype) for p in (load("protein"), synthetic(options.points)))
    runs = [
        (
            "protein",
            protein,
            f"`BlockSparse`, 512, {options.steps} ELBO steps",
            partial(learned, size=512, steps=options.steps),
        ),
        ("protein", protein, "default budget", aware),
        ("protein", protein, "SVGP, 512 points, trained", partial(svgp, size=512)),
        ("synthetic", made_up, "default budget", aware),
    ]

    def rows() -> Iterator[list[str]]:
        for name, problem, label, method in runs:
            score, seconds, peak = measure(partial(method, problem), options.device)
            matrix = len(problem.x) ** 2 * problem.x.element_size() / 1e9
            cost = [duration(seconds), f"{peak:.2f} GB", f"{matrix:.1f} GB"]
            yield [f"{name}, {len(problem.x):,} rows", label, *score.cells(), *cost]

    print_table(["data", "method", *SCORES, "time", "peak memory", "kernel matrix"], rows())


if __name__ == "__main__":
    main()
