"""Where the commands that are already on their way will have taken the vehicle, as in a Smith predictor.

The thrust follows the delayed command with a time constant τ. So a change of the command by Δu that has acted for a
time s has changed the thrust, the velocity and the position by Δu times

    a = 1 − e^(−s/τ),        v = s − τ a,        p = s² / 2 − τ v

The motion is the sum of these responses and of what the present thrust would do if it stayed.
"""

import math
from typing import NamedTuple

from compaware_flight.geometry import combine
from compaware_flight.rollback import Stateful
from compaware_flight.state import Vector
from compaware_flight.tracking.lag import MEMORY


class Kinematics(NamedTuple):
    """A point mass with a lagging thrust. All are `3` vectors in the world frame.

    Attributes:
        position: In m.
        velocity: In m/s.
        thrust: For each kg, in m/s².
    """

    position: Vector
    velocity: Vector
    thrust: Vector


class SmithPredictor(Stateful):
    """The recent thrust commands, each of which acts from one dead time after it was sent until the next one does."""

    def __init__(self) -> None:
        self._sent: tuple[tuple[float, Vector], ...] = ()  # newest first

    def add(self, time: float, thrust: Vector) -> None:
        """Record a command, and forget those that were replaced more than a second ago.

        Args:
            time: When it was sent, in s. It must not be earlier than the last.
            thrust: `3`, the thrust asked for, per unit mass, in the world frame, in m/s².
        """
        sent = self._sent
        self._sent = ((time, thrust), *(sent[:-1] if len(sent) > 1 and sent[-2][0] < time - MEMORY else sent))

    def predict(
        self, time: float, motion: Kinematics, external: Vector, delay: float, time_constant: float
    ) -> Kinematics:
        """Return the motion one dead time later, when a command sent now starts to act.

        Args:
            time: Now, in s.
            motion: The vehicle now.
            external: `3`, gravity and the disturbance for each kg, in m/s². It is taken as constant.
            delay: The dead time, in s.
            time_constant: That of the thrust's first-order lag behind the delayed command, in s.
        """
        positions = [(1.0, motion.position), (delay, motion.velocity), (delay**2 / 2, external)]
        velocities, thrusts = [(1.0, motion.velocity), (delay, external)], []
        a = v = p = 0.0  # Each command's weight is its own response less that of the command which replaced it.
        for sent, command in self._sent:
            span, later_a, later_v, later_p = min(time - sent, delay), a, v, p
            a = -math.expm1(-span / time_constant)
            v = span - time_constant * a
            p = span**2 / 2 - time_constant * v
            positions.append((p - later_p, command))
            velocities.append((v - later_v, command))
            thrusts.append((a - later_a, command))
            if span == delay:
                break
        return Kinematics(
            combine(*positions, (delay**2 / 2 - p, motion.thrust)),
            combine(*velocities, (delay - v, motion.thrust)),
            combine(*thrusts, (1 - a, motion.thrust)),
        )
