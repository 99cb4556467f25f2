"""Between forces and setpoints. All that is here applies to every law alike."""

import math

import numpy as np

from compaware_flight import geometry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import Array, Setpoint, Vector
from compaware_flight.tracking.envelope import Envelope

_LEAST_THRUST = 0.3  # of the weight; the direction of a smaller force swings too fast for the attitude to follow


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
    force: Array, upright: float, heading: float, limits: SafetyConfig, full_thrust: float, rate: Vector | None = None
) -> Setpoint:
    """Return the attitude that points along a force, and the throttle that gives its vertical part at once.

    Args:
        force: `3`, world frame, in N.
        upright: The vertical part of the direction that the thrust will have when this throttle acts.
        heading: The yaw to hold, in rad.
        limits: Gives the tilt and throttle limits.
        full_thrust: The nominal thrust at full throttle, in N.
        rate: `3`, the force's rate of change in N/s, to feed forward as body rates.
    """
    x, y, z = force.tolist()
    upright = max(upright, math.cos(math.radians(limits.max_tilt)))
    throttle = min(z / upright / full_thrust, limits.max_throttle)
    attitude = geometry.from_thrust_direction(force, heading)
    if rate is None:
        return Setpoint(attitude, throttle)
    (forward, left, _), size = geometry.to_body(attitude.tolist(), rate), math.hypot(x, y, z)
    return Setpoint(attitude, throttle, np.array([-left / size, forward / size, 0.0]))
