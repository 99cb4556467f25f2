"""PX4's uORB topics, whether they come from a ULog file, from tables exported from one, or from a ROS 2 bag."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.geometry import body_z
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.logs.differences import from_positions
from compaware_flight.logs.recording import NEW_ESTIMATOR, RESET
from compaware_flight.logs.sources import Sources, StateSource, ThrustSource, in_either_frame
from compaware_flight.logs.timeline import Stream
from compaware_flight.state import Array

Topics = Mapping[str, Mapping[str, Array]]
"""The values of each field of each topic, with its `timestamp` in µs."""


def _items(name: str, length: int = 3) -> list[str]:
    return [f"{name}[{i}]" for i in range(length)]


POSITION, ODOMETRY, _ATTITUDE = "vehicle_local_position", "vehicle_odometry", "vehicle_attitude"
_STATE, _VALID, _QUATERNION = ["x", "y", "z", "vx", "vy", "vz"], ["v_xy_valid", "v_z_valid"], _items("q", 4)
# The position, attitude and velocity of an odometry, from PX4 1.14 on and before it.
_ODOMETRIES = ([*_items("position"), *_QUATERNION, *_items("velocity")], [*_STATE[:3], *_QUATERNION, *_STATE[3:]])
_BODY_FRD = 3  # a value of velocity_frame

# Topic, field and sign of the collective thrust, from the newest firmware to the oldest.
_THRUSTS = (
    ("vehicle_thrust_setpoint", "xyz[2]", -1.0),
    ("actuator_controls_0", "control[3]", 1.0),
    ("vehicle_rates_setpoint", "thrust_body[2]", -1.0),
    ("vehicle_attitude_setpoint", "thrust_body[2]", -1.0),
    ("vehicle_attitude_setpoint", "thrust", 1.0),
)
MOTORS, MOTOR_FIELDS = "actuator_motors", _items("control", 12)
"""The thrust of each motor, which is NaN for those that the vehicle lacks."""
THRUST_TOPICS = {MOTORS, *(topic for topic, _, _ in _THRUSTS)}
_OFFBOARD = ("vehicle_control_mode", ["flag_control_offboard_enabled"])
_OBEYING = (14, *range(23, 31))  # the values of nav_state for Offboard, and for the modes that ROS 2 nodes register
_ACCELEROMETERS = (("sensor_combined", _items("accelerometer_m_s2")), ("vehicle_acceleration", _items("xyz")))
_SETPOINT = ("vehicle_attitude_setpoint", _items("q_d", 4))
_VOLTAGE = ("battery_status", ["voltage_v"])
_MODE = ("vehicle_status", ["nav_state"])
# Topic, field, and the value at which the vehicle is not flying as a multirotor.
_GROUNDED = (
    ("vehicle_land_detected", "landed", 1),
    ("vehicle_land_detected", "ground_contact", 1),
    ("vehicle_status", "vehicle_type", 2),  # fixed wing
    ("vehicle_status", "in_transition_mode", 1),
    ("vehicle_status", "arming_state", 1),  # disarmed
    ("actuator_armed", "armed", 0),
    ("actuator_armed", "manual_lockdown", 1),  # the kill switch, later renamed
    ("actuator_armed", "kill", 1),
    ("actuator_armed", "force_failsafe", 1),  # flight termination, likewise
    ("actuator_armed", "termination", 1),
)
# Topic and field that change when the estimate may jump.
_BREAKS = (
    *((POSITION, f"{name}_reset_counter", RESET) for name in ("xy", "z", "vxy", "vz", "heading")),
    (_ATTITUDE, "quat_reset_counter", RESET),
    (ODOMETRY, "reset_counter", RESET),
    ("estimator_selector_status", "primary_instance", NEW_ESTIMATOR),
)
_MODES = {
    **{0: "Manual", 1: "Altitude", 2: "Position", 3: "Mission", 4: "Hold", 5: "Return", 10: "Acro", 12: "Descend"},
    **{13: "Termination", 14: "Offboard", 15: "Stabilized", 17: "Takeoff", 18: "Land", 19: "Follow", 21: "Orbit"},
}


def _wanted() -> dict[str, list[str]]:
    fields = {
        POSITION: [*_STATE, *_VALID],
        _ATTITUDE: [*_QUATERNION],
        ODOMETRY: [*_ODOMETRIES[0], *_STATE, "velocity_frame"],
    }
    singles = [(topic, [field]) for topic, field, _ in (*_THRUSTS, *_GROUNDED, *_BREAKS)]
    for topic, names in (*singles, *_ACCELEROMETERS, _SETPOINT, _VOLTAGE, _MODE, _OFFBOARD):
        fields.setdefault(topic, []).extend(names)
    return fields


FIELDS = _wanted()
"""The fields of each topic that `from_topics` can use."""


def from_topics(topics: Topics, path: Path, hover_guess: float = 0.5, notes: Sequence[str] = ()) -> Sources:
    """Return the sources in a log that holds nothing but uORB topics.

    Args:
        topics: Any of `FIELDS`.
        path: The log, for messages.
        hover_guess: A rough hover throttle.
        notes: What the caller has to tell the user.

    Raises:
        InputError: If the state, the attitude or the thrust is missing.
    """
    found = replace(context(topics), states=states(topics, path), thrusts=thrusts(topics, hover_guess), notes=notes)
    if not (found.states and found.thrusts):
        lacking = _THRUSTS[0][0] if found.states else _ATTITUDE if _stream(topics, POSITION, _STATE) else POSITION
        raise InputError(f"{path} has no {lacking} data; it was not logged, or the file ends before it")
    return found


def states(topics: Topics, path: Path, differenced: bool = False) -> list[StateSource]:
    """Return the local position with the attitude, and the odometry, as far as the topics hold them.

    Args:
        topics: Any of `FIELDS`.
        path: The log, for messages.
        differenced: Whether the velocity is to come from the position.

    Raises:
        InputError: If PX4 never trusts its velocity.
    """
    flags = None if differenced else _stream(topics, POSITION, _VALID)
    if flags and (flags.values.min(axis=1) == 0).all():
        raise InputError(
            f"{path}: PX4 marks its velocity estimate as invalid in all {len(flags.time)} samples "
            f"({np.ptp(flags.time):.1f} s), as it does without GPS or motion capture"
        )

    def velocity(stream: Stream) -> Array:
        invalid = flags is not None and flags.latest(stream.time).min(axis=1, keepdims=True) == 0
        return np.where(invalid, np.nan, flip_vector(stream.values[:, -3:]))

    found = []
    if (state := _stream(topics, POSITION, _STATE)) and (attitude := _stream(topics, _ATTITUDE, _QUATERNION)):
        name, position, attitude = f"PX4's {POSITION}", flip_vector(state.values[:, :3]), attitude.map(flip_attitude)
        if differenced:
            found.append(from_positions(name, Stream(state.time, np.hstack([position, attitude.fresh(state.time)]))))
        else:
            found.append(StateSource(name, Stream(state.time, np.hstack([position, velocity(state)])), attitude))
    if odometry := next(filter(None, (_stream(topics, ODOMETRY, fields) for fields in _ODOMETRIES)), None):
        name, frame = f"PX4's {ODOMETRY}", _stream(topics, ODOMETRY, ["velocity_frame"])
        pose = odometry.map(lambda values: np.hstack([flip_vector(values[:, :3]), flip_attitude(values[:, 3:7])]))
        in_body = frame is not None and frame.values == _BODY_FRD
        found += (
            [from_positions(name, pose)]
            if differenced
            else in_either_frame(name, pose, velocity(odometry), in_body, "")
        )
    return found


def thrusts(topics: Topics, hover_guess: float = 0.5) -> list[ThrustSource]:
    """Return each collective throttle that the topics hold, under the name of its topic."""
    found = [
        ThrustSource(topic, Stream(stream.time, sign * stream.values), hover_guess)
        for topic, field, sign in _THRUSTS
        if (stream := _stream(topics, topic, [field]))
    ]
    used = [field for field in MOTOR_FIELDS if (topics.get(MOTORS, {}).get(field, np.zeros(0)) > 0).any()]
    if used and (motors := _stream(topics, MOTORS, used)):
        found.append(ThrustSource(MOTORS, motors.map(lambda each: np.nan_to_num(each).mean(axis=1, keepdims=True))))
    return found


def obeys(topics: Topics) -> Stream | None:
    """Return the `m × 1` reports of whether PX4 flies by the setpoints that it is sent, if the topics tell."""
    mode = _stream(topics, *_MODE)
    return mode.map(lambda states: np.isin(states, _OBEYING).astype(float)) if mode else _stream(topics, *_OFFBOARD)


def context(topics: Topics) -> Sources:
    """Return all that the topics hold beside the state and the thrust."""
    accelerometer = next(filter(None, (_stream(topics, *source) for source in _ACCELEROMETERS)), None)
    setpoint, mode = _stream(topics, *_SETPOINT), _stream(topics, *_MODE)
    flags = [(flag, value) for name, field, value in _GROUNDED if (flag := _stream(topics, name, [field]))]
    counters = [(counter, why) for name, field, why in _BREAKS if (counter := _stream(topics, name, [field]))]
    return Sources(
        (),
        (),
        accelerometer=accelerometer and accelerometer.map(flip_vector),
        commanded_axis=setpoint and setpoint.map(flip_attitude).map(body_z),
        voltage=_stream(topics, *_VOLTAGE),
        grounded=[Stream(flag.time, 1.0 * (flag.values == value)) for flag, value in flags],
        breaks=[event for counter, why in counters for event in counter.events(why)],
        modes=mode.named_changes(lambda n: _MODES.get(n, f"mode {n}")) if mode else (),
    )


def _stream(topics: Topics, topic: str, fields: Sequence[str]) -> Stream | None:
    data = topics.get(topic, {})
    if any(field not in data for field in ("timestamp", *fields)) or not len(data["timestamp"]):
        return None
    return Stream(data["timestamp"] / 1e6, np.column_stack([data[field] for field in fields]).astype(np.float64))
