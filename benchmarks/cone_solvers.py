"""One cone problem of the size flown (3 inputs, 3 cones, 6 faces), on our solver, Clarabel and cvxpylayers."""

import argparse
from collections.abc import Callable, Iterator

import clarabel
import numpy as np
import torch
from scipy.sparse import csc_matrix

from benchmarks.harness import duration, in_turns, median_time, parse_options, print_table
from compaware_control import ConeConstraint, ConeProblem, InputSet, solve, solve_differentiably
from compaware_control.cone import ConeSolver

PENALTY, FACES, BOUND = 100.0, np.vstack([np.eye(3), -np.eye(3)]), np.full(6, 2.0)


def reused_clarabel(affine: np.ndarray, cones: np.ndarray) -> Callable[[], np.ndarray]:
    """Return Clarabel's solve alone, already set up, over the input, the slack and the lengths of the cones."""
    rows = np.zeros((22, 8))  # each is non-negative, or in a cone, at [1; u; slack; lengths]
    rows[0] = [*-affine, 1, -1, -1, -1]
    rows[1:7, 0], rows[1:7, 1:4] = BOUND, -FACES
    for index, cone in enumerate(cones):
        rows[7 + 5 * index, 5 + index], rows[8 + 5 * index : 12 + 5 * index, :4] = 1, cone
    settings, cost = clarabel.DefaultSettings(), csc_matrix(np.diag([1, 1, 1, PENALTY, 0, 0, 0]))
    settings.verbose = False
    kinds = [clarabel.NonnegativeConeT(7), *[clarabel.SecondOrderConeT(5)] * 3]
    solver = clarabel.DefaultSolver(cost, np.zeros(7), csc_matrix(-rows[:, 1:]), rows[:, 0], kinds, settings)
    return lambda: np.array(solver.solve().x[:3])


def rows(device: torch.device, dtype: torch.dtype) -> Iterator[list[object]]:
    random = np.random.default_rng(0)  # the constraint binds, so that no solver can skip it
    affine, cones = 1 + 0.2 * random.normal(size=(1, 4)), 0.05 * random.normal(size=(1, 3, 4, 4))
    tensors = [torch.tensor(part[0], device=device, dtype=dtype, requires_grad=True) for part in (affine, cones)]
    problem = ConeProblem([ConeConstraint(*tensors, PENALTY)], limits=InputSet.polytope(FACES, BOUND))
    solver, options = ConeSolver(3), {"reference": np.zeros(3), "penalties": [PENALTY], "limits": (FACES, BOUND)}
    jobs = {
        "`ConeSolver`, with its checks and recheck": lambda: solver(affine, cones, **options).input,
        "Clarabel, reused, the solve alone": reused_clarabel(affine[0], cones[0]),
        "`solve`, on tensors": lambda: solve(problem).input.numpy(force=True),
        "`solve_differentiably`, forward": lambda: solve_differentiably(problem).input.numpy(force=True),
    }
    seconds = in_turns([lambda job=job: median_time(job, device, 20) for job in jobs.values()], 7)
    expected = solver(affine, cones, **options).input
    for (name, job), each in zip(jobs.items(), seconds, strict=True):
        yield [name, duration(each), f"{each / seconds[0]:.1f}", f"{np.abs(job() - expected).max():.0e}"]


def main() -> None:
    options = parse_options(argparse.ArgumentParser(description=__doc__))
    print_table(["solver", "time", "ratio", "largest difference in u"], rows(options.device, options.dtype))


if __name__ == "__main__":
    main()
