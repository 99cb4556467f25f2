"""Comparing autograd's derivatives with finite differences, since a part that it cannot see counts as constant.

Each state is screened by the trapezoid rule over one short step, which costs one more row of the batch. A jump or
noise fails that too, so only a closer look, with steps both ways and of several lengths, can call a slope wrong.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.certificates.context import Context
from compaware_control.certificates.high_order import Level
from compaware_control.differences import generic_direction

Levels = Callable[[Tensor, Context | None], list[Level]]
Pair = tuple[Array, Array]

_MOST_STATES = 64  # of a batch, evenly spread, so that a large one costs little more than it would unchecked
_MULTIPLES = np.array([0.0, 1.0, -1.0, 8.0, -8.0])  # of the step. Noise and jumps show as a gap between the two lengths
_RETRIES = (1.0, 1.7, 2.9)  # of the step, in no simple ratio: noise would have to mislead at all three


def short_step(epsilon: float) -> float:
    """Return the shorter step. The best for a central difference, ε^⅓, lies between it and the longer."""
    return epsilon ** (1 / 3) / 4


def checked_levels(levels: Levels, states: Tensor, context: Context | None) -> tuple[list[Level], int | None]:
    """Return the levels at `points × n` states, and the index of the first whose derivatives are wrong, if any is."""
    (count, n), epsilon = states.shape, torch.finfo(states.dtype).eps
    if not count:
        return levels(states, context), None
    step = short_step(epsilon)
    chosen, direction = slice(0, count, -(-count // _MOST_STATES)), generic_direction(n + 1)
    both = torch.cat([states, states[chosen] + states.new_tensor(step * direction[:n])])
    chain = levels(both, context and _joined(context, chosen, step * direction[n]))
    kept = [Level(level.value[:count], level.gradient[:count], level.time_derivative[:count]) for level in chain]
    size = float(states.detach().abs().max()) + (0.0 if context is None else float(context.time.detach().abs().max()))
    if not any(_is_suspect(level, chosen, direction, context is not None, epsilon, size) for level in chain):
        return kept, None
    wrong, points = np.ones((1, 1), bool), torch.arange(count, device=states.device)[chosen]
    with torch.no_grad():
        for factor in _RETRIES:
            wrong = wrong & _compare(levels, states[points], context and context.take(points), factor * step)
            if not wrong.any():
                return kept, None
    return kept, int(wrong.any(1).argmax())


def _joined(context: Context, chosen: slice, elapsed: float) -> Context:
    """Return a context followed by that of some of its points a little later."""
    some = Context(*(part[chosen] for part in vars(context).values()))
    later = some.after(torch.full_like(some.time, elapsed))
    return Context(*map(torch.cat, zip(vars(context).values(), vars(later).values(), strict=True)))


@np.errstate(all="ignore")
def fails_screening(values: Pair, slopes: Pair, steepness: Array, epsilon: float, size: float) -> bool:
    """Return whether any function's rise over one `short_step` is at odds with its slopes at both ends.

    Args:
        values: Those of some functions, before and after the step.
        slopes: Likewise, along the step.
        steepness: The 1-norm of each gradient.
        epsilon: The precision that they were computed in.
        size: The largest entry of the state, which sets its rounding.
    """
    step = short_step(epsilon)
    error, rounding = (values[1] - values[0]) / step - (slopes[0] + slopes[1]) / 2, 16 * epsilon / step
    allowed = abs(slopes[1] - slopes[0]) + (epsilon**0.25 + rounding * size) * steepness + rounding * abs(values[0])
    return bool((abs(error) > allowed).any())


def _is_suspect(level: Level, chosen: slice, direction: Array, timed: bool, epsilon: float, size: float) -> bool:
    values, gradient, shifted = as_array(level.value), as_array(level.gradient), slice(chosen.stop, None)
    with np.errstate(all="ignore"):
        slopes = gradient @ direction[:-1] + (direction[-1] * as_array(level.time_derivative) if timed else 0.0)
    pairs = (values[chosen], values[shifted]), (slopes[chosen], slopes[shifted])
    return fails_screening(*pairs, abs(gradient[chosen]).sum(-1), epsilon, size)


@np.errstate(all="ignore")
def _compare(levels: Levels, states: Tensor, context: Context | None, step: float) -> np.ndarray:
    """Return `levels × checks` flags of wrong slopes."""
    (count, n), epsilon = states.shape, torch.finfo(states.dtype).eps
    points, direction = torch.arange(count, device=states.device).repeat(len(_MULTIPLES)), generic_direction(n + 1)
    shifts = states.new_tensor(step * _MULTIPLES.repeat(count)[:, None] * direction)
    chain = levels(states[points] + shifts[:, :n], context and context.take(points).after(shifts[:, n]))

    # A time on a large clock rounds as a large state does.
    sizes = abs(np.c_[as_array(states), np.zeros(count) if context is None else as_array(context.time)][:, None])
    wrong = []
    for level in chain:
        values = as_array(level.value).reshape(len(_MULTIPLES), count, -1)
        parts = (level.gradient[:count], level.time_derivative[:count])
        slopes = np.dstack([as_array(part).reshape(*values.shape[1:], -1) for part in parts])
        rounding = 16 * epsilon * (abs(values[0]) + (abs(slopes) * sizes).sum(-1))
        tolerance = epsilon**0.25 * abs(slopes).sum(-1) + rounding / step
        wrong.append(_differs(slopes @ direction, (values[1:] - values[0]) / step, tolerance))
    return np.array(wrong).reshape(len(chain), -1)


def _differs(slope: Array, rises: Array, tolerance: Array) -> np.ndarray:
    short, long = (rises[0] - rises[1]) / 2, (rises[2] - rises[3]) / 16
    bend = abs(rises[2] + rises[3]) / 8  # at a kink, any slope between those of its sides is right
    return abs(slope - long) > 4 * abs(short - long) + bend + tolerance
