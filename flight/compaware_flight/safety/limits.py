"""The last word on a setpoint, whichever controller made it."""

import math
import operator

import numpy as np

from compaware_flight import geometry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import Array, Setpoint


def limit(wanted: Setpoint, previous: Setpoint, config: SafetyConfig, period: float) -> Setpoint:
    """Return the setpoint nearest to `wanted` within the tilt, throttle and slew limits.

    Args:
        wanted: A finite setpoint with a unit quaternion.
        previous: The setpoint sent one period earlier.
        config: The limits.
        period: In s.
    """
    max_tilt, max_turn = math.radians(config.max_tilt), math.radians(config.attitude_slew) * period
    allowed = _within_tilt(wanted.attitude, max_tilt)
    attitude = _turn_towards(previous.attitude, allowed, max_turn)
    attitude = _within_tilt(attitude, max_tilt)  # The shortest turn between two headings can lean further than both.
    throttle = min(max(wanted.throttle, config.min_throttle), config.max_throttle)
    step = config.throttle_slew * period
    throttle = min(max(throttle, previous.throttle - step), previous.throttle + step)
    # Rates would push the vehicle on past the tilt limit. They stay through a slew, since losing them is itself a step.
    if wanted.body_rates is None or allowed is not wanted.attitude:
        return Setpoint(attitude, throttle)
    excess = math.hypot(*wanted.body_rates.tolist()) / math.radians(config.attitude_slew)
    return Setpoint(attitude, throttle, wanted.body_rates / max(excess, 1.0))


def _within_tilt(attitude: Array, max_tilt: float) -> Array:
    """Lean less in the same direction: `w` and `z` hold the turn about the vertical, `x` and `y` the lean."""
    w, x, y, z = attitude.tolist()
    turn, lean = math.hypot(w, z), math.hypot(x, y)
    if lean <= math.sin(max_tilt / 2):
        return attitude
    if turn == 0:
        return geometry.IDENTITY
    more, less = math.cos(max_tilt / 2) / turn, math.sin(max_tilt / 2) / lean
    return np.array([more * w, less * x, less * y, more * z])


def _turn_towards(start: Array, end: Array, max_angle: float) -> Array:
    """Turn by at most an angle, which is spent on the thrust's direction first and on the twist about it second."""
    least = math.cos(min(max_angle, math.pi) / 2)
    if abs(sum(map(operator.mul, start.tolist(), end.tolist()))) >= least:
        return end
    turn = _within_tilt(geometry.multiply(geometry.conjugate(start), end), max_angle)
    swing, twist = geometry.tilt(turn), geometry.heading(turn)
    spare = 2 * math.acos(min(least / math.cos(swing / 2), 1.0))
    twist = min(max(twist, -spare), spare)
    return geometry.normalise(geometry.multiply(start, geometry.tilted(geometry.body_z(turn).tolist(), twist)))
