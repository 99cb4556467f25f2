"""From the stamps of a user's states to a flight time that only moves forward.

Stamps go wrong: a message comes late, one is stamped on another clock, or the clock restarts. No single stamp may then
stop the flight, so a jump is believed only once later states bear it out.
"""

import math
from typing import NamedTuple

from compaware_flight.errors import InputError
from compaware_flight.rollback import Stateful

GAP = 0.25
"""A silence of this many seconds, and of three ticks, is too long to take a difference over. It is about one lag."""

_LONGEST_PAUSE = 60.0  # s; no vehicle stays up on a setpoint so old, so a longer leap is taken for another clock
_WITNESSES = 3  # successive states that prove a clock has gone back; a reordered link delivers one or two late


class Moment(NamedTuple):
    """Where a state lies in time.

    Attributes:
        stamp: The time at which to read the reference, in s. It is the state's own, unless that is not yet believed.
        time: The flight time, in s. It equals the stamp until the states' clock jumps.
        follows: Whether the state follows on from the last, so that differences between the two mean something.
    """

    stamp: float
    time: float
    follows: bool


class FlightClock(Stateful):
    """Places each state in time. Call `is_new`, and then `advance` if it is.

    Args:
        period: The usual time between states, in s.

    Attributes:
        jumped: By how much the states' clock has jumped in all, in s.
    """

    def __init__(self, period: float) -> None:
        self.jumped = 0.0
        self._period, self._gap = period, max(GAP, 3 * period)
        self._stamp, self._offset = -math.inf, 0.0
        self._interrupted = False
        self._refused: tuple[float, ...] = ()
        self._doubted = math.inf
        self._before_gap = math.inf, 0.0

    def interrupt(self) -> None:
        """Say that the next state does not follow on from the last, and believe its stamp whatever it is."""
        self._interrupted = True

    def is_new(self, stamp: float) -> bool:
        """Return whether a stamp, in s, needs a step, and does not just repeat the last.

        Raises:
            InputError: If it is older than the last, and nothing shows yet that the clock has gone back.
        """
        if stamp >= self._stamp or self._interrupted or self._resumes(stamp):
            self._refused = ()
            return not 0 <= stamp - self._stamp < self._period / 100  # A difference over no time would be all noise.
        self._refused = (*(earlier for earlier in self._refused if earlier < stamp), stamp)
        if len(self._refused) < _WITNESSES:
            raise InputError(
                f"state.time went back from {self._stamp:.6f} to {stamp:.6f} s; "
                "if the clock has restarted, go on stepping or call interrupt()"
            )
        return True

    def advance(self, stamp: float) -> Moment:
        """Move on to a new stamp, in s."""
        step, is_first = stamp - self._stamp, self._stamp == -math.inf
        follows = 0 < step <= self._gap and not self._interrupted and self._doubted == math.inf
        doubted, self._doubted, self._refused = self._doubted, math.inf, ()
        if step > _LONGEST_PAUSE and not (is_first or self._interrupted or 0 <= stamp - doubted <= _LONGEST_PAUSE):
            self._doubted, stamp = stamp, self._stamp + self._period / 2
        elif not is_first:
            self._account_for(stamp, step)
        self._stamp, self._interrupted = stamp, False
        return Moment(stamp, stamp + self._offset, follows)

    def _resumes(self, stamp: float) -> bool:
        """Return whether a stamp carries on from before the last gap, which was then only a wrong stamp."""
        return 0 < stamp - self._before_gap[0] <= self._gap

    def _account_for(self, stamp: float, step: float) -> None:
        jumped = self.jumped
        if not 0 < step <= _LONGEST_PAUSE:  # Another clock: it takes over one tick after the last state.
            self._offset += self._period - step
            self.jumped = self._before_gap[1] if self._resumes(stamp) else jumped + step - self._period
        if step > self._gap:
            self._before_gap = self._stamp, jumped
        elif step < 0:
            self._before_gap = math.inf, 0.0
