"""Velocity from positions, and the clock of frames that were stamped when they arrived.

Motion capture takes its frames at an even rate, but a network delivers them late and in bunches. The path itself shows
which clock is the true one, since a vehicle's velocity does not shake from frame to frame.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import minimum_filter1d

from compaware_flight.logs.jumps import LEAST_STEP
from compaware_flight.logs.sources import StateSource
from compaware_flight.logs.timeline import Stream, period
from compaware_flight.state import Array

_BUNCH = 0.25  # s within which some frame is taken to arrive on time
_SPANS = (0.0, 0.05, 0.1)  # s over which a slope is fitted; the last is one label at the default rate
_LONGEST_HOLD = 0.1  # s; a pose that repeats for longer is a standstill, and not a frame sent twice


def frame_times(time: Array, position: Array) -> Array:
    """Return `time`, or evenly spaced times no later than it if the path is clearly smoother on those.

    Args:
        time: `n`, in s.
        position: `n × 3`, in m.
    """
    if len(time) < 50 or not np.isfinite(time).all() or not time[-1] > time[0]:
        return time
    span = len(time) // 4 if len(time) < 128 else 32  # frames: enough to average a bunch out, and seldom with a loss
    spans = np.sort(time[span:] - time[:-span])
    quarter = len(spans) // 4
    step = spans[quarter:-quarter].mean() / span  # as `scipy.stats.trim_mean`, whose import would slow every command
    if not 0 < step < _BUNCH / 4:
        return time
    # No frame was taken after it arrived, nor less than a period before the next one.
    grid, reach = step * np.arange(len(time)), min(int(_BUNCH / step), len(time)) | 1
    even = grid + minimum_filter1d(time - grid, reach, origin=-(reach // 2), mode="nearest")
    shakes = [np.mean(np.fmin(_shake(_slopes(each, position, 1)), 1.0)) for each in (even, time)]
    return even if shakes[0] < shakes[1] / 2 - 1e-3 else time


def from_positions(name: str, pose: Stream) -> StateSource:
    """Return the state whose velocity is the slope of the last few positions: as few as give a steady one.

    Args:
        name: Of the source.
        pose: `n × 7`, position and attitude.
    """
    new = np.diff(pose.values, axis=0, prepend=np.nan).any(axis=1)
    starts = np.flatnonzero(new)
    held = np.diff(pose.time[np.append(starts, new.size - 1)])[np.cumsum(new) - 1] if new.size else pose.time
    # A tracker that has lost sight of the vehicle sends zeros or NaN.
    seen = np.isfinite(pose.values.sum(axis=1) + pose.time) & pose.values[:, 3:].any(axis=1)
    rows = (new | ~(held < _LONGEST_HOLD)) & (seen | ~seen.any())
    stamps, position = pose.time[rows], pose.values[rows, :3]
    time = frame_times(stamps, position)
    for span in _SPANS:
        steps = int(np.clip(round(span / period(time)), 1, 100))
        velocity = _slopes(time, position, steps)
        shake = _shake(velocity)
        if not (shake > LEAST_STEP).sum() > 0.002 * len(shake):  # it would be taken for resets of an estimator
            break
    notes = ["The poses are stamped unevenly, and were put on the even clock of their frames."] * (time is not stamps)
    if steps > 1:
        notes.append(f"The velocity is the slope of the last {steps + 1} positions, so it is {500 * span:.0f} ms late.")
    state = Stream(time, np.hstack([position, velocity]))
    return StateSource(name, state, Stream(time, pose.values[rows, 3:]), tuple(notes))


def _slopes(time: Array, position: Array, steps: int) -> Array:
    """Return the `n × 3` least-squares slopes over the last `steps` steps, and NaN where those hold a gap."""
    slopes = np.full_like(position, np.nan)
    if len(time) > steps:
        times = sliding_window_view(time, steps + 1)
        lengths, centred = times[:, -1] - times[:, 0], times - times[:, :1]
        centred -= centred.mean(axis=1, keepdims=True)
        fitted = np.einsum("nk,nik->ni", centred, sliding_window_view(position, steps + 1, axis=0))
        whole = (lengths > 0) & (lengths < (steps + 2.5) * period(time) + _BUNCH)
        slopes[steps:] = fitted / np.where(whole, (centred**2).sum(axis=1), np.nan)[:, None]
    return slopes


def _shake(velocity: Array) -> Array:
    """Return the sizes of the second differences of `n × 3` velocities, to which a steady acceleration adds nothing."""
    return np.linalg.norm(np.diff(velocity, 2, axis=0), axis=1)
