"""Setpoints that arrive during a flight, and the motion that they predict until the next one."""

import bisect
import math
import statistics
import threading
from collections.abc import Sequence
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.errors import InputError
from compaware_flight.state import Array
from compaware_flight.tracking.inputs import finite

_DEGREE = 3  # the highest with which the last given derivative is continued; velocities alone need it for their snap
_HISTORY = _DEGREE + 3  # setpoints: enough for that polynomial, and two to test it on
_SPACING = 0.05  # s between the setpoints that are differenced. Closer ones would turn their rounding into jerk.
_MOST_KEPT = 20_000  # as many as a table may have rows
_FARTHEST = 1e6  # m, m/s and m/s². More is garbage, whose powers would overflow.
_CLEARLY_BETTER = 0.7  # A step costs a line twice the error of a constant, so a smaller share cannot come by chance.
_SLOWEST_INTERVAL = 2.0  # s. Setpoints further apart are separate commands, and not a stream.
_FIRST_INTERVAL = 0.2  # s, assumed until there are two setpoints
_LEAST_PATIENCE, _MOST_OVERDUE = 0.3, 0.5  # s; the second is PX4's own timeout for offboard setpoints
_MOST_LATENCY = 1.0  # s, over which a brisk path turns too far for a Taylor series
MOST_MISS = 0.3  # m by which a series may miss the next setpoint. With more, each correction overshoots the last.
_LONGEST_GLIDE = 0.25  # s. Bare positions further apart are steps.

_ORDERS = np.arange(_DEGREE + 3)
_FACTORIALS = np.array([math.factorial(order) for order in _ORDERS], dtype=float)
_TERM_OF = _ORDERS - _ORDERS[:4, None]
"""The power of the time with which each derivative of a Taylor series enters each of the first four."""

_time_of = attrgetter("time")


class LiveSetpoint(NamedTuple):
    """One setpoint: its `time` in s, `3 × 3` rows of position, velocity and acceleration, and its `yaw` in rad."""

    time: float
    rows: Array
    yaw: float | None


