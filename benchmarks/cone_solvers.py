"""One cone problem of the size flown (3 inputs, 3 cones, 6 faces), on Clarabel directly and through cvxpylayers."""

import argparse
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from benchmarks.harness import duration, median_time, parse_options, print_table
from compaware_control import ConeConstraint, ConeProblem, InputSet, solve, solve_differentiably
from compaware_control.cone.layer import cone_layer
from compaware_control.cone.program import DIFFERENTIABLE, standard_form
from compaware_control.prediction import homogeneous


def problem(count: int, device: torch.device, dtype: torch.dtype, *, tracked: bool = False) -> ConeProblem:
    """Return problems whose constraint is active, so that no solver can skip them."""
    random = torch.Generator().manual_seed(0)
    affine = 1 + 0.2 * torch.randn(count, 4, generator=random, dtype=torch.float64)
    cones = 0.05 * torch.randn(count, 3, 4, 4, generator=random, dtype=torch.float64)
    constraint = ConeConstraint(affine.to(device, dtype).requires_grad_(tracked), cones.to(device, dtype), 100.0)
    return ConeProblem([constraint], limits=InputSet.box([-2] * 3, [2] * 3))


def bare_layer(case: ConeProblem) -> Callable[[], Tensor]:
    """Return a call of the layer alone, on a program that is already built and scaled."""
    program = standard_form(case, DIFFERENTIABLE)
    layer, matrix, effort = cone_layer(program.layout), program.matrix.detach(), torch.from_numpy(program.effort)
    matrix.requires_grad_(program.matrix.requires_grad)
    return lambda: (program.chart @ homogeneous(layer(matrix, effort)[0]).unsqueeze(-1)).squeeze(-1)


def rows(count: int, device: torch.device, dtype: torch.dtype) -> Iterator[list[object]]:
    plain, tracked = problem(count, device, dtype), problem(count, device, dtype, tracked=True)
    jobs = {
        "`solve`: scale, Clarabel, recheck": lambda: solve(plain).input,
        "`solve_differentiably`, forward": lambda: solve_differentiably(tracked).input,
        "the cvxpylayers call alone, forward": bare_layer(tracked),
        "the same, with no gradient wanted": bare_layer(plain),
    }
    expected, repeats = solve(plain).input, max(5, 300 // count)
    seconds = {name: median_time(job, device, repeats) for name, job in jobs.items()}
    for name, job in jobs.items():
        difference = float((job().detach().to(expected) - expected).abs().max())
        yield [
            count,
            name,
            duration(seconds[name]),
            f"{seconds[name] / next(iter(seconds.values())):.1f}",
            f"{difference:.0e}",
        ]


def main() -> None:
    options = parse_options(argparse.ArgumentParser(description=__doc__))
    header = ["problems", "solver", "time", "ratio to `solve`", "largest difference in u"]
    print_table(header, (row for count in (1, 128) for row in rows(count, options.device, options.dtype)))


if __name__ == "__main__":
    main()
