"""Flights in ROS bags: the topics of px4_msgs, those of MAVROS, or standard messages that the config names.

ROS has z up and the body forward-left-up, as we do, so nothing is turned. With MAVROS, x is east.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files.spelling import suggestion
from compaware_flight.geometry import body_z, rotation_matrix
from compaware_flight.logs import px4
from compaware_flight.logs.bags import ARRIVAL, Bag, read_topics
from compaware_flight.logs.config import LogConfig, ThrustModel
from compaware_flight.logs.csv import rate, thrust, thrust_columns
from compaware_flight.logs.recording import Progress, Recording
from compaware_flight.logs.salvage import Channel
from compaware_flight.logs.timeline import Event, Stream, period
from compaware_flight.state import Array


def _parts(stem: str, axes: str = "xyz") -> list[str]:
    return [f"{stem}.{axis}" for axis in axes]


_STAMP = ["header.stamp.sec", "header.stamp.nanosec"]
# The layouts that each quantity has in the standard messages.
_POSES = [
    *([*_parts(f"{stem}.position"), *_parts(f"{stem}.orientation", "wxyz")] for stem in ("pose", "pose.pose")),
    [*_parts("transform.translation"), *_parts("transform.rotation", "wxyz")],
]
_TWISTS = [_parts("twist.linear"), _parts("twist.twist.linear")]
_IMU, _TARGET = _parts("linear_acceleration"), _parts("orientation", "wxyz")
_FIELDS = [*_STAMP, *(name for layout in (*_POSES, *_TWISTS, _IMU, _TARGET) for name in layout)]
_FIELDS += ["thrust", "throttle", "armed", "mode", "landed_state", "voltage"]

_TARGETS = ("setpoint_raw/target_attitude", "setpoint_raw/attitude")
_THRUSTS = (*((name, "thrust") for name in (*_TARGETS, "setpoint_attitude/thrust")), ("vfr_hud", "throttle"))
_MAVROS = (
    *("local_position/odom", "local_position/pose", "local_position/velocity_local", "imu/data", "imu/data_raw"),
    *("state", "extended_state", "battery", *(name for name, _ in _THRUSTS)),
)
_SAME_CLOCK = 0.5  # s
_MOST_LISTED = 12


def read_bag(path: Path, config: LogConfig, mass: float, progress: Progress) -> Recording:
    """Read the flight in a bag.

    Args:
        path: A file, or the folder of a ROS 2 bag.
        config: Its `topics`, `velocity` and `thrust` are used.
        mass: Nominal mass in kg.
        progress: Is given the messages read and their total.

    Raises:
        InputError: If it lacks the state or the thrust; the message lists the topics that it has.
    """
    topics, model = config.topics, config.thrust
    named = {_absolute(name) for name in (topics.odometry, topics.pose, topics.velocity, topics.imu) if name}
    commands = [_absolute(name) for name in thrust_columns(model)] if model.columns != ThrustModel().columns else []

    def fields(channel: Channel) -> list[str]:
        topic = _absolute(channel.topic)
        own = [name.removeprefix(f"{topic}/") for name in commands if name.startswith(f"{topic}/")]
        if px4_fields := px4.FIELDS.get(_uorb_name(channel.type)):
            return ["timestamp", *px4_fields, *own]
        return [*_FIELDS, *own] if own or topic in named or topic.endswith(tuple(f"/{n}" for n in _MAVROS)) else []

    bag = read_topics(path, fields, topics.definitions, progress)
    uorb = {
        _uorb_name(bag.types[topic]): topic for topic in sorted(bag.topics, key=lambda t: len(bag.topics[t][ARRIVAL]))
    }
    states = [uorb[name] for name in (px4.POSITION, px4.ODOMETRY) if name in uorb]
    if states and not (topics.odometry or topics.pose):
        flight = _Flight(bag, path, states[0])
        timed = {name: bag.topics[topic] | {"timestamp": 1e6 * flight.time(topic)} for name, topic in uorb.items()}
        return px4.from_topics(timed, path, notes=bag.notes)
    return _from_standard_messages(bag, path, config, mass, commands)


def _from_standard_messages(bag: Bag, path: Path, config: LogConfig, mass: float, commands: list[str]) -> Recording:
    topics = config.topics
    found = [topic for topic in sorted(bag.topics) if re.search("/local_position/(odom|pose)$", _absolute(topic))]
    if not (topics.pose or topics.odometry or found):
        raise _lacks(bag, path, "no state from MAVROS or px4_msgs; name its topic in log.topics.odometry")
    namespace = _absolute(found[0]).rpartition("local_position")[0] if found else "/mavros/"
    flight = _Flight(bag, path, topics.pose or topics.odometry or found[0], namespace)
    state, attitude, source = flight.state(config)
    if commands:
        command = flight.named_thrust(config.thrust, commands, state.time, mass)
        name, hover = ", ".join(commands), 0.5 if config.thrust.unit == "throttle" else None
    else:
        (name, command), hover = flight.mavros_thrust(), 0.5
    target, armed = flight.first(_TARGETS, _TARGET), flight.first(["state"], ["armed"])
    landed, mode = flight.first(["extended_state"], ["landed_state"]), flight.first(["state"], ["mode"])
    changes, texts = mode.changes() if mode else Stream(np.empty(0), np.empty((0, 1))), list(bag.texts)
    return Recording.of(
        state,
        attitude,
        command,
        hover_guess=hover,
        accelerometer=flight.named(topics.imu, [_IMU]) or flight.first(["imu/data", "imu/data_raw"], _IMU),
        commanded_axis=target and Stream(target.time, body_z(target.values)),
        voltage=flight.first(["battery"], ["voltage"]),
        grounded=[flag for flag in (armed and replace(armed, values=1 - armed.values), landed) if flag],
        modes=[Event(float(t), texts[int(n)]) for t, n in zip(changes.time, changes.values[:, 0], strict=True)],
        notes=[f"The state is from {source}, and thrust is {name}.", *bag.notes],
    )


class _Flight:
    """The topics of a bag as streams on the clock of the state's own time stamps."""

    def __init__(self, bag: Bag, path: Path, state_topic: str, namespace: str = "") -> None:
        self._bag, self._path, self._namespace, self._state_topic = bag, path, namespace, state_topic
        self._topics = {_absolute(topic): data for topic, data in bag.topics.items()}
        self._offset = np.nan_to_num(_clock_offset(self._data(state_topic)))

    def time(self, topic: str) -> Array:
        """Return a topic's own stamps if they are on the state's clock, and otherwise its arrivals moved to it."""
        data = self._data(topic)
        return _stamps(data) if abs(_clock_offset(data) - self._offset) < _SAME_CLOCK else data[ARRIVAL] + self._offset

    def first(self, names: Sequence[str], fields: Sequence[str]) -> Stream | None:
        """Return the first of some topics of MAVROS that has the fields."""
        return next(filter(None, (self._stream(self._namespace + name, fields) for name in names)), None)

    def named(self, topic: str | None, layouts: Sequence[Sequence[str]]) -> Stream | None:
        """Return a topic that the config names, if it does, in whichever of the layouts it has."""
        if topic is None:
            return None
        self._data(topic)
        if stream := next(filter(None, (self._stream(topic, fields) for fields in layouts)), None):
            return stream
        raise _lacks(self._bag, self._path, f"no field {layouts[0][0]} in the messages of {topic}")

    def state(self, config: LogConfig) -> tuple[Stream, Stream, str]:
        """Return the `n × 6` position and velocity, the `m × 4` attitude, and the topics that they came from."""
        topics, pose = config.topics, self.named(self._state_topic, _POSES)
        assert pose is not None
        attitude, odometry = Stream(pose.time, pose.values[:, 3:]), topics.odometry or self._state_topic
        if config.velocity == "from_position":
            velocity = rate(pose.time, pose.values[:, :3])
            return Stream(pose.time, np.hstack([pose.values[:, :3], velocity])), attitude, self._state_topic
        if topics.velocity:
            source, in_body = topics.velocity, config.velocity == "body"
        elif self._stream(odometry, _TWISTS[1]):
            source, in_body = odometry, topics.odometry_twist == "body"
        elif (source := self._namespace + "local_position/velocity_local") in self._topics:
            in_body = False
        else:
            raise _lacks(
                self._bag, self._path, "no velocity; set log.topics.velocity, or log.velocity to from_position"
            )
        twist = self.named(source, _TWISTS)
        assert twist is not None
        poses = pose.fresh(twist.time)
        velocity = np.einsum("nij,nj->ni", rotation_matrix(poses[:, 3:]), twist.values) if in_body else twist.values
        sources = " and ".join(dict.fromkeys([self._state_topic, source]))
        return Stream(twist.time, np.hstack([poses[:, :3], velocity])), attitude, sources

    def mavros_thrust(self) -> tuple[str, Stream]:
        """Return the first source of the throttle that came about as often as any, and its name."""
        streams = {self._namespace + name: s for name, field in _THRUSTS if (s := self.first([name], [field]))}
        if not streams:
            raise _lacks(self._bag, self._path, "no thrust from MAVROS; name a topic and field in log.thrust.columns")
        fastest = min(period(stream.time) for stream in streams.values())
        return next((name, stream) for name, stream in streams.items() if period(stream.time) <= 1.5 * fastest)

    def named_thrust(self, model: ThrustModel, commands: list[str], times: Array, mass: float) -> Stream:
        """Return the thrust at the given times, from the fields that the config names."""
        columns = {}
        for column, name in zip(thrust_columns(model), commands, strict=True):
            topic = max((each for each in self._topics if name.startswith(f"{each}/")), key=len, default=name)
            stream = self.named(topic, [[name.removeprefix(f"{topic}/")]])
            assert stream is not None
            columns[column] = stream.fresh(times)[:, 0]
        return Stream(times, thrust(columns, model, mass)[:, None])

    def _data(self, topic: str) -> dict[str, Array]:
        if _absolute(topic) not in self._topics:
            raise _lacks(self._bag, self._path, f"no message of {topic}{suggestion(topic, self._bag.types)}")
        return self._topics[_absolute(topic)]

    def _stream(self, topic: str, fields: Sequence[str]) -> Stream | None:
        data = self._topics.get(_absolute(topic), {})
        if not all(field in data for field in fields):
            return None
        return Stream(self.time(topic), np.column_stack([data[field] for field in fields]))


