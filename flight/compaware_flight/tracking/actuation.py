"""Between forces and setpoints. All that is here applies to every law alike."""

import math

import numpy as np

from compaware_flight import geometry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import Array, Setpoint, State
from compaware_flight.tracking.envelope import Envelope

_LEAST_THRUST = 0.3  # of the weight; the direction of a smaller force swings too fast for the attitude to follow


class Drift:
    """The slow part of the difference between the reported position's rate and the reported velocity.

    An autopilot's estimator moves its position without its velocity, and a bias of b would cost an error of b / Λ.

    Args:
        time_constant: In s.
    """

    def __init__(self, time_constant: float) -> None:
        self._time_constant = time_constant
        self._bias = np.zeros(3)
        self._last: State | None = None

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        self._last = None

    def corrected(self, state: State) -> Array:
        """Take a new state, and return its `3` velocity without the bias, in m/s.

        Args:
            state: No earlier than the one before. Each call advances the estimate of the bias.
        """
        last, self._last = self._last or state, state
        elapsed = state.time - last.time
        unexplained = state.position - last.position - (state.velocity + last.velocity) * (elapsed / 2)
        self._bias = (self._time_constant * self._bias + unexplained) / (self._time_constant + elapsed)
        return state.velocity + self._bias


def force_envelope(limits: SafetyConfig, full_thrust: float, hover: float) -> Envelope:
    """Return the forces that may be asked for.

    Args:
        limits: Gives the tilt and throttle limits.
        full_thrust: The nominal thrust at full throttle, in N.
        hover: The throttle that holds the vehicle up.
    """
    least, most = max(limits.min_throttle, _LEAST_THRUST * hover), limits.max_throttle
    return Envelope(min(least, most) * full_thrust, most * full_thrust, math.radians(limits.max_tilt))


def to_setpoint(
    force: Array, axis: Array, heading: float, limits: SafetyConfig, full_thrust: float, rate: Array | None = None
) -> Setpoint:
    """Return the attitude that points along a force, and the throttle that gives its vertical part at once.

    Args:
        force: `3`, world frame, in N.
        axis: `3`, the direction that the thrust will have when this throttle acts.
        heading: The yaw to hold, in rad.
        limits: Gives the tilt and throttle limits.
        full_thrust: The nominal thrust at full throttle, in N.
        rate: `3`, the force's rate of change in N/s, to feed forward as body rates.
    """
    upright = max(axis[2], math.cos(math.radians(limits.max_tilt)))
    throttle = min(float(force[2] / upright / full_thrust), limits.max_throttle)
    attitude = geometry.from_thrust_direction(force, heading)
    if rate is None:
        return Setpoint(attitude, throttle)
    forward, left, _ = (rate @ geometry.rotation_matrix(attitude) / math.hypot(*force)).tolist()
    return Setpoint(attitude, throttle, np.array([-left, forward, 0.0]))
