"""Putting samples on one increasing clock. No value is ever taken from a later sample."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from compaware_flight.logs.recording import Mask
from compaware_flight.state import Array
from compaware_flight.wording import count

_RESTART = 1.0
"""A clock that steps back by more than this many seconds has restarted; by less, samples came out of order."""
_PAUSE = 10.0
"""The gap put in at a restart, in s."""


@dataclass(frozen=True)
class Stream:
    """One quantity at the times it was logged.

    Attributes:
        time: `n`, in s.
        values: `n × ...`.
    """

    time: Array
    values: Array

    def latest(self, times: Array) -> Array:
        """Return the newest value at or before each time; NaN where there is none yet."""
        return self._look_up(times)[0]

    def fresh(self, times: Array) -> Array:
        """Return `latest`, but NaN also where the stream has missed more than two samples."""
        values, ages = self._look_up(times)
        values[ages > max(3.5 * period(self.time), 0.1)] = np.nan
        return values

    def _look_up(self, times: Array) -> tuple[Array, Array]:
        keep = increasing(self.time)
        time = np.concatenate([[-np.inf], self.time[keep]])
        values = np.concatenate([np.full((1, *self.values.shape[1:]), np.nan), self.values[keep]])
        newest = np.searchsorted(time, times, side="right") - 1
        return values[newest], times - time[newest]


def period(time: Array) -> float:
    """Return the median step between distinct samples, in s."""
    steps = np.diff(time)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf


def increasing(time: Array) -> Mask:
    """Return the samples that are later than all before them."""
    time = np.nan_to_num(_without_spikes(time), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    return time > np.maximum.accumulate(np.concatenate([[-np.inf], time]))[:-1]


def unwrap(time: Array) -> tuple[Array, NDArray[np.int64], tuple[str, ...]]:
    """Make a clock run on across restarts.

    Args:
        time: `n`, in s, in the order of the file; NaN where unknown.

    Returns:
        The new times, how many restarts precede each, and a note if there were any.
    """
    time = _without_spikes(time)
    known = np.isfinite(time)
    steps = np.zeros(len(time))
    steps[known] = np.diff(time[known], prepend=time[known][:1])
    restarts = steps < -_RESTART
    note = (
        f"The clock went back {count(restarts.sum(), 'time')}, as at a reboot; "
        f"times go on from there after a gap of {_PAUSE:g} s."
    )
    return time + np.cumsum(np.where(restarts, _PAUSE - steps, 0)), np.cumsum(restarts), (note,) * bool(restarts.any())


def _without_spikes(time: Array) -> Array:
    """Blank each lone time that is far outside those of its two neighbours, so that it costs only its own sample."""
    before, middle, after = time[:-2], time[1:-1], time[2:]
    spike = np.zeros(len(time), dtype=bool)
    spike[1:-1] = (after > before - _RESTART) & ((middle > after + _RESTART) | (middle < before - _RESTART))
    return np.where(spike, np.nan, time)
