"""The supervisor's own way down, for as long as the autopilot has not taken the landing over.

It shares nothing with the tracking law, whose failure may be why the flight ends.
"""

import math

import numpy as np

from compaware_flight import geometry
from compaware_flight.state import GRAVITY, Setpoint, State

SPEED = 0.5
"""The rate of descent, in m/s. It is ArduCopter's own LAND_SPEED."""

_STIFFNESS, _DAMPING = 2.0, 2.5  # of the horizontal PD loop, in 1/s² and 1/s; 1.4 rad/s, slow beside any attitude loop
_CLIMB_GAIN, _CLIMB_INTEGRAL = 3.0, 2.0  # of the vertical PI loop, in 1/s and 1/s²; poles at 1 and 2 rad/s


class Descent:
    """Holds a place and sinks at a steady rate. On the ground the integral winds the throttle down to zero."""

    def __init__(self, start: State, hover_throttle: float) -> None:
        self._place, self._heading = start.position[:2], float(geometry.yaw(start.attitude))
        self._hover, self._time = hover_throttle, start.time
        self._trim = 1.0  # the thrust over the weight that holds the rate of descent

    def level(self) -> Setpoint:
        """Return a level attitude at the throttle that holds the vehicle up: all there is without a state to trust."""
        return Setpoint(geometry.from_euler(0.0, 0.0, self._heading), self._hover * self._trim)

    def step(self, state: State) -> Setpoint:
        """Advance the controller, and return the setpoint that holds the place and descends at `SPEED`.

        Args:
            state: The newest, in the frame of `start`. The time since the last one, up to 0.2 s, drives the integral.
        """
        interval, self._time = min(state.time - self._time, 0.2), state.time
        error = -SPEED - state.velocity[2]
        # A vehicle that will not sink on much less than its weight is on the ground.
        haste = 4.0 if self._trim < 0.85 and error < -0.5 * SPEED else 1.0
        growth = haste * _CLIMB_INTEGRAL * min(max(error, -SPEED), 4 * SPEED) / GRAVITY
        self._trim = min(max(self._trim + growth * interval, 0.0), 1.5)
        lift = max(self._trim + max(_CLIMB_GAIN * error / GRAVITY, -0.5), 0.0)
        push = _STIFFNESS * (self._place - state.position[:2]) - _DAMPING * state.velocity[:2]
        push *= np.clip((self._trim - 0.5) / 0.3, 0.0, 1.0)  # Leaning on the ground would tip it over.
        upright = max(geometry.body_z(state.attitude)[2], math.cos(math.pi / 4))
        return Setpoint(geometry.from_thrust_direction((*push, GRAVITY), self._heading), self._hover * lift / upright)
