"""Where a barrier that moves will be, from reports that are late and noisy."""

import math
from typing import NamedTuple

from compaware_flight.barriers.config import BarrierFilterConfig
from compaware_flight.geometry import ZERO, combine
from compaware_flight.rollback import Stateful
from compaware_flight.state import Vector
from compaware_flight.tracking.barriers.wander import Wander

_VELOCITY_TIME = 0.1  # s over which positions give a velocity: about the vehicle's lag, which it would otherwise add to
_ACCELERATION_TIME = 0.3  # s; a velocity with 0.1 m/s of noise then gives less than `barrier_filter.acceleration`


class Sighting(NamedTuple):
    """Where a barrier's anchor was: a `time` in s, a `position` in m and perhaps a `velocity` in m/s."""

    time: float
    position: Vector
    velocity: Vector | None


class Whereabouts(NamedTuple):
    """What is known of a barrier's anchor now. Vectors are `3`, in the frame of the states.

    Attributes:
        position: In m.
        velocity: In m/s.
        acceleration: That of the recent reports, in m/s².
        wander: The RMS of the reports' displacement that their velocity does not explain, in m.
        age: Of the last report, in s, and at most `barrier_filter.max_age`.
    """

    position: Vector
    velocity: Vector
    acceleration: Vector
    wander: Vector
    age: float


class BarrierTrack(Stateful):
    """Carries the newest report of one barrier forward at its velocity.

    Args:
        config: Gives `max_age`.
        can_pass: Whether the barrier can go by. One that cannot, such as a wall, stops at `max_age`, since it would
            otherwise push the vehicle for ever.

    Attributes:
        problem: What has been wrong with the reports, in words that complete "the reports ...", or `None`.
    """

    def __init__(self, config: BarrierFilterConfig, can_pass: bool) -> None:
        self.problem: str | None = None
        self._max_age, self._can_pass, self._wander = config.max_age, can_pass, Wander()
        self._inbox: list[Sighting | None] = [None]  # Changed in place, so that a step that fails loses no report.
        self._read: Sighting | None = None
        self._known = Whereabouts(ZERO, ZERO, ZERO, ZERO, 0.0)
        self._time, self._span, self._is_timely = -math.inf, 0.0, True

    @property
    def is_reported(self) -> bool:
        """Whether there has been a report."""
        return self._inbox[0] is not None

    def report(self, report: Sighting) -> None:
        """Take a report, from any thread. One that was overtaken on its way here is dropped."""
        newest = self._inbox[0]
        if newest is None or not 0 < newest.time - report.time < self._max_age or not self._is_timely:
            self._inbox[0] = report

    def locate(self, stamp: float, time: float, horizon: float) -> Whereabouts | None:
        """Return where the barrier is, or `None` if it has never been reported.

        Args:
            stamp: Now, on the clock of the reports, in s.
            time: Now, as a flight time, in s.
            horizon: As for `Wander.update`.
        """
        if (report := self._inbox[0]) is None:
            return None
        if report is not self._read:
            self._is_timely = abs(stamp - report.time) <= self._max_age
            self._take(report, time + (report.time - stamp) * self._is_timely, horizon)
        (position, velocity, acceleration, wander, _), age = self._known, time - self._time
        if not self._is_timely:  # Its position is then a better guess than one that is carried over another clock.
            self.problem = "were not on the clock of the states, or came later than barrier_filter.max_age"
        elif age > self._max_age:
            self.problem = "stopped for longer than barrier_filter.max_age"
        doubt = min(abs(age), self._max_age) if self._is_timely else self._max_age
        if age > self._max_age and not self._can_pass:
            return Whereabouts(combine((1, position), (self._max_age, velocity)), ZERO, acceleration, wander, doubt)
        return Whereabouts(combine((1, position), (age, velocity)), velocity, acceleration, wander, doubt)

    def _take(self, report: Sighting, time: float, horizon: float) -> None:
        last, elapsed, velocity = self._known, time - self._time, report.velocity
        is_repeat = self._read is not None and report.time == self._read.time
        self._read, self._time = report, time
        if is_repeat and elapsed <= self._max_age:
            self._known = last._replace(position=report.position, velocity=velocity or last.velocity)
            return
        if not 0 < elapsed <= self._max_age:
            self._wander.interrupt()
            self._span, velocity, acceleration = 0.0, velocity or ZERO, ZERO
        else:
            if velocity is None:
                share = elapsed / (elapsed + min(self._span, _VELOCITY_TIME))
                moved = combine((1 / elapsed, report.position), (-1 / elapsed, last.position))
                velocity = combine((1 - share, last.velocity), (share, moved))
            share = elapsed / (elapsed + _ACCELERATION_TIME) * (self._span > 0)
            change = combine((1 / elapsed, velocity), (-1 / elapsed, last.velocity))
            self._span, acceleration = self._span + elapsed, combine((1 - share, last.acceleration), (share, change))
        wander = self._wander.update(time, report.position, velocity, horizon)
        self._known = Whereabouts(report.position, velocity, acceleration, wander, 0.0)
