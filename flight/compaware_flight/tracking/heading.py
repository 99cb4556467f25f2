"""The heading that is commanded, which gives way to the tilt.

A multirotor turns by the drag of its rotors, which gives about a tenth of the torque that tilts it. An attitude loop
that is asked for a sudden turn drives the rotors to their limits, and then loses the tilt too. So the commanded heading
follows the reference's with a bounded rate and acceleration, and never gets far ahead of the vehicle's own.
"""

import math

from compaware_flight import geometry
from compaware_flight.rollback import Stateful
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import Array

_ACCELERATION = math.radians(270)  # rad/s², ArduCopter's default for ATC_ACCEL_Y_MAX
_SLEW_SHARE = 0.8  # of `safety.attitude_slew`, which leaves 0.6 of it to the tilt, since the two add in squares
_MOST_AHEAD = math.radians(45)  # what PX4's heading loop, with its default gain of 2.8 /s, needs to turn at 126 °/s
_POLE = 5.0  # 1/s, at which a small error closes: half the bandwidth of an attitude loop
_BRAKING_SHARE = 0.6  # of the acceleration that closing an error counts on. The rest is for the reference's own.
_SATURATED_SHARE = 0.25  # of the acceleration that is left at a limit of the throttle: enough to end a turn in 2 s


class HeadingFollower(Stateful):
    """Turns the commanded heading towards the reference's.

    Args:
        safety: Gives `attitude_slew`.

    Attributes:
        is_outrun: Whether the reference turns too fast to follow, and has got well ahead.
    """

    def __init__(self, safety: SafetyConfig) -> None:
        self.is_outrun, self._fastest = False, _SLEW_SHARE * math.radians(safety.attitude_slew)
        self._heading: float | None = None
        self._rate = 0.0

    def interrupt(self) -> None:
        """Start again from the vehicle's own heading, since its frame may have turned."""
        self._heading, self._rate = None, 0.0

    def follow(self, goal: float, rate: float, attitude: Array, elapsed: float, is_saturated: bool) -> float:
        """Return the heading to command, in rad.

        Args:
            goal: The reference's heading when the command acts, in rad.
            rate: Its rate of turn, in rad/s.
            attitude: `4`, the vehicle's.
            elapsed: The time since the last command, in s.
            is_saturated: Whether the throttle is at a limit, where the rotors have little left to turn with.
        """
        own = geometry.heading(attitude)
        heading, most = own if self._heading is None else self._heading, _ACCELERATION
        if is_saturated:
            most *= _SATURATED_SHARE
        asked, rate = rate, _within(rate, self._fastest)
        error = math.remainder(goal - heading - rate * elapsed, math.tau)
        self.is_outrun = asked != rate and abs(error) > _MOST_AHEAD
        closing = _within(_POLE * error / (1 + _POLE * elapsed), math.sqrt(2 * _BRAKING_SHARE * most * abs(error)))
        self._rate += _within(_within(rate + closing, self._fastest) - self._rate, most * elapsed)
        ahead = math.remainder(heading + self._rate * elapsed - own, math.tau)
        self._heading = own + _within(ahead, _MOST_AHEAD)
        return self._heading


def _within(value: float, most: float) -> float:
    return most if value > most else -most if value < -most else value
