"""Searching a barrier for kinks that point out of the safe set. `branches` says why they matter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from compaware_control.arrays import Array
from compaware_control.differences import VectorFunction, central, generic_direction

_CELLS = 8  # into which each round divides an interval
_FAINT = 1e-3  # a rise of the slope, as a share of the steepest on the segment, that is not worth following
_KINK = 0.02  # the least such rise, as a share of the slope there, that is reported
_POLE = 4  # a kink's rise is at most twice the steepest slope. One of twice that is a pole's, or a jump's
_AROUND = 1e-3  # how far from a floor its shape is judged: far beyond the error of the search for it
_REACH = 1e3  # how far from the origin a floor is sought


class Kink(NamedTuple):
    """A kink of one `row`, at a `state` where all rows have these `values`, to within an `error`."""

    row: int
    state: Array
    values: Array
    error: float


def other_ends(starts: Array) -> Array:
    """Return where the segments from `segments × n` states end: across the origin, but not in line with it."""
    return -np.roll(starts, 1, 0)


@np.errstate(all="ignore")
def find_kinks(slopes: Callable[[Array, Array], tuple[Array, Array]], starts: Array, rounds: int) -> Iterator[Kink]:
    """Yield up to one kink on each of some segments, by closing in on where the slope rises most abruptly.

    In a shrinking interval the rise of a smooth function's slope fades, and that at a kink stays.

    Args:
        slopes: From `points × n` states and as many directions to `points × rows` values, and slopes along those.
        starts: `segments × n`.
        rounds: How many times to divide an interval by eight.
    """
    spans, steepest = other_ends(starts) - starts, np.empty(0)
    directions = spans / np.linalg.norm(spans, axis=1, keepdims=True)
    for round_ in range(rounds):
        states = starts[:, None] + np.linspace(0, 1, 1 + _CELLS)[:, None] * spans[:, None]
        sampled = slopes(states.reshape(-1, states.shape[2]), directions.repeat(1 + _CELLS, 0))
        values, slope = (part.reshape(*states.shape[:2], -1) for part in sampled)
        local = np.nan_to_num(abs(slope), posinf=0.0).max(1, keepdims=True)
        steepest = steepest if round_ else local
        rises = np.nan_to_num(np.diff(slope, axis=1), posinf=0.0, neginf=0.0)
        rises = np.minimum(rises, rises - np.median(rises, 1, keepdims=True))
        shares = np.nan_to_num(rises / steepest, posinf=0.0).reshape(len(starts), -1)
        (cell, row), best = np.divmod(shares.argmax(1), slope.shape[2]), shares.max(1)
        each = np.arange(len(starts))
        if round_ == rounds - 1:
            found = (rises[each, cell, row] > _KINK * local[each, 0, row]) & (best > _FAINT) & (best < _POLE)
            for i in np.flatnonzero(found):
                error = local[i].max() * np.linalg.norm(spans[i]) / _CELLS
                yield Kink(int(row[i]), states[i, cell[i]], values[i, cell[i]], float(error))
        kept = best > _FAINT
        if not kept.any():
            return
        starts, spans = states[each, cell][kept], spans[kept] / _CELLS
        directions, steepest = directions[kept], steepest[kept]


class Floor(NamedTuple):
    """The kink at which one `value` is least, as `abs(q) - 1` is at 0: its `state`, `depth` and `slope`."""

    value: int
    state: Array
    depth: float
    slope: float

    def is_in_place(self, function: VectorFunction) -> bool:
        """Return whether the value is still least at this state."""
        shift = _AROUND * generic_direction(len(self.state))
        behind, here, ahead = (function(self.state + sign * shift)[self.value] for sign in (-1, 0, 1))
        return bool(behind > here < ahead)


@np.errstate(all="ignore")
def find_floors(function: VectorFunction, states: Array) -> list[Floor]:
    """Return the values of a function that are least at a kink inside the safe set. No segment meets a cone's tip.

    Floors share one state where they can, as those of several joints do, so that one evaluation reads all their depths.

    Args:
        function: From one state to its values.
        states: `points × n`, the first of them small, at which affine values show as such.
    """
    ends = other_ends(states)
    first, last, middle = (np.array([function(each) for each in part]) for part in (states, ends, (states + ends) / 2))
    convex = ((first + last) / 2 - middle > 1e-9 * (abs(first) + abs(last))).any(0)  # beyond rounding
    floors: list[Floor] = []
    for value in np.flatnonzero(convex).tolist():
        if (floor := _floor(function, value, floors[-1].state if floors else states[0])) is not None:
            floors.append(floor)
    for index, floor in enumerate(floors):
        if function(floors[-1].state)[floor.value] == floor.depth:
            floors[index] = floor._replace(state=floors[-1].state)
    return floors


def _floor(function: VectorFunction, value: int, start: Array) -> Floor | None:
    def height(state: Array) -> float:
        return function(state)[value]

    bounds = [(-_REACH, _REACH)] * len(start)
    state = minimize(height, start, bounds=bounds, options={"maxiter": 50, "ftol": 1e-12}).x
    depth, shift = height(state), _AROUND * generic_direction(len(state))
    near, far = ([height(state + sign * size * shift) - depth for sign in (1, -1)] for size in (1, 2))
    # Twice as far out, a cone is twice as high, and a bowl four times.
    if not (depth < 0 < min(near) and sum(far) < 3 * sum(near)):
        return None
    slopes = central(function, state + shift, range(len(state)), _AROUND**2)[value]
    return Floor(value, state, depth, float(abs(slopes).sum()))
