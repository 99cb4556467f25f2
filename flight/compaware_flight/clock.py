"""Time for a flight: the wall clock, or simulated time that passes only while the flight sleeps."""

import time
from collections.abc import Callable
from typing import Protocol


class Clock(Protocol):
    """Seconds since the clock was made.

    Attributes:
        lockstep: Whether time stands still between sleeps.
        epoch: The Unix time at which the clock read zero, in s.
    """

    lockstep: bool
    epoch: float

    def now(self) -> float:
        """Return the time in s. It never decreases."""

    def sleep_until(self, deadline: float) -> None:
        """Return once `now()` has reached the deadline, which may already have passed.

        Args:
            deadline: In s on this clock.
        """


class RealClock:
    """The machine's monotonic clock."""

    lockstep = False

    def __init__(self) -> None:
        self.epoch = time.time()
        self._start = time.monotonic()

    def now(self) -> float:
        """Return the time in s."""
        return time.monotonic() - self._start

    def sleep_until(self, deadline: float) -> None:
        """Sleep until the deadline.

        Args:
            deadline: In s on this clock.
        """
        time.sleep(max(0.0, deadline - self.now()))


class LockstepClock:
    """A clock whose sleep runs a simulation, so that a flight repeats exactly however slow the machine is.

    Args:
        advance: Runs the simulation up to the time it is given.
    """

    lockstep = True
    epoch = 1_735_689_600.0  # a fixed date, 2025-01-01, so that logs repeat too

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance = advance
        self._now = 0.0

    def now(self) -> float:
        """Return the simulated time in s."""
        return self._now

    def sleep_until(self, deadline: float) -> None:
        """Simulate until the deadline.

        Args:
            deadline: In s on this clock.
        """
        if deadline > self._now:
            self._advance(deadline)
            self._now = deadline
