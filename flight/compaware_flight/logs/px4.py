"""PX4's uORB topics, whether they come from a ULog file, from tables exported from one, or from a ROS 2 bag."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.geometry import body_z, rotation_matrix
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.logs.recording import NEW_ESTIMATOR, RESET, Recording
from compaware_flight.logs.timeline import Event, Stream
from compaware_flight.state import Array

Topics = Mapping[str, Mapping[str, Array]]
"""The values of each field of each topic, with its `timestamp` in µs."""


def _items(name: str, length: int = 3) -> list[str]:
    return [f"{name}[{i}]" for i in range(length)]


POSITION, ODOMETRY, _ATTITUDE = "vehicle_local_position", "vehicle_odometry", "vehicle_attitude"
_STATE, _VALID, _QUATERNION = ["x", "y", "z", "vx", "vy", "vz"], ["v_xy_valid", "v_z_valid"], _items("q", 4)
_ODOMETRY_STATE = [*_items("position"), *_items("velocity"), *_QUATERNION, "velocity_frame"]
_BODY_FRD = 3  # a value of velocity_frame

# Topic, field and sign of the collective thrust, from the newest firmware to the oldest.
_THRUSTS = (
    ("vehicle_thrust_setpoint", "xyz[2]", -1.0),
    ("actuator_controls_0", "control[3]", 1.0),
    ("vehicle_rates_setpoint", "thrust_body[2]", -1.0),
    ("vehicle_attitude_setpoint", "thrust_body[2]", -1.0),
    ("vehicle_attitude_setpoint", "thrust", 1.0),
)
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
    fields = {POSITION: [*_STATE, *_VALID], _ATTITUDE: [*_QUATERNION], ODOMETRY: [*_ODOMETRY_STATE]}
    singles = [(topic, [field]) for topic, field, _ in (*_THRUSTS, *_GROUNDED, *_BREAKS)]
    for topic, names in (*singles, *_ACCELEROMETERS, _SETPOINT, _VOLTAGE, _MODE):
        fields.setdefault(topic, []).extend(names)
    return fields


FIELDS = _wanted()
"""The fields of each topic that `from_topics` can use."""


def from_topics(topics: Topics, path: Path, hover_guess: float = 0.5, notes: Sequence[str] = ()) -> Recording:
    """Return the estimator's state, the collective thrust setpoint, and whatever else of use the topics hold.

    Args:
        topics: Any of `FIELDS`.
        path: The log, for messages.
        hover_guess: A rough hover throttle.
        notes: What the caller has to tell the user.

    Raises:
        InputError: If the state, the attitude or the thrust is missing.
    """
    state, attitude = _estimate(topics, path)
    topic, field, sign = next((each for each in _THRUSTS if _stream(topics, each[0], [each[1]])), _THRUSTS[0])
    thrust = _required(topics, topic, [field], path)
    accelerometer = next(filter(None, (_stream(topics, *source) for source in _ACCELEROMETERS)), None)
    setpoint, mode = _stream(topics, *_SETPOINT), _stream(topics, *_MODE)
    flags = [(flag, value) for name, field, value in _GROUNDED if (flag := _stream(topics, name, [field]))]
    counters = [(counter, why) for name, field, why in _BREAKS if (counter := _stream(topics, name, [field]))]
    return Recording.of(
        Stream(state.time, flip_vector(state.values.reshape(-1, 2, 3)).reshape(-1, 6)),
        Stream(attitude.time, flip_attitude(attitude.values)),
        Stream(thrust.time, sign * thrust.values),
        hover_guess=hover_guess,
        accelerometer=accelerometer and Stream(accelerometer.time, flip_vector(accelerometer.values)),
        commanded_axis=setpoint and Stream(setpoint.time, body_z(flip_attitude(setpoint.values))),
        voltage=_stream(topics, *_VOLTAGE),
        grounded=[Stream(flag.time, 1.0 * (flag.values == value)) for flag, value in flags],
        breaks=[event for counter, why in counters for event in counter.events(why)],
        modes=_modes(mode.changes()) if mode else (),
        notes=(f"Thrust is PX4's {topic}.", *notes),
    )


def _estimate(topics: Topics, path: Path) -> tuple[Stream, Stream]:
    """Return the `n × 6` position and velocity and the `m × 4` attitude, in PX4's frames."""
    odometry = _stream(topics, ODOMETRY, _ODOMETRY_STATE)
    if odometry and not (POSITION in topics and _ATTITUDE in topics):
        position, velocity, attitude, frame = np.split(odometry.values, [3, 6, 10], axis=1)
        velocity = np.where(frame == _BODY_FRD, np.einsum("nij,nj->ni", rotation_matrix(attitude), velocity), velocity)
        return Stream(odometry.time, np.hstack([position, velocity])), Stream(odometry.time, attitude)
    state = _required(topics, POSITION, _STATE, path)
    if flags := _stream(topics, POSITION, _VALID):
        invalid = flags.values.min(axis=1) == 0
        if invalid.all():
            raise InputError(
                f"{path}: PX4 marks its velocity estimate as invalid in all {len(invalid)} samples "
                f"({np.ptp(state.time):.1f} s), as it does without GPS or motion capture"
            )
        state.values[invalid, 3:] = np.nan
    return state, _required(topics, _ATTITUDE, _QUATERNION, path)


def _modes(changes: Stream) -> list[Event]:
    numbers = changes.values[:, 0].astype(int).tolist()
    return [Event(time, _MODES.get(n, f"mode {n}")) for time, n in zip(changes.time.tolist(), numbers, strict=True)]


def _stream(topics: Topics, topic: str, fields: Sequence[str]) -> Stream | None:
    data = topics.get(topic, {})
    if any(field not in data for field in ("timestamp", *fields)) or not len(data["timestamp"]):
        return None
    return Stream(data["timestamp"] / 1e6, np.column_stack([data[field] for field in fields]).astype(np.float64))


def _required(topics: Topics, topic: str, fields: Sequence[str], path: Path) -> Stream:
    if stream := _stream(topics, topic, fields):
        return stream
    raise InputError(f"{path} has no {topic} data; it was not logged, or the file ends before it")
