"""Keeping a jolt out of the history from which forecasts are made.

A knock is a true label, but says nothing about the next one, and a linear forecast would echo it for as long as it is
in the history. A lasting step, such as a dropped load, looks the same at first, and must be followed. So:

- A label far outside its interval is set aside at once, unless the newest samples show that the force still acts.
- If the next label is still far off, it is taken back, and the labels are followed.
- If they return to where they were within half a second or so, the whole episode is set aside.
"""

import numpy as np

from compaware_flight.learning.labels import Label, Labeller, Quantity
from compaware_flight.state import Array

_FAR = 4.0
"""A label is a jolt if it misses by this many half-widths of its interval."""
_LONGEST = 5
"""The most labels in a jolt."""
_SETTLED = 10
"""How many labels it takes before an interval is worth judging by."""
_LARGEST_CHANGE = 5.0
"""In units of the volatility. A lasting rise still gets through within a few labels."""
_NEWEST = 0.3
"""The part of a label that shows whether its force still acts."""


class JoltFilter:
    """Watches the errors of the forecasts, and tells a labeller which forces to leave out of its history.

    Args:
        labeller: The one whose labels are judged.
    """

    def __init__(self, labeller: Labeller) -> None:
        self._labeller = labeller
        self._episode: list[Label] = []
        self._expected = self._limit = np.zeros(3)
        self._judged = 0

    def judge(self, label: Label, mean: Array, half_width: Array, command: float | None) -> bool:
        """Take the newest label, and return whether it is in the middle of a jolt or a step, and not worth learning.

        Args:
            label: The labeller's newest.
            mean: `3`, what was forecast for it, in N.
            half_width: `3`, of the forecast's interval, in N.
            command: The thrust from its end on, along body z, in N, if that is known.
        """
        self._judged += 1
        if self._episode and (len(self._episode) > _LONGEST or self._episode[-1].end != label.start):
            self._episode = []
        if not self._episode:
            self._expected, self._limit = mean, _FAR * half_width
            if self._judged > _SETTLED and self._is_far(label.force) and not self._is_thrust(label, command):
                self._episode = [label]
                self._labeller.set_aside([] if self._still_acts(label) else self._excesses())
            return False
        if self._is_far(label.force):
            self._episode.append(label)
            self._labeller.set_aside([], since=self._episode[0].start)
            return True
        self._labeller.set_aside(self._excesses(), since=self._episode[0].start)
        echoed, self._episode = len(self._episode) > 1, []
        return echoed

    def clipped(self, change: Array, volatility: Array) -> Array:
        """Return a change between labels, limited so that one jolt does not widen every interval for ten seconds.

        Args:
            change: `3`, in m/s².
            volatility: `3`, the running RMS of such changes, in m/s².
        """
        limit = _LARGEST_CHANGE * volatility if self._judged > _SETTLED else np.inf
        return change.clip(-limit, limit)

    def _is_far(self, force: Array) -> bool:
        return bool((np.abs(force - self._expected) > self._limit).any())

    def _is_thrust(self, label: Label, command: float | None) -> bool:
        """Return whether the miss comes from a change of the thrust between two samples of a slow log."""
        held, error = np.linalg.norm(label.thrust), label.force - self._expected
        return command is not None and bool((command - held) * (label.thrust @ error) > held * (error @ error) / 2)

    def _still_acts(self, label: Label) -> bool:
        labeller = self._labeller
        if not labeller.usual_step <= _NEWEST * labeller.period:
            return False
        newest = labeller.mass * labeller.rates(np.array([[_NEWEST, 0]]))[0, Quantity.DISTURBANCE] - self._expected
        error = label.force - self._expected
        return bool(newest @ error > error @ error / 2)

    def _excesses(self) -> list[tuple[float, float, Array]]:
        """Return the start, the end and the force to leave out of each label of the episode."""
        excesses = []
        for label in self._episode:
            error = label.force - self._expected
            # Nothing is left out at the limit, and nearly all far beyond it, so that the filter has no edge.
            share = 1 - min(1.0, float(np.min(self._limit / np.maximum(np.abs(error), 1e-12)))) ** 2
            excesses.append((label.start, label.end, share * error))
        return excesses
