"""What a region of attraction costs: adaptive cells against a uniform grid, and a system with four states.

The grid's evaluations are counted and not run, and it gets every advantage: the same per-cell bounds, only the cells
inside the adaptive ring, and the coarsest spacing that can certify that ring to within the tolerance.
"""

import argparse
import functools
import operator
import time
from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.harness import duration, parse_options, print_table
from benchmarks.random_systems import coupled_pendulums, random_case
from compaware_control import LearnedDynamics, Region, Verifier
from compaware_control.regions.domain import CubeCells
from compaware_control.regions.ring import Ring
from compaware_studies import pendulum


def uniform_grid(verifier: Verifier, dynamics: LearnedDynamics, region: Region) -> int:
    """Return how many cells the ring holds, at the first depth where none is undecided."""
    checker, n = verifier.checker(dynamics), dynamics.nominal.state_dim
    ring = Ring(region.inner_level, region.outer_level * (1 - verifier.settings.tolerance), anchored=True)
    cells, depth = CubeCells.grid(n, 0), -1
    while len(cells):
        undecided = (results.undecided for results in checker.check_all(cells, ring, None))
        cells, depth = functools.reduce(operator.add, undecided).split(), depth + 1
    levels = checker.levels(checker.domain.states(np.random.default_rng(0).random((10**6, n))))
    return round(ring.touches(levels, levels).mean() * 2**depth)


def explored_pendulum(device: torch.device, dtype: torch.dtype) -> tuple[Verifier, LearnedDynamics]:
    *_, last = pendulum.exploration(seed=0)
    dynamics = last.dynamics.to(device, dtype)
    return pendulum.verifier_of(dynamics.nominal, inner_level=pendulum.SAFE_LEVEL), dynamics


def row(name: str, verifier: Verifier, dynamics: LearnedDynamics) -> list[object]:
    start = time.perf_counter()
    region = verifier.certify(dynamics)
    seconds, grid = time.perf_counter() - start, uniform_grid(verifier, dynamics, region)
    result = f"{region.inner_level:.3g} to {region.outer_level:.3g}", "proof" if region.is_proof else "estimate"
    return [
        name,
        *result,
        duration(seconds),
        f"{region.evaluations:,}",
        f"{grid:,}",
        f"{grid / region.evaluations:,.0f} ×",
    ]


def rows(device: torch.device, dtype: torch.dtype) -> Iterator[list[object]]:
    yield row("pendulum, 100 samples", *explored_pendulum(device, dtype))
    for name, case, tolerance in (
        ("random, 2 states, 60 samples", random_case(1, device, dtype), 0.005),
        ("coupled pendulums, 4 states, 200 samples", coupled_pendulums(device, dtype), 0.05),
    ):
        loop = case.loop
        inner_level = 0.1 * float(torch.linalg.eigvalsh(loop.cost)[0])
        verifier = Verifier(
            case.prior.nominal, loop.lyapunov, loop.policy, loop.domain, inner_level=inner_level, tolerance=tolerance
        )
        yield row(name, verifier, case.prior.condition(case.samples, max_iterations=len(case.samples)))


def main() -> None:
    options = parse_options(argparse.ArgumentParser(description=__doc__))
    header = ["system", "levels", "result", "time", "GP evaluations", "on a uniform grid", "ratio"]
    print_table(header, rows(options.device, options.dtype))


if __name__ == "__main__":
    main()
