"""The conditions under which a flight must not start or go on."""

import math
from dataclasses import dataclass

from compaware_flight import geometry
from compaware_flight.link import Telemetry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import Array, State


@dataclass(frozen=True)
class Ending:
    """Why a flight ends.

    Attributes:
        outcome: A word or two that a program can match, such as `"completed"` or `"geofence"`.
        detail: The rest, for a person.
    """

    outcome: str
    detail: str = ""


COMPLETED = Ending("completed")


def find_fault(config: SafetyConfig, telemetry: Telemetry) -> Ending | None:
    """Return what is wrong with the vehicle or with what we know of it, if anything."""
    state = telemetry.state
    if state is None or telemetry.state_age > config.telemetry_timeout:
        return Ending("telemetry lost", f"no position or attitude for {telemetry.state_age:.2f} s")
    if not state.is_finite:
        return Ending("non-finite", "the autopilot reported a state that is not finite")
    if telemetry.mocap_stale:
        return Ending("mocap lost", f"no usable pose for {telemetry.mocap_age:.2f} s")
    if not telemetry.estimator_ok:
        return Ending("estimator", "the autopilot does not trust its position")
    if telemetry.battery is not None and telemetry.battery < config.min_battery:
        return Ending("low battery", f"{telemetry.battery:.0%} left, and safety.min_battery is {config.min_battery:g}")
    if (tilt := math.degrees(geometry.tilt(state.attitude))) > config.upset_tilt:
        return Ending("upset", f"tilted by {tilt:.0f}°, and safety.upset_tilt is {config.upset_tilt:g}")
    return None


def find_stray(config: SafetyConfig, state: State, home: Array, expected: Array | None) -> Ending | None:
    """Return how the vehicle is out of place, if it is.

    Args:
        config: The geofence.
        state: The vehicle.
        home: `3`, the take-off point, in m.
        expected: `3`, where the vehicle should be, in m. `None` during take-off, when the floor does not apply.
    """
    if breach := fence_breach(config, state.position - home, state.velocity, floor=expected is not None):
        return Ending("geofence", f"the vehicle {breach}")
    if expected is not None and (error := math.dist(state.position, expected)) > config.max_error:
        return Ending("off course", f"{error:.2f} m from the reference, and safety.max_error is {config.max_error:g}")
    return None


def fence_breach(config: SafetyConfig, offset: Array, velocity: Array, *, floor: bool = True) -> str | None:
    """Say which side of the geofence a motion crosses within the lookahead, if any.

    Args:
        config: The geofence.
        offset: `3`, from the take-off point, in m.
        velocity: `3`, in m/s.
        floor: Whether the floor applies.
    """
    for x, y, z in (offset.tolist(), (offset + config.lookahead * velocity).tolist()):
        if math.hypot(x, y) > config.radius:
            return f"heads {math.hypot(x, y):.2f} m from the take-off point, and safety.radius is {config.radius:g}"
        if z > config.ceiling:
            return f"heads up to {z:.2f} m, and safety.ceiling is {config.ceiling:g}"
        if floor and z < config.floor:
            return f"heads down to {z:.2f} m, and safety.floor is {config.floor:g}"
    return None
