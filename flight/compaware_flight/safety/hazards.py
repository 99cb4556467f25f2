"""The conditions under which a flight must not start or go on."""

import math
from dataclasses import dataclass

from compaware_flight import geometry
from compaware_flight.link import Shift, Telemetry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import Array, State, Vector


@dataclass(frozen=True)
class Ending:
    """Why a flight ends.

    Attributes:
        outcome: A word or two that a program can match, such as `"completed"` or `"geofence"`.
        detail: The rest, for a person.
        by_autopilot: Whether the autopilot can be trusted with the landing. Otherwise the supervisor flies down.
    """

    outcome: str
    detail: str = ""
    by_autopilot: bool = True


COMPLETED = Ending("completed")
MOTORS_STOPPED = Ending("motors stopped", "the kill switch, an emergency stop or flight termination stopped the motors")


def find_fault(config: SafetyConfig, telemetry: Telemetry) -> Ending | None:
    """Return what is wrong with the vehicle or with what we know of it, if anything."""
    if telemetry.motors_stopped:
        return MOTORS_STOPPED
    if blindness := find_blindness(config, telemetry):
        return blindness
    assert telemetry.state is not None
    if telemetry.battery is not None and telemetry.battery < config.min_battery:
        return Ending("low battery", f"{telemetry.battery:.0%} left, and safety.min_battery is {config.min_battery:g}")
    if (tilt := math.degrees(geometry.tilt(telemetry.state.attitude))) > config.upset_tilt:
        return Ending("upset", f"tilted by {tilt:.0f}°, and safety.upset_tilt is {config.upset_tilt:g}")
    return None


def find_blindness(config: SafetyConfig, telemetry: Telemetry) -> Ending | None:
    """Return why the state cannot be flown on, if it cannot."""
    state = telemetry.state
    if telemetry.mocap_stale:
        return Ending("mocap lost", f"no usable pose for {telemetry.mocap_age:.2f} s")
    # ArduCopter stops sending a position that it has given up, so its word comes before the timeout.
    if not telemetry.estimator_ok and telemetry.silence < config.telemetry_timeout:
        return Ending("estimator", "the autopilot does not trust its position")
    if state is None or telemetry.state_age > config.telemetry_timeout:
        return Ending("telemetry lost", f"no position or attitude for {telemetry.state_age:.2f} s")
    if not state.is_finite:
        return Ending("non-finite", "the autopilot reported a state that is not finite")
    if jump := _find_jump(config, telemetry.shift):
        return jump
    # The estimate and the pose are not of the same instant, so the limit grows with what the vehicle covers meanwhile.
    lag = telemetry.state_age + (telemetry.mocap_age or 0.0)
    if telemetry.mocap_error > config.max_mocap_error + lag * math.hypot(*state.velocity.tolist()):
        limit = f"safety.max_mocap_error is {config.max_mocap_error:g}"
        return Ending("estimator", f"its position is {telemetry.mocap_error:.2f} m from the pose, and {limit}")
    return None


def _find_jump(config: SafetyConfig, shift: Shift) -> Ending | None:
    """A jump may have undone an earlier drift, so the fence and the floor are uncertain by as much as it."""
    if not shift.jumps:
        return None
    for name, size, unit, limit in (
        ("position", shift.position, " m", config.max_position_jump),
        ("velocity", shift.velocity, " m/s", config.max_velocity_jump),
        ("yaw", math.degrees(shift.yaw), "°", config.max_yaw_jump),
    ):
        if size > limit:
            cause = f"the autopilot's estimate of {name} jumped by {size:.2f}{unit}"
            return Ending("estimator jump", f"{cause}, and safety.max_{name}_jump is {limit:g}")
    return None


def find_stray(
    config: SafetyConfig, state: State, home: Array, expected: Vector | None, *, floor: bool
) -> Ending | None:
    """Return how the vehicle is out of place, if it is.

    Args:
        config: The geofence.
        state: The vehicle.
        home: `3`, the take-off point, in m.
        expected: `3`, where the vehicle should be, in m. `None` during the climb.
        floor: Whether the floor applies.
    """
    if breach := fence_breach(config, state.position - home, state.velocity, floor=floor):
        return Ending("geofence", f"the vehicle {breach}")
    if expected is not None and (error := math.dist(state.position.tolist(), expected)) > config.max_error:
        return Ending("off course", f"{error:.2f} m from the reference, and safety.max_error is {config.max_error:g}")
    return None


def fence_breach(config: SafetyConfig, offset: Array, velocity: Array, *, floor: bool = True) -> str | None:
    """Say which side of the geofence a motion crosses within the lookahead, if any.

    Args:
        config: The geofence.
        offset: `3`, from the take-off point, in m.
        velocity: `3`, in m/s.
        floor: Whether the floor applies.

    Returns:
        Words that complete "the vehicle ...", or None inside the fence.
    """
    now = offset.tolist()
    for x, y, z in (now, geometry.combine((1, now), (config.lookahead, velocity.tolist()))):
        if math.hypot(x, y) > config.radius:
            return f"heads {math.hypot(x, y):.2f} m from the take-off point, and safety.radius is {config.radius:g}"
        if z > config.ceiling:
            return f"heads up to {z:.2f} m, and safety.ceiling is {config.ceiling:g}"
        if floor and z < config.floor:
            return f"heads down to {z:.2f} m, and safety.floor is {config.floor:g}"
    return None
