"""A frame for the flight in which the estimate never jumps.

A jump of position or velocity is subtracted from all later states, so the vehicle stays where it is. A jump of heading
leaves the world's axes as they were, since GPS or motion capture fix those. It is taken out about the body's z axis:
the thrust still points where the autopilot now believes it does, and the vehicle does not turn.
"""

import math

import numpy as np

from compaware_flight.geometry import from_euler, multiply, rotation_matrix
from compaware_flight.link.jumps import Jump
from compaware_flight.link.telemetry import Shift
from compaware_flight.state import Array, Setpoint, State

_FADE = 5.0  # s in which a jump of velocity is let through after all, since the new velocity is probably the better


class ContinuousFrame:
    """Converts states from the autopilot's frame, and setpoints back to it. The two agree until the first jump.

    Attributes:
        shift: The jumps so far.
    """

    def __init__(self) -> None:
        self.shift = Shift()
        self._position, self._velocity, self._yaw = np.zeros(3), np.zeros(3), 0.0
        self._time = -math.inf

    def absorb(self, jump: Jump) -> None:
        """Take a jump out of the next state and of all later ones.

        Args:
            jump: The step in the autopilot's position, velocity and heading. That in the velocity is let through again
                with a time constant of 5 s.
        """
        self._position += jump.position
        self._velocity += jump.velocity
        self._yaw = math.remainder(self._yaw + jump.yaw, math.tau)
        self.shift = Shift(
            self.shift.jumps + 1, math.hypot(*self._position), math.hypot(*self._velocity), abs(self._yaw)
        )

    def from_autopilot(self, state: State) -> State:
        """Return a state in this frame, with the jumps so far taken out.

        Args:
            state: In the autopilot's frame, with z up. Give states in order of time, which drives the fading of a jump
                in velocity.
        """
        interval, self._time = state.time - self._time, state.time
        if not self.shift.jumps:
            return state
        self._velocity *= math.exp(-interval / _FADE)
        attitude, force = _turn(state.attitude, state.specific_force, -self._yaw)
        return State(state.time, state.position - self._position, state.velocity - self._velocity, attitude, force)

    def to_autopilot(self, setpoint: Setpoint) -> Setpoint:
        """Return a setpoint in the autopilot's frame, with the jumps of heading put back in.

        Args:
            setpoint: In this frame. Its attitude and body rates are turned, and its throttle is kept.
        """
        if not self._yaw:
            return setpoint
        attitude, rates = _turn(setpoint.attitude, setpoint.body_rates, self._yaw)
        return Setpoint(attitude, setpoint.throttle, rates)


def _turn(attitude: Array, vector: Array | None, angle: float) -> tuple[Array, Array | None]:
    """Turn the body's axes about its z, and return the attitude and a body vector in the new axes."""
    turn = from_euler(0.0, 0.0, angle)
    return multiply(attitude, turn), None if vector is None else vector @ rotation_matrix(turn)
