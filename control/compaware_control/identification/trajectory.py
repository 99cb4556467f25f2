"""Derivatives from sampled states, with each input held until the next sample (a zero-order hold).

Over one interval the input is constant, so (x_{k+1} − x_k) / Δt is the mean of f(x) + g(x) u_k, and belongs with u_k
and the state halfway. A central difference or a filter on the states would instead mix two inputs, and bias g.

Against noise, neighbouring intervals are averaged with parabolic weights, and so are their states and inputs: the
modulating-function method. For a linear system that is exact at any length. Otherwise it errs by the curvature of f and
g times the variance of the state in the window, so the length is chosen to balance that against the noise.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from compaware_control.identification.delay import delayed, find_delay
from compaware_control.identification.regression import affine_features, spread_out, unexplained
from gpytorch_compaware.utils.checks import require_count

_LEAST_ROWS = 3
_WINDOWS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # about √2 apart, since the error is flat near its least
_LEAST_SAMPLES = 40  # that averaging must leave
_NOISE_TRIPLES = 3000  # of neighbouring intervals, from which the noise is estimated
_LEAST_KEPT = 0.7  # the share of intervals that averaging must use, and that gaps should leave
_SAMPLES_PER_BIAS = 100  # at this count, β σ of a typical fit is about twice the noise, and so covers a bias that large
_BIAS_WEIGHT = 1.5  # half a unit curvature, tripled because a bias does not average out over samples as noise does


class Slopes(NamedTuple):
    """Averages over windows of a log, each `count × ...`, with the `n` variances of the slopes' noise and the delay."""

    states: np.ndarray
    inputs: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray
    delay: float


@dataclass(frozen=True, eq=False)
class _Intervals:
    """The intervals of a log that are no gaps. Each begins at one of `rows`; `runs` numbers the stretches."""

    rows: np.ndarray
    lengths: np.ndarray
    states: np.ndarray
    inputs: np.ndarray
    slopes: np.ndarray
    runs: np.ndarray


@dataclass(frozen=True, eq=False)
class _Averages:
    """One row for each window. `gains` turn the variance of a state's noise into that of its slope."""

    states: np.ndarray
    inputs: np.ndarray
    slopes: np.ndarray
    gains: np.ndarray
    state_variances: np.ndarray


def differentiate(
    times: Any, states: Any, inputs: Any, max_gap: float | None, window: int | None, delay: float | None
) -> Slopes:
    """Do the work of `Samples.from_trajectory`, in float64."""
    times, states, inputs = _checked(times, states, inputs)
    if delay is not None and not 0 <= delay < times[-1] - times[0]:
        raise ValueError(f"delay must be from 0 to the length of the log, {times[-1] - times[0]:.3g} s; got {delay}.")
    if max_gap is not None and not max_gap > 0:
        raise ValueError(f"max_gap must be positive, got {max_gap}.")
    if window is not None:
        require_count(1, window=window)
    intervals = _intervals(times, states, inputs, max_gap)
    longest = int(np.bincount(intervals.runs).max(initial=0))
    if longest < (window or 1):
        raise ValueError(
            f"Too few samples: the longest stretch without a gap has {longest} intervals, fewer than {window or 1}. "
            "Raise max_gap, or lower window."
        )

    def later(delay: float) -> _Intervals:
        return replace(intervals, inputs=delayed(times, inputs, delay)[intervals.rows])

    noise = _noise_variances(intervals)
    chosen = window or _best_window(intervals, noise)
    if delay is None:
        found, delay = _averages(intervals, chosen), 0.0
        if len(found.states) >= _LEAST_SAMPLES:
            parts = found.states, found.slopes, lambda each: _averages(later(each), chosen).inputs
            delay = find_delay(*parts, float(np.median(intervals.lengths)), intervals.lengths.sum())
    if delay:  # inputs at the wrong time had passed for noise
        intervals = later(delay)
        noise = _noise_variances(intervals)
        chosen = window or _best_window(intervals, noise)
    found = _averages(intervals, chosen)
    return Slopes(found.states, found.inputs, found.slopes, noise * found.gains.mean(), float(delay))


