"""Putting samples on one increasing clock. No value is ever taken from a later sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compaware_flight.state import Array

Mask = NDArray[np.bool_]

REBOOT = "reboot"

PAUSE = 10.0
"""The gap put in at a reboot, in s."""

_RESTART = 1.0
"""A clock that steps back by more than this many seconds has restarted; by less, samples came out of order."""


class Event(NamedTuple):
    """Something that happened at a `time` in s, such as a change of mode or a reset of the estimator."""

    time: float
    name: str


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
        """Return the `m × ...` newest values at or before each time; NaN where there is none yet.

        Args:
            times: `m`, on the stream's clock, in s.
        """
        return self._look_up(times)[0]

    def fresh(self, times: Array) -> Array:
        """Return `latest`, but NaN also where the stream has missed more than two samples.

        Args:
            times: `m`, on the stream's clock, in s.

        Returns:
            `m × ...`. A value counts as fresh for 3.5 of the stream's periods, and for at least 0.1 s.
        """
        if times is self.time:
            return self.values
        values, ages = self._look_up(times)
        values[ages > max(3.5 * period(self.time), 0.1)] = np.nan
        return values

    def age(self, times: Array) -> float:
        """Return the median age of the `latest` values, in s, or 0 if there are none.

        Args:
            times: `m`, when the stream is read, in s.
        """
        ages = self._look_up(times)[1]
        return float(np.median(ages[np.isfinite(ages)])) if np.isfinite(ages).any() else 0.0

    def means(self, times: Array) -> Array:
        """Return the `m × k` means of `n × k` values from each of `m` times to the next, at the later of the two.

        The samples are joined by straight lines, and the newest is held up to the time asked for.

        Args:
            times: `m`, increasing, in s.

        Returns:
            `m × k`. The first row ends no interval and is zero. All are NaN if the stream has no usable sample.
        """
        keep = increasing(self.time) & (np.abs(self.values) < 1e6).all(axis=1)
        time, values = self.time[keep], self.values[keep]
        if not len(time):
            return np.full((len(times), self.values.shape[1]), np.nan)
        areas = np.cumsum(np.diff(time)[:, None] * (values[1:] + values[:-1]) / 2, axis=0)
        newest = np.maximum(np.searchsorted(time, times, side="right") - 1, 0)
        totals = np.vstack([0 * values[0], areas])[newest] + values[newest] * (times - time[newest])[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.diff(totals, axis=0, prepend=totals[:1]) / np.diff(times, prepend=times[:1] - 1)[:, None]

    def changes(self) -> "Stream":
        """Return the first sample, and each whose values differ from those before it."""
        known = np.isfinite(self.time) & np.isfinite(self.values).all(axis=1)
        time, values = self.time[known], self.values[known]
        changed = np.diff(values, axis=0, prepend=np.nan).any(axis=1)
        return Stream(time[changed], values[changed])

    def events(self, name: str) -> list[Event]:
        """Return an event at each change of the `n × k` values. The first sample is no change.

        Args:
            name: What to call the events.
        """
        return [Event(time, name) for time in self.changes().time[1:].tolist()]

    def named_changes(self, name: Callable[[int], str]) -> list[Event]:
        """Return an event at the first of `n × 1` whole numbers and at each change, given the name of a number."""
        changes = self.changes()
        return [Event(float(t), name(int(n))) for t, n in zip(changes.time, changes.values[:, 0], strict=True)]

    def map(self, function: Callable[[Array], Array]) -> "Stream":
        """Return a function of the values, at the same times."""
        return Stream(self.time, function(self.values))

    def _look_up(self, times: Array) -> tuple[Array, Array]:
        keep = increasing(self.time)
        time = np.concatenate([[-np.inf], self.time[keep]])
        values = np.concatenate([np.full((1, *self.values.shape[1:]), np.nan), self.values[keep]])
        newest = np.searchsorted(time, times, side="right") - 1
        return values[newest], times - time[newest]


def period(time: Array) -> float:
    """Return the usual step between distinct samples, in s, even if a third of the samples are lost.

    Args:
        time: `n`, in s. With no step forward in it, the result is infinite.
    """
    steps = np.diff(time)
    return float(np.quantile(steps[steps > 0], 0.45, method="lower")) if (steps > 0).any() else np.inf


def increasing(time: Array) -> Mask:
    """Return an `n` mask of the samples that are later than all before them.

    Args:
        time: `n`, in s. Spikes and times that are not finite are left out, and hide no later sample.
    """
    time = np.nan_to_num(_without_spikes(time), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    return time > np.maximum.accumulate(np.concatenate([[-np.inf], time]))[:-1]


def raised(flags: Sequence[Stream], times: Array) -> Mask:
    """Return at which of `n` times the newest value of any of some `m × 1` streams is 1."""
    return np.logical_or.reduce([np.zeros(len(times), dtype=bool), *(flag.latest(times)[:, 0] == 1 for flag in flags)])


def true_runs(mask: Mask) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of true values, as the bounds of a slice.

    Args:
        mask: `n` booleans.
    """
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def unwrap(time: Array) -> tuple[Array, list[Event]]:
    """Make a clock run on across restarts.

    Args:
        time: `n`, in s, in the order of the file; NaN where unknown.

    Returns:
        The new times, and a `REBOOT` in the middle of the pause that is put in at each restart.
    """
    time = _without_spikes(time)
    known = np.isfinite(time)
    steps = np.zeros(len(time))
    steps[known] = np.diff(time[known], prepend=time[known][:1])
    restarts = steps < -_RESTART
    time = time + np.cumsum(np.where(restarts, PAUSE - steps, 0))
    return time, [Event(after - PAUSE / 2, REBOOT) for after in time[restarts].tolist()]


def _without_spikes(time: Array) -> Array:
    """Blank each lone time that is far outside those of its two neighbours, so that it costs only its own sample."""
    before, middle, after = time[:-2], time[1:-1], time[2:]
    spike = np.zeros(len(time), dtype=bool)
    spike[1:-1] = (after > before - _RESTART) & ((middle > after + _RESTART) | (middle < before - _RESTART))
    return np.where(spike, np.nan, time)