def _stamps(data: dict[str, Array]) -> Array:
    """Return the times that the messages carry, in s, and NaN where they carry none."""
    if _STAMP[0] in data:
        stamps = data[_STAMP[0]] + data[_STAMP[1]] / 1e9
    else:
        stamps = data.get("timestamp", 0 * data[ARRIVAL]) / 1e6
    return np.where(stamps > 0, stamps, np.nan)


def _clock_offset(data: dict[str, Array]) -> float:
    offsets = _stamps(data) - data[ARRIVAL]
    return float(np.nanmedian(offsets)) if np.isfinite(offsets).mean() > 0.5 else np.nan


def _absolute(topic: str) -> str:
    return "/" + topic.strip("/ ")


def _uorb_name(kind: str) -> str:
    """Return `vehicle_attitude` for `px4_msgs/msg/VehicleAttitude`, and nothing for a type of another package."""
    package, _, name = kind.partition("/msg/")
    return re.sub("(?<!^)(?=[A-Z])", "_", re.sub(r"V\d+$", "", name)).lower() if package == "px4_msgs" else ""


def _lacks(bag: Bag, path: Path, problem: str) -> InputError:
    if bag.undefined:
        return InputError(
            f"{path} does not define {', '.join(sorted(bag.undefined))}; "
            "set log.topics.definitions to a folder with the .msg files that it was recorded with"
        )
    listed = [f"{topic} ({kind.rpartition('/')[2]})" for topic, kind in sorted(bag.types.items())]
    more = f" and {len(listed) - _MOST_LISTED} more" * (len(listed) > _MOST_LISTED)
    topics = f"Its topics are {', '.join(listed[:_MOST_LISTED])}{more}." if listed else "It has no topics."
    return InputError(" ".join([f"{path} has {problem}.".replace("?.", "?"), topics, *bag.notes]))
