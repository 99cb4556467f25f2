"""The delay between a logged input and its effect.

A polynomial model that is affine in the input is fitted to the slopes, with the inputs moved later by each of some
delays. It is also fitted to the changes from one sample to the next, in which a slow input cannot stand in for a part
of the dynamics that the polynomial lacks. The delay is the one with the least errors in both.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from compaware_control.identification.regression import (
    affine_features,
    is_excited,
    spread_out,
    unexplained,
    unexplained_elsewhere,
    varies,
)

_CANDIDATES = (*range(11), 12, 16, 20, 26, 32, 40, 50, 64)  # in intervals; the best is then refined
_SAMPLES = 1000  # each fit then takes some 10 ms
_LONGEST = 0.1  # the largest share of a log that a delay may be
_CLEAR = 0.22  # a change in the cost, of a fifth in a squared error. Real logs without a delay gained at most 0.1,
_ECHO = 1.4  # and 0.5 beyond a rise in the cost, by the echo of a periodic motion. There a delay must halve the errors


def delayed(times: np.ndarray, inputs: np.ndarray, delay: float) -> np.ndarray:
    """Return the mean input in force from each of the `rows` times to the next, if each acts `delay` seconds late.

    The first input stands in for those before the log began, and the last row is left as it is.
    """
    if not delay:
        return inputs
    lengths, changes = np.diff(times)[:, None], inputs[:-1] - inputs[0]
    integrals = np.vstack([0 * inputs[0], (lengths * changes).cumsum(0)])
    moved = np.column_stack([np.interp(times - delay, times, column) for column in integrals.T])
    return np.vstack([inputs[0] + np.diff(moved, axis=0) / lengths, inputs[-1]])


def find_delay(
    states: np.ndarray, slopes: np.ndarray, inputs_at: Callable[[float], np.ndarray], interval: float, duration: float
) -> float:
    """Return the delay in s, or 0 if the log shows none clearly.

    Args:
        states: `count × n`, in the order of the log.
        slopes: `count × n`.
        inputs_at: From a delay to the `count × m` inputs that were then in force.
        interval: The usual time between rows, in s.
        duration: That of the log.
    """
    rows, slopes = spread_out(len(states) - 1, _SAMPLES), slopes[:, varies(slopes)]
    inputs = inputs_at(0.0)[rows]
    # Under pure feedback an earlier input is only another function of the state.
    if not slopes.size or not any(is_excited(states[rows], inputs, column) for column in range(inputs.shape[1])):
        return 0.0
    pairs, rounding = np.r_[rows, rows + 1], 1e-6 * slopes.std(0)

    @cache
    def cost(delay: float) -> float:
        """Return the summed logarithms of the squared errors, sized by their mean, which a glitch moves little."""
        first, second = np.split(affine_features(states[pairs], inputs_at(delay)[pairs]), 2)
        misses = (
            unexplained(first, slopes[rows]),
            unexplained_elsewhere(second - first, slopes[rows + 1] - slopes[rows]),
        )
        return 2 * float(np.log(np.abs(misses).mean(1) + rounding).sum())

    delays = [interval * each for each in _CANDIDATES if interval * each <= _LONGEST * duration]
    costs = np.array([cost(each) for each in delays])
    beyond_a_rise = np.maximum.accumulate(costs > np.minimum.accumulate(costs) + _CLEAR)
    best = int(np.argmin(costs + _ECHO * beyond_a_rise))
    bracket = delays[max(best - 1, 0)], delays[min(best + 1, len(delays) - 1)]
    refined = minimize_scalar(cost, bounds=bracket, method="bounded", options={"xatol": interval / 50}).x
    delay = min(delays[best], float(refined), key=cost)
    # A quarter of an interval is what the truncation of a difference quotient can pass for.
    return delay if delay > interval / 4 and cost(delay) < cost(0.0) - _CLEAR else 0.0
