"""Searching a barrier for kinks that point out of the safe set. `branches` says why they matter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from compaware_control.arrays import Array
from compaware_control.differences import VectorFunction, generic_direction

_CELLS = 8  # into which each round divides an interval
_FAINT = 1e-3  # a rise of the slope, as a share of the steepest on the segment, that is not worth following
_KINK = 0.02  # the least such rise, as a share of the slope there, that is reported
_REACH = 1e3  # how far from the origin a floor is sought


class Kink(NamedTuple):
    """A kink of one `row`, with the `state` at which it was found and the `values` of all rows there."""

    row: int
    state: Array
    values: Array


@np.errstate(all="ignore")
def find_kinks(
    slopes: Callable[[Array, Array], tuple[Array, Array]], starts: Array, ends: Array, rounds: int
) -> Iterator[Kink]:
    """Yield up to one kink on each of some segments, by closing in on where the slope rises most abruptly.

    In a shrinking interval the rise of a smooth function's slope fades, and that at a kink stays.

    Args:
        slopes: From `points × n` states and as many directions to `points × rows` values, and slopes along those.
        starts: `segments × n`.
        ends: `segments × n`.
        rounds: How many times to divide an interval by eight.
    """
    spans, steepest = ends - starts, np.empty(0)
    directions = spans / np.linalg.norm(spans, axis=1, keepdims=True)
    for round_ in range(rounds):
        states = starts[:, None] + np.linspace(0, 1, 1 + _CELLS)[:, None] * spans[:, None]
        found = slopes(states.reshape(-1, states.shape[2]), directions.repeat(1 + _CELLS, 0))
        values, slope = (part.reshape(*states.shape[:2], -1) for part in found)
        local = np.nan_to_num(abs(slope), posinf=0.0).max(1, keepdims=True)
        steepest = steepest if round_ else local
        rises = np.nan_to_num(np.diff(slope, axis=1), posinf=0.0, neginf=0.0)
        rises = np.minimum(rises, rises - np.median(rises, 1, keepdims=True))
        shares = np.nan_to_num(rises / steepest, posinf=0.0).reshape(len(starts), -1)
        (cell, row), best = np.divmod(shares.argmax(1), slope.shape[2]), shares.max(1)
        each = np.arange(len(starts))
        if round_ == rounds - 1:  # a slope that outgrows the segment's is that of a pole or of a jump
            for i in np.flatnonzero(
                (rises[each, cell, row] > _KINK * local[each, 0, row]) & (best > _FAINT) & (best < 4)
            ):
                yield Kink(int(row[i]), states[i, cell[i]], values[i, cell[i]])
        kept = best > _FAINT
        if not kept.any():
            return
        starts, spans = states[each, cell][kept], spans[kept] / _CELLS
        directions, steepest = directions[kept], steepest[kept]


class Floor(NamedTuple):
    """The kink at which one `value` is least, as `abs(q) - 1` is at 0: a `state` there, and the `slope` around it."""

    value: int
    state: Array
    slope: float


@np.errstate(all="ignore")
def find_floors(function: VectorFunction, states: Array) -> Iterator[Floor]:
    """Yield the values of a function that are least at a kink inside the safe set. No segment meets a cone's tip.

    Args:
        function: From one state to its values.
        states: `points × n`, the first of them small, at which affine values show as such.
    """
    table = np.array([function(state) for state in states])
    middles = np.array([function(state) for state in (states + states[::-1]) / 2])
    convex = ((table + table[::-1]) / 2 - middles > 1e-9 * (abs(table) + abs(table[::-1]))).any(0)  # beyond rounding
    for value in np.flatnonzero(convex):
        least = minimize(
            lambda state, i=value: function(state)[i],
            states[0],
            bounds=[(-_REACH, _REACH)] * states.shape[1],
            options={"maxiter": 50, "ftol": 1e-12},
        )
        shift = 1e-3 * generic_direction(len(least.x))  # far beyond the error of that search
        near, far = (
            [function(least.x + sign * size * shift)[value] - least.fun for sign in (1, -1)] for size in (1, 2)
        )
        if least.fun < 0 < min(near) and sum(far) < 3 * sum(
            near
        ):  # twice as far, a cone is twice as high, and a bowl four times
            ahead = least.x + shift
            slope = np.array(
                [function(ahead + 1e-6 * axis)[value] - function(ahead)[value] for axis in np.eye(len(shift))]
            )
            yield Floor(int(value), least.x, float(abs(slope).sum() / 1e-6))