class LiveReference:
    """A reference that a planner or a joystick updates during the flight. Give it to a `Tracker` or to `fly`.

    The vehicle hovers until the first setpoint. It follows those with a velocity without lag, and brakes to a hover
    when they stop coming. A bare position is a place to stop at, which it reaches smoothly within the limits.

    Examples:
        >>> live = LiveReference()
        >>> live.update(0.0, [0, 0, 1])
        >>> live.update(0.1, [0.05, 0, 1], velocity=[0.5, 0, 0], yaw=0.3)
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._updates: list[LiveSetpoint] = []
        self._read_at = math.inf

    def update(
        self,
        time: float,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        acceleration: ArrayLike | None = None,
        yaw: float | None = None,
    ) -> None:
        """Give a setpoint, at any rate and from any thread.

        One that comes late is carried forward from its time. One for the future waits for its time, and cancels those
        that wait for a later one, as a new plan should.

        Args:
            time: When the vehicle should be there, in s, on the clock of the states.
            position: `3`, in m.
            velocity: `3`, in m/s.
            acceleration: `3`, in m/s².
            yaw: In rad about z from the x axis. Without it the last heading stays.

        Raises:
            InputError: If a shape is wrong or a number is not finite. The earlier setpoints then still hold.
        """
        given = {"position": position, "velocity": velocity, "acceleration": acceleration}
        rows = np.zeros((3, 3))
        for row, (name, value) in enumerate(given.items()):
            if value is not None or row == 0:
                rows[row] = finite(f"the setpoint's {name}", value, (3,))
        if np.abs(rows).max() > _FARTHEST:
            raise InputError(f"a setpoint's numbers should be under {_FARTHEST:g}, not {rows.tolist()}")
        time = float(finite("the setpoint's time", time, ()))
        yaw = None if yaw is None else float(finite("the setpoint's yaw", yaw, ()))
        with self._lock:
            updates = self._updates
            start = bisect.bisect_left(updates, time, key=_time_of)
            end = len(updates) if time > self._read_at else bisect.bisect_right(updates, time, key=_time_of)
            if yaw is None and (before := max(start, min(end, start + 1))):
                yaw = updates[before - 1].yaw
            updates[start:end] = [LiveSetpoint(time, rows, yaw)]
            del updates[:-_MOST_KEPT]

    def recent(self, time: float) -> tuple[list[LiveSetpoint], float | None]:
        """Return the few setpoints that predict the motion at a time, oldest first, and the time of the next one.

        Args:
            time: In s. A setpoint for a later time will cancel those that wait for one later still.
        """
        with self._lock:
            self._read_at, updates, found = time, self._updates, list[LiveSetpoint]()
            end = due = bisect.bisect_right(updates, time, key=_time_of)
            while end and len(found) < _HISTORY:
                found.append(updates[end - 1])
                end = bisect.bisect_right(updates, found[-1].time - _SPACING, hi=end - 1, key=_time_of)
            return found[::-1], updates[due].time if due < len(updates) else None


class Prediction:
    """The motion that some setpoints predict: a Taylor series about the newest.

    The highest derivative that they give is continued by the polynomial, up to a cubic, that would have
    predicted the last two setpoints best. So a smooth plan gets its jerk and snap, and a step or noise gets none.

    Args:
        updates: At least one, oldest first.
        arrived: When the newest came, in s: the time of the last tick that was without it.

    Attributes:
        newest: The last of the updates.
        doubt: Why the series cannot be trusted at all, in words that complete "the setpoints ...", or `None`.
        expires: When the planner counts as silent, in s: after it has missed two setpoints, within bounds.
    """

    def __init__(self, updates: Sequence[LiveSetpoint], arrived: float) -> None:
        self.newest, self._arrived = updates[-1], arrived
        gaps = [after.time - before.time for before, after in pairwise(updates)]
        interval = statistics.median_low([gap for gap in gaps if gap <= _SLOWEST_INTERVAL] or [_FIRST_INTERVAL])
        patience = max(min(2.5 * interval, interval + _MOST_OVERDUE), _LEAST_PATIENCE)
        run = updates[max((i + 1 for i, gap in enumerate(gaps) if gap > patience), default=0) :]
        times, rows = [each.time - self.newest.time for each in run], np.array([each.rows for each in run])
        self._series = np.zeros((len(_ORDERS), 3))
        self._series[:3] = self.newest.rows
        self._glide, self._behind, miss = 0.0, np.zeros(3), 0.0
        if rows[-1, 1:].any():
            order = 2 if rows[-1, 2].any() else 1
            higher, error = _continuation(times, rows[:, order])
            miss = error * interval**order / math.factorial(order)
            self._series[order + 1 : order + 1 + len(higher)] = higher
        elif len(run) > 1 and not rows[-2, 1:].any() and -times[-2] <= _LONGEST_GLIDE:
            # A stream of bare positions is a staircase, each of whose steps would be a kick.
            self._glide, self._behind = -times[-2], rows[-2, 0] - rows[-1, 0]
        self._yaw_rate = _yaw_rate(run[-3:])
        self.doubt = None
        if arrived - self.newest.time > _MOST_LATENCY:
            self.doubt = "came too late; give their times on the clock of the states"
        elif miss > MOST_MISS:
            self.doubt = "were too far apart to predict the path between them; send them more often"
        self.expires = -math.inf if self.doubt else arrived + patience

    def __call__(self, time: float) -> Array:
        """Return the `4 × 3` position, velocity, acceleration and jerk at a time in s."""
        terms = (time - self.newest.time) ** _ORDERS / _FACTORIALS
        rows = (terms[_TERM_OF] * (_TERM_OF >= 0)) @ self._series
        if self._glide and time < self._arrived + self._glide:
            rows[0] += min(1 - (time - self._arrived) / self._glide, 1) * self._behind
        return rows

    def heading(self, time: float) -> tuple[float | None, float]:
        """Return the yaw in rad, if the setpoints have one, and its rate in rad/s, at a time in s."""
        yaw, rate = self.newest.yaw, self._yaw_rate
        if yaw is None or time > self.expires:
            return yaw, 0.0
        return yaw + rate * (time - self.newest.time), rate


def _continuation(times: Sequence[float], values: Array) -> tuple[Array, float]:
    """Return the `degree × 3` derivatives that continue `n × 3` values from the last, and their recent error."""
    count, at, differences = len(times), np.array(times)[:, None], [values]  # Newton's divided differences, by order
    degree, best = 0, math.inf
    for trial in range(min(count - 1, _DEGREE + 1)):
        differences.append(np.diff(differences[-1], axis=0) / (at[trial + 1 :] - at[: -trial - 1]))
        # What a polynomial through the earlier points misses a point by is the next term of Newton's series.
        error = statistics.fmean(
            math.hypot(*differences[-1][i - trial - 1].tolist())
            * math.prod(times[i] - earlier for earlier in times[i - trial - 1 : i])
            for i in range(max(trial + 1, count - 2), count)
        )
        if error < _CLEARLY_BETTER * best:
            degree, best = trial, error
    taylor = at[-degree - 1 :] ** _ORDERS[: degree + 1] / _FACTORIALS[: degree + 1]
    return np.linalg.solve(taylor, values[-degree - 1 :])[1:], best if count > 1 else 0.0


def _yaw_rate(updates: Sequence[LiveSetpoint]) -> float:
    """Return the smaller of the last two rates of turn, in rad/s, so that a step in yaw has none."""
    rates = [
        math.remainder(after.yaw - before.yaw, math.tau) / (after.time - before.time)
        for before, after in pairwise(updates)
        if before.yaw is not None and after.yaw is not None
    ]
    return min(rates, key=abs) if len(rates) == 2 and rates[0] * rates[1] > 0 else 0.0
