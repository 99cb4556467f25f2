"""One clock for the topics of a bag, whose messages each have a time of arrival and may carry a stamp.

Stamps say best when something was measured, but they may be zero, come from another computer, or leap when MAVROS or
PX4 synchronises its clock. Arrivals are late and uneven, but never leap. So each run of stamps is checked against them.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from compaware_flight.state import Array

_SAME_CLOCK = 0.5  # s; more than a message's usual delay
_SHORTEST_RUN = 5  # messages; fewer tell no more than their arrivals


class BagClock:
    """The clock of the state's own stamps, without their leaps.

    Args:
        stamps: `n`, of the state's messages, in s; NaN where they have none.
        arrivals: `n`, in s.
    """

    def __init__(self, stamps: Array, arrivals: Array) -> None:
        offsets = stamps - arrivals
        runs = [(rows, float(np.median(offsets[rows]))) for rows in _runs(stamps, arrivals)]
        usual = max(runs, key=lambda run: len(run[0]))[1] if runs else 0.0
        shifts, known = {0.0}, np.full(len(arrivals), np.nan)
        for rows, offset in runs:
            shifts.add(shift := usual - offset if abs(usual - offset) > _SAME_CLOCK else 0.0)
            known[rows] = offsets[rows] + shift
        rows = np.isfinite(known) | (not runs)
        self._shifts, self._arrivals = np.array(sorted(shifts, key=abs)), np.maximum.accumulate(arrivals[rows])
        # The offset is followed along the bag, because a simulator's clock runs at a pace of its own.
        self._offsets = median_filter(np.nan_to_num(known[rows]), 101, mode="nearest")

    def on_arrival(self, arrivals: Array) -> Array:
        """Return `m` times of arrival, in s, moved to this clock."""
        return arrivals + np.interp(arrivals, self._arrivals, self._offsets)

    def times(self, stamps: Array, arrivals: Array) -> Array:
        """Return the `m` times of a topic: its stamps where they are on this clock, and elsewhere its arrivals."""
        times = self.on_arrival(arrivals)
        for rows in _runs(stamps, arrivals):
            errors = np.abs(np.median(stamps[rows] - times[rows]) + self._shifts)
            if errors.min() < _SAME_CLOCK:
                times[rows] = stamps[rows] + self._shifts[errors.argmin()]
        return times


def _runs(stamps: Array, arrivals: Array) -> Iterator[np.ndarray]:
    """Yield the rows of each run of stamps without a leap. Stamps that hardly ever change count as none."""
    rows = np.flatnonzero(np.isfinite(stamps))
    steps = np.diff(stamps[rows])
    if len(rows) > len(stamps) / 2 and np.count_nonzero(steps) >= len(steps) / 4:
        leaps = (steps < -_SAME_CLOCK) | (steps > np.diff(arrivals[rows]) + _SAME_CLOCK)
        runs = np.split(rows, np.flatnonzero(leaps) + 1)
        yield from (run for run in runs if len(run) >= min(_SHORTEST_RUN, len(rows)))
