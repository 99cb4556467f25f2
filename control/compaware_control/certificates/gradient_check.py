"""Comparing autograd's derivatives with finite differences, since a part that it cannot see counts as constant."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.certificates.context import Context
from compaware_control.certificates.high_order import Level
from compaware_control.differences import generic_direction

Levels = Callable[[Tensor, Context | None], list[Level]]

_MOST_STATES = 64  # of a batch, evenly spread, so that a large one costs little more than it would unchecked
_MULTIPLES = np.array([1.0, -1.0, 8.0, -8.0])  # of the step. Noise and jumps show as a gap between the two lengths
_RETRIES = (1.7, 2.9)  # other steps, at which noise would have to mislead again


def checked_levels(levels: Levels, states: Tensor, context: Context | None) -> tuple[list[Level], int | None]:
    """Return the levels at `points × n` states, and the index of the first whose derivatives are wrong, if any is."""
    if not len(states):
        return levels(states, context), None
    step = (
        torch.finfo(states.dtype).eps ** (1 / 3) / 4
    )  # the best for a central difference lies between the two lengths
    chain, wrong = _compare(levels, states, context, step)
    for factor in _RETRIES:
        if wrong.any():
            wrong &= _compare(levels, states, context, factor * step)[1]
    return chain, int(wrong.any(1).argmax()) if wrong.any() else None


@np.errstate(all="ignore")
def _compare(levels: Levels, states: Tensor, context: Context | None, step: float) -> tuple[list[Level], np.ndarray]:
    """Return the levels, and `levels × checks` flags of wrong slopes. The shifted states join the same batch."""
    (count, n), epsilon = states.shape, torch.finfo(states.dtype).eps
    chosen = np.arange(0, count, -(-count // _MOST_STATES))
    points = torch.tensor(np.concatenate([np.arange(count), *[chosen] * len(_MULTIPLES)]), device=states.device)
    lengths, direction = (
        step * np.concatenate([np.zeros(count), _MULTIPLES.repeat(len(chosen))]),
        generic_direction(n + 1),
    )
    shifts = states.new_tensor(lengths[:, None] * direction)
    chain = levels(states[points] + shifts[:, :n], context and context.take(points).after(shifts[:, n]))

    # A time on a large clock rounds as a large state does.
    sizes = abs(np.c_[as_array(states), np.zeros(count) if context is None else as_array(context.time)][chosen, None])
    wrong = []
    for level in chain:
        values = as_array(level.value).reshape(len(points), -1)
        slopes = np.dstack(
            [as_array(part).reshape(*values.shape, -1) for part in (level.gradient, level.time_derivative)]
        )[chosen]
        rounding = 16 * epsilon * (abs(values[chosen]) + (abs(slopes) * sizes).sum(-1))
        rises = values[count:].reshape(len(_MULTIPLES), len(chosen), -1) - values[chosen]
        wrong.append(_differs(slopes @ direction, rises / step, epsilon**0.25 * abs(slopes).sum(-1) + rounding / step))
    kept = [Level(level.value[:count], level.gradient[:count], level.time_derivative[:count]) for level in chain]
    return kept, np.array(wrong).reshape(len(chain), -1)


def _differs(slope: Array, rises: Array, tolerance: Array) -> np.ndarray:
    short, long = (rises[0] - rises[1]) / 2, (rises[2] - rises[3]) / 16
    bend = abs(rises[2] + rises[3]) / 8  # at a kink, any slope between those of its sides is right
    return abs(slope - long) > 4 * abs(short - long) + bend + tolerance
