"""The model of how a vehicle answers a command: a dead time T, and then a first-order lag τ.

    response = e^(−sT) / (1 + τs) × command

`identification` finds T and τ in flight, and the barriers' `SmithPredictor` runs the model ahead of the present.
"""

import math
from dataclasses import dataclass

from compaware_flight.rollback import Stateful

MEMORY = 1.0
"""For how long a command is remembered, in s. It is more than any dead time that can be flown with."""


@dataclass(frozen=True)
class Lag:
    """The step response of one channel, as the telemetry shows it.

    Attributes:
        total: The time to 63 % of a step, τ + T, in s.
        delay: The dead time T, in s. It holds the link's round trip, and any fast dynamics that act like a delay.
        spread: The standard deviation of `total`, in s.
    """

    total: float
    delay: float
    spread: float = 0.0

    @property
    def time_constant(self) -> float:
        """τ, in s."""
        return self.total - self.delay


def low_pass(value: float, target: float, elapsed: float, time_constant: float) -> float:
    """Return a first-order lag's next value by backward Euler, which is stable for any step and any time constant.

    Args:
        value: The last value.
        target: The input since then.
        elapsed: The step, in s. Positive, and infinite to start at the input.
        time_constant: In s. With zero the value is the input.
    """
    return value + (target - value) / (1 + time_constant / elapsed)


class LagModel(Stateful):
    """The response that a `Lag` predicts for a run of commands, stepped as the models of a `LagFit` are."""

    def __init__(self) -> None:
        self._commands: tuple[tuple[float, float, float], ...] = ()  # the start, the end and the value, newest first
        self._response = 0.0

    def restart(self) -> None:
        """Go on as if the next command had always been in force."""
        self._commands = ()

    def advance(self, time: float, command: float, lag: Lag) -> float:
        """Return the response at a new time, in the command's unit.

        Args:
            time: In s, later than the last.
            command: What was in force since the previous call.
            lag: The channel's response. It may change from call to call.
        """
        commands = self._commands
        if not commands:
            self._commands, self._response = ((-math.inf, time, command),), command
            return command
        before = commands[0][1]
        self._commands = ((before, time, command), *(commands[:-1] if commands[-1][1] < before - MEMORY else commands))
        start, end, change = before - lag.delay, time - lag.delay, 0.0
        for began, ended, value in self._commands:
            if ended <= start:
                break
            if began < end:
                change += (value - self._response) * (min(ended, end) - max(began, start))
        self._response -= math.expm1((start - end) / lag.time_constant) * change / (end - start)
        return self._response
