"""Finding a ring: a guess from samples, then branch and bound, which splits only the cells that are undecided.

The cells wait on a stack and the deepest are checked first, so memory is the batch times the depth, however many cells
are visited. A state at which the bound fails cuts the ring, and a cell that cannot be settled is cut out of it whole.
What remains when the stack is empty touches only settled cells.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from compaware_control.regions.checker import CellChecker, CellResults
from compaware_control.regions.domain import CubeCells
from compaware_control.regions.region import Limit
from compaware_control.regions.ring import Ring

_FIRST_DEPTH = 8  # 256 cells, since coarser ones are seldom decided
_BATCH = 2**14  # cells: eight full chunks for an executor to share out
_SMALL_BATCH = 64  # fewer cells than this cost no less, so they skip ahead
_DEEPEST_INNER = 1e-4  # of the outer level: a ring is not followed further inwards unless that is asked for


@dataclass(frozen=True)
class Settings:
    """The limits of a search; `Verifier` describes them."""

    inner_level: float | None
    max_level: float
    tolerance: float
    resolution: float
    max_evaluations: int

    def __post_init__(self) -> None:
        if not 0 < (self.max_level / 2 if self.inner_level is None else self.inner_level) <= self.max_level:
            raise ValueError(
                f"Levels must have 0 < inner_level ≤ max_level; got {self.inner_level} and {self.max_level}."
            )
        if not (0 < self.tolerance < 1 and 1e-12 <= self.resolution < 1 and self.max_evaluations > 0):
            raise ValueError(
                "tolerance must lie in (0, 1), resolution in [1e-12, 1), and max_evaluations above 0; "
                f"got {self.tolerance}, {self.resolution} and {self.max_evaluations}."
            )


def sampled_ring(checker: CellChecker, settings: Settings, bottom: np.ndarray, count: int) -> tuple[Ring, int]:
    """Return the ring in which no sampled state fails, and how many were evaluated.

    Args:
        checker: Tests the states.
        settings: The levels and the tolerance.
        bottom: `n`, the state with the least V, near which half of the samples lie.
        count: How many states to draw. Those outside the ring are not evaluated.
    """
    edge, states = checker.domain.sample(count, bottom)
    anchored = settings.inner_level is not None
    ring = Ring(settings.inner_level or float(checker.levels(bottom[None])[0]), settings.max_level, anchored)
    ring = ring.below_edge(checker.levels(edge), edge, settings.tolerance)
    levels = checker.levels(states)
    order = np.flatnonzero(ring.touches(levels, levels))
    order = order[levels[order].argsort()]
    if not len(order):
        return ring, 0
    states, levels = states[order], levels[order]
    failed = np.flatnonzero(checker.fails(states))
    if not anchored and len(failed):  # start from the longest run of good samples, which chance does not produce
        longest = np.diff(failed, prepend=-1, append=len(states)).argmax()
        floor = levels[failed[longest - 1]] * (1 + settings.tolerance) if longest else ring.inner
        ring = replace(ring, inner=float(floor))
    ring = replace(ring, anchored=True).around_failures(levels[failed], states[failed], settings.tolerance)
    inner = ring.inner if anchored else max(ring.inner, _DEEPEST_INNER * ring.outer)
    return replace(ring, inner=inner, anchored=anchored), len(states)


def proved_ring(
    checker: CellChecker, settings: Settings, ring: Ring, executor: Executor | None, advance: Callable[[float], object]
) -> tuple[Ring, int]:
    """Return the part of a ring that holds in every cell, and how many cells were evaluated.

    Args:
        checker: Tests the cells.
        settings: The limits of the search.
        ring: The levels to start from.
        executor: Where to check cells. None checks them in this thread.
        advance: Called after each batch, with the share of the domain's volume that it has settled.
    """
    dim = len(checker.domain.lower)
    deepest = dim * math.ceil(-math.log2(settings.resolution))
    stack, evaluations = CubeCells.grid(dim, min(_FIRST_DEPTH, deepest)), 0
    while len(stack) and not ring.is_empty:
        stack, batch = stack[:-_BATCH], stack[-_BATCH:]
        while len(batch) < _SMALL_BATCH and batch.depths.max() < deepest:
            batch = batch.split()
        settled = batch.volume
        for results in checker.check_all(batch, ring, executor):
            evaluations += results.evaluations
            ring = _cut(checker, ring, results, settings.tolerance)
            spent = evaluations >= settings.max_evaluations
            final = (results.undecided.depths >= deepest) | spent
            limit: Limit = "max_evaluations" if spent else "resolution"
            given_up = checker.domain.states(results.undecided.centres[final])
            ring = ring.without(results.lows[final], results.highs[final], given_up, limit)
            halves = results.undecided[~final & ring.touches(results.lows, results.highs)].split()
            stack, settled = stack + halves, settled - halves.volume
        advance(settled)
    return ring, evaluations


def _cut(checker: CellChecker, ring: Ring, results: CellResults, tolerance: float) -> Ring:
    """Return the ring less what the failed states and the edge of the domain rule out."""
    on_edge, points = results.undecided.edge_points()
    edge = checker.domain.states(points[on_edge])
    ring = ring.below_edge(checker.levels(edge), edge, tolerance)
    return ring.around_failures(checker.levels(results.failures), results.failures, tolerance)
