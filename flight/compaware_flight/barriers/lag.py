"""Where the commands that are already on their way will have taken the vehicle, as in a Smith predictor."""

import math
from collections import deque
from typing import NamedTuple

from compaware_flight.state import Array

_MEMORY = 1.0  # s, more than any dead time that can be flown with


class Motion(NamedTuple):
    """A point mass with a lagging thrust. All are `3` vectors in the world frame.

    Attributes:
        position: In m.
        velocity: In m/s.
        thrust: For each kg, in m/s².
    """

    position: Array
    velocity: Array
    thrust: Array


class Commands:
    """The recent thrust commands, each of which acts from one dead time after it was sent until the next one does."""

    def __init__(self) -> None:
        self._sent: deque[tuple[float, Array]] = deque()

    def add(self, time: float, thrust: Array) -> None:
        """Record a command, and forget those that were replaced more than a second ago.

        Args:
            time: When it was sent, in s. It must not be earlier than the last.
            thrust: `3`, the thrust asked for, per unit mass, in the world frame, in m/s².
        """
        self._sent.append((time, thrust))
        while len(self._sent) > 1 and self._sent[1][0] < time - _MEMORY:
            self._sent.popleft()

    def predict(self, time: float, motion: Motion, external: Array, delay: float, time_constant: float) -> Motion:
        """Return the motion one dead time later, when a command sent now starts to act.

        Args:
            time: Now, in s.
            motion: The vehicle now.
            external: `3`, gravity and the disturbance for each kg, in m/s². It is taken as constant.
            delay: The dead time, in s.
            time_constant: That of the thrust's first-order lag behind the delayed command, in s.
        """
        position, velocity, thrust = motion
        start, command = time - delay, thrust
        for end, following in (*self._sent, (time, thrust)):
            if end > start:
                span, behind, steady = end - start, thrust - command, command + external
                decay = math.exp(-span / time_constant)
                once = time_constant * (1 - decay)  # The first and second integrals of the decay.
                twice = time_constant * (span - once)
                position = position + span * velocity + span**2 / 2 * steady + twice * behind
                velocity, thrust, start = velocity + span * steady + once * behind, command + decay * behind, end
            command = following
        return Motion(position, velocity, thrust)
