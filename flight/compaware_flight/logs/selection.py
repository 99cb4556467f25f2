"""Which samples of a log are used, and why the others are not."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from compaware_flight.logs.timeline import Event, Mask, true_runs
from compaware_flight.state import Array

SHORTEST = 0.5
"""The shortest rest or flight, in s."""

INVALID = "no valid state"

_BEFORE_A_BREAK = 0.15  # s; a log may mark a reset one sample late
_SETTLING = 1.0  # s left out after a reset of the estimator


class Exclusion(NamedTuple):
    """A stretch of a log, from `start` to `end` in s, that is left out for a `reason`."""

    start: float
    end: float
    reason: str


class Selection:
    """Starts with every sample, and remembers the first reason for which each is left out.

    Args:
        time: `n`, increasing, in s.
    """

    def __init__(self, time: Array) -> None:
        self._time = time
        self._reasons = [""]
        self._codes = np.zeros(len(time), dtype=int)
        self._cuts = np.zeros(len(time), dtype=int)  # why a sample does not follow on from the one before it

    def leave_out(self, rows: Mask | slice, reason: str) -> None:
        """Leave out some samples.

        Args:
            rows: Which.
            reason: Why, for the user. A sample keeps its first reason.
        """
        codes = self._codes[rows]
        self._codes[rows] = np.where(codes == 0, self._code(reason), codes)

    def cut(self, breaks: Sequence[Event]) -> None:
        """End a stretch at each break, and leave out the time that the estimator takes to settle.

        Args:
            breaks: The time of each, in s, and the reason to give for the samples around it.
        """
        for time, reason in breaks:
            first, at, last = self._time.searchsorted([time - _BEFORE_A_BREAK, time, time + _SETTLING])
            self.leave_out(slice(first, last), reason)
            self._cuts[at : at + 1] = self._code(reason)

    def stretches(self) -> list[slice]:
        """Return the runs of samples that are kept, after leaving out those too short to use."""
        kept = []
        for start, stop in true_runs(self._codes == 0):
            cuts = (start + 1 + np.flatnonzero(self._cuts[start + 1 : stop])).tolist()
            for first, last in zip([start, *cuts], [*cuts, stop], strict=True):
                if self._time[last - 1] - self._time[first] >= SHORTEST:
                    kept.append(slice(first, last))
                else:
                    self.leave_out(slice(first, last), "too short a stretch")
        return kept

    def exclusions(self, start: float, end: float) -> list[Exclusion]:
        """Return all the time from `start` to `end`, in s, that lies in no stretch, in order.

        Args:
            start: The log's first time.
            end: Its last.
        """
        before, after = self._codes[:-1], self._codes[1:]
        steps = np.where(after > 0, after, np.where(before > 0, before, self._cuts[1:]))
        codes = np.concatenate([[self._code(INVALID)], steps, [self._code(INVALID)]])
        edges = np.concatenate([[start], self._time, [end]])
        changes = np.flatnonzero(np.diff(codes, prepend=-1, append=-1)).tolist()
        return [
            Exclusion(float(edges[first]), float(edges[last]), self._reasons[codes[first]])
            for first, last in pairwise(changes)
            if codes[first] and edges[last] > edges[first]
        ]

    def _code(self, reason: str) -> int:
        if reason not in self._reasons:
            self._reasons.append(reason)
        return self._reasons.index(reason)