def bias_allowance(states: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    """Return the `n` standard deviations of noise that keep a GP as unsure as its labels are biased.

    A difference quotient errs by about the square of the state's step, relative to its spread. That error is smooth in
    the state, so a GP would learn it and grow sure of it. The allowance rises with the root of the count, to undo the
    averaging. It is zero unless the samples follow one another along a trajectory.

    Args:
        states: `count × n`.
        derivatives: `count × n`.
    """
    steps, slopes = np.diff(states, axis=0), derivatives[1:] + derivatives[:-1]
    reach = np.quantile(np.abs(steps), 0.95, axis=0)  # longer steps are gaps, or lead to another run
    steps = steps.clip(-reach, reach)
    follows = (steps * slopes).sum(0) > 0.8 * np.linalg.norm(steps, axis=0) * np.linalg.norm(slopes, axis=0)
    travel, spread = (steps**2).mean(0), states.var(0)
    moving = follows & (travel < spread / 2)  # a state that is all noise steps as far as it spreads
    bias = (travel[moving] / spread[moving]).sum() / 12 * derivatives.std(0)
    return bias * np.sqrt(len(states) / _SAMPLES_PER_BIAS)


def _checked(times: Any, states: Any, inputs: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log as float64 arrays, or raise an error that names the first row at fault."""
    given = {"times": times, "states": states, "inputs": inputs}
    for name, value in given.items():
        try:
            given[name] = np.asarray(value.numpy(force=True) if torch.is_tensor(value) else value).astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from error
    times, states, inputs = given.values()
    if (times.ndim, states.ndim, inputs.ndim) != (1, 2, 2) or not len(times) == len(states) == len(inputs):
        raise ValueError(
            "times, states and inputs must have shapes rows, rows × n and rows × m, with one row for each time; "
            f"got {times.shape}, {states.shape} and {inputs.shape}."
        )
    if len(times) < _LEAST_ROWS:
        raise ValueError(f"Too few samples: a trajectory needs at least {_LEAST_ROWS} rows, got {len(times)}.")
    for name, values in (("times", times), ("states", states), ("inputs", inputs[:-1])):  # the last input never acts
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise ValueError(
                f"{name} must be finite, but row {bad[0, 0]} holds {values[tuple(bad[0])]}. Drop such rows, which "
                "then count as a gap."
            )
    if len(late := np.flatnonzero(np.diff(times) <= 0)):
        row = late[0] + 1
        raise ValueError(
            f"times must be strictly increasing, but row {row} is out of order: {times[row]} follows {times[row - 1]}. "
            "Give separate runs one at a time and add the results, and keep clock times in float64."
        )
    return times, states, inputs


def _intervals(times: np.ndarray, states: np.ndarray, inputs: np.ndarray, max_gap: float | None) -> _Intervals:
    """Return the intervals between rows, without the gaps and those in which a state jumps."""
    lengths, steps = np.diff(times), np.diff(states, axis=0)
    if max_gap is None:
        # In a regular log one lost row is a gap, since the input may have changed there. An uneven one has more room.
        first, median, third = np.quantile(lengths, [0.25, 0.5, 0.75], method="lower")
        max_gap = max(1.6 * median, third + 3 * (third - first))
    kept = lengths <= max_gap
    if 0 < kept.mean() < _LEAST_KEPT:
        message = f"{1 - kept.mean():.0%} of the intervals are longer than max_gap={max_gap:.3g}, and were left out."
        warnings.warn(message, stacklevel=4)

    slopes = steps / lengths[:, None]
    usual = np.quantile(np.abs(slopes), 0.9, axis=0)
    jumps = kept[:, None] & (np.abs(steps) > np.ptp(states, axis=0) / 2) & (np.abs(slopes) > 10 * usual) & (usual > 0)
    if jumps.any():
        row, column = np.argwhere(jumps)[0]
        message = f"State {column} jumps after row {row}, as a wrapped angle or a reset does. Jumps count as gaps."
        warnings.warn(message, stacklevel=4)
    kept &= ~jumps.any(1)
    middles = states[:-1] + steps / 2
    rows = np.flatnonzero(kept)
    return _Intervals(rows, lengths[rows], middles[rows], inputs[rows], slopes[rows], np.cumsum(~kept)[rows])


def _averages(intervals: _Intervals, window: int) -> _Averages:
    """Split each run evenly into windows of at least some intervals, and average over each. Shorter runs are lost."""
    sizes = np.bincount(intervals.runs)
    counts = sizes // window
    used = counts[intervals.runs] > 0
    runs, lengths = intervals.runs[used], intervals.lengths[used]
    places = np.flatnonzero(used) - (sizes.cumsum() - sizes)[runs]
    windows = (counts.cumsum() - counts)[runs] + places * counts[runs] // sizes[runs]
    starts = np.flatnonzero(np.diff(windows, prepend=-1))

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts)

    elapsed = lengths.cumsum() - lengths
    phases = (elapsed - elapsed[starts][windows] + lengths / 2) / total(lengths)[windows]
    density = phases * (1 - phases)
    density /= total(density * lengths)[windows]
    weights = (density * lengths)[:, None]
    states, inputs, slopes = (
        total(weights * each[used]) for each in (intervals.states, intervals.inputs, intervals.slopes)
    )
    # A row's noise enters the intervals on both its sides, with opposite signs.
    shared = np.append(density[:-1] * density[1:] * (np.diff(windows) == 0), 0.0)
    variances = total(weights * (intervals.states[used] - states[windows]) ** 2)
    return _Averages(states, inputs, slopes, 2 * total(density**2 - shared), variances)


def _best_window(intervals: _Intervals, noise: np.ndarray) -> int:
    """Return the window with the least estimated error, relative to how much the derivatives vary."""
    spread = intervals.states.var(0)
    moving = spread > 10 * noise  # by some three deviations of the noise

    def error(window: int) -> float:
        found = _averages(intervals, window)
        scatter = noise * found.gains.mean()
        variance = np.divide(scatter, found.slopes.var(0), out=np.zeros_like(noise), where=found.slopes.var(0) > 0)
        travel = (found.state_variances.mean(0) - noise / 2).clip(0)
        return variance.clip(0, 1).mean() + (_BIAS_WEIGHT * (travel[moving] / spread[moving]).sum()) ** 2

    sizes, windows = np.bincount(intervals.runs), [1]
    for window in _WINDOWS:
        if (sizes // window).sum() < _LEAST_SAMPLES or sizes[sizes >= window].sum() < _LEAST_KEPT * sizes.sum():
            break
        windows.append(window)
    return min(windows, key=error)


def _noise_variances(intervals: _Intervals) -> np.ndarray:
    """Return the `n` variances of the states' noise, or zeros if the log is too short to average or to tell.

    A polynomial model of f and g takes out the jumps that the inputs cause in the slopes. A second difference then
    takes out what is smooth, and leaves the noise.
    """
    if len(intervals.runs) < 2 * _LEAST_SAMPLES:
        return np.zeros(intervals.states.shape[1])
    triples = spread_out(len(intervals.runs) - 2, _NOISE_TRIPLES) + np.arange(3)[:, None]
    rows, places = np.unique(triples, return_inverse=True)
    rest = unexplained(affine_features(intervals.states[rows], intervals.inputs[rows]), intervals.slopes[rows])
    (bends,) = np.diff(rest[places.reshape(triples.shape)], 2, axis=0)
    a, b, c = np.array([[1], [2], [1]]) / intervals.lengths[triples]
    gains = np.sqrt(a**2 + (a + b) ** 2 + (b + c) ** 2 + c**2)
    # A quantile ignores rare steps. Nine tenths of a Gaussian lie within 1.645 standard deviations.
    return (np.quantile(np.abs(bends) / gains[:, None], 0.9, axis=0) / 1.645) ** 2
