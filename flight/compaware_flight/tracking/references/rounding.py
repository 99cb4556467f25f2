"""How precise the numbers of a table are, judged from their digits and from their scatter."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from compaware_flight.state import Array

_FEWEST_ROWS = 12  # to tell rounding from shape
_LONGEST_STEP = 0.2  # s. At longer steps, a millimetre of rounding gives a cubic spline under 0.5 m/s³ of jerk.
_COARSEST_TIME = 0.1  # s; rounder times are meant as they stand
_EVEN = 1e-6  # s by which even steps may differ, as those of Unix times do in float64

_ORDER, _ROWS = 8, 101
"""Noise is read from eighth differences, which hold 10⁻⁴ of a path with ten rows to a period. The median of 101 of them
is good to a fifth, and ignores a corner."""


def is_dense(times: Array) -> bool:
    """Return whether rows at these `n` times, in s, are samples of a path and not waypoints to be joined."""
    return len(times) >= _FEWEST_ROWS and float(np.median(np.diff(times))) <= _LONGEST_STEP + _EVEN


def unrounded(times: Array, positions: Array) -> Array:
    """Return an even grid in place of `n` times in s, if they are one but for their rounding.

    At 30 Hz with two decimals the rounding is 3 ms, which at 2 m/s is far more than that of the `n × 3` positions. A
    dropped or repeated row can look the same, so the grid is taken only if the positions bear it out.
    """
    if not is_dense(times) or np.ptp(steps := np.diff(times)) < _EVEN:
        return times
    rows, since = np.arange(len(times), dtype=float), times - times[0]
    grid = np.polyval(np.polyfit(rows, since, 1), rows)
    # A fitted line is itself a little off, so the bound is over half a digit.
    if np.abs(grid - since).max() > 0.75 * _last_digit(since, _COARSEST_TIME):
        return times
    if steps.min() > 0:
        given, even = (np.sum([_scatter(at, axis) ** 2 for axis in positions.T]) for at in (since, grid))
        is_better = even < given
    else:
        is_better = steps.min() == 0 and np.diff(positions, axis=0)[steps == 0].any(axis=1).sum() >= _FEWEST_ROWS
    return times[0] + grid - grid[0] if is_better else times


def precision(times: Array, values: Array, coarsest: float) -> Array:
    """Return how far each value of a column may be from the truth: half its last digit, or 4σ of its noise.

    Args:
        times: `n`, increasing from 0, in s.
        values: `n`, with NaN where there is none.
        coarsest: The largest last digit. Rounder numbers are taken to be meant as they stand.
    """
    from scipy import ndimage  # Slow to import, and most flights have no table.

    if (known := np.isfinite(values)).sum() <= _ORDER:
        return np.full(len(times), coarsest)
    at, values = times[known], values[known]
    digit, scatter = _last_digit(values, coarsest), _scatter(at, values)
    noise = ndimage.median_filter(scatter, _ROWS, mode="mirror") / 0.6745  # σ, from the median of |N(0, σ²)|
    # Rounding alone has a σ of 0.29 digits. One that the digits hide, as in a table that was rotated afterwards, shows
    # in a slow stretch only as a few stairs, which the median misses. Those count up to a tenth of the coarsest digit.
    stairs = np.minimum(2 * ndimage.maximum_filter1d(scatter, _ROWS), 0.055 * coarsest)
    bound = np.maximum(np.where(noise > 0.45 * digit, 4 * noise, 0.55 * digit), stairs)
    # Times that are on no grid may be rounded too, which shows where the values change fast.
    steps, usual = np.diff(times), np.median(np.diff(times))
    if np.abs(steps - usual * np.round(steps / usual)).max() > _EVEN:
        rate = np.abs(ndimage.uniform_filter1d(np.gradient(values, at), _FEWEST_ROWS))
        bound += np.minimum(0.55 * _last_digit(times, _COARSEST_TIME) * rate, 4 * noise)
    return np.interp(times, at, bound)


def _last_digit(values: Array, coarsest: float) -> float:
    """Return the largest of five powers of ten, from `coarsest` down, of which all values are multiples, or else 0."""
    for digit in coarsest * 0.1 ** np.arange(5):
        if np.abs(values / digit - np.round(values / digit)).max() < 1e-3:
            return float(digit)
    return 0.0


def _scatter(times: Array, values: Array) -> Array:
    """Return the size of the divided difference around each of `n` rows, scaled so that white noise keeps its σ."""
    at, around = sliding_window_view(times, _ORDER + 1), sliding_window_view(values, _ORDER + 1)
    weights = np.column_stack([1 / np.delete(at[:, [i]] - at, i, axis=1).prod(axis=1) for i in range(_ORDER + 1)])
    scatter = (weights * (around - around[:, :1])).sum(axis=1) / np.linalg.norm(weights, axis=1)
    return np.pad(np.abs(scatter), _ORDER // 2, mode="symmetric")
