"""Telemetry logs: MAVLink frames, each after the time at which the ground station or companion saw it."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from pymavlink.mavutil import mode_string_v10

from compaware_flight.errors import InputError
from compaware_flight.files.wording import count
from compaware_flight.geometry import body_z, from_euler
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.link.wire import HEADER, MARKER, Message, frame_header, mavlink
from compaware_flight.logs.messages import Messages
from compaware_flight.logs.recording import NEW_ESTIMATOR, RESET
from compaware_flight.logs.setpoints import IGNORE_THRUST, sent, throttles
from compaware_flight.logs.sources import Progress, Sources, StateSource, ThrustSource
from compaware_flight.logs.timeline import Event, Stream, period
from compaware_flight.logs.vehicles import NOT_MULTIROTORS, choose_vehicle, require_multirotor
from compaware_flight.state import GRAVITY, Array

_POSITIONS = ("LOCAL_POSITION_NED", "GLOBAL_POSITION_INT")
_ATTITUDES = ("ATTITUDE_QUATERNION", "ATTITUDE")
_TARGETS = ("ATTITUDE_TARGET", "SET_ATTITUDE_TARGET")
_THRUSTS = (*_TARGETS, "VFR_HUD")
_ACCELEROMETERS = ("HIGHRES_IMU", "SCALED_IMU", "RAW_IMU")
_STATUSES = ("HEARTBEAT", "EXTENDED_SYS_STATE", "SYS_STATUS", "ODOMETRY", "STATUSTEXT", "PARAM_VALUE")
_NAMES = (*_POSITIONS, *_ATTITUDES, *_THRUSTS, *_ACCELEROMETERS, *_STATUSES)
# What the two firmwares say when their estimate may have jumped.
_ANNOUNCEMENTS = {
    NEW_ESTIMATOR: re.compile(r"lane switch|primary (EKF )?changed", re.IGNORECASE),
    RESET: re.compile(r"yaw (reset|re-aligned|alignment complete)", re.IGNORECASE),
}
_IDS = {number for number, message in mavlink.mavlink_map.items() if message.msgname in _NAMES}
# Ground stations, antenna trackers, companions, gimbals and cameras have heartbeats too, some in an autopilot's name.
_NOT_VEHICLES = (5, 6, 18, 26, 27, 30)
_PX4_OFFBOARD, _ARDUCOPTER_GUIDED = 6, (4, 20)  # a main mode; GUIDED and GUIDED_NOGPS
_STAMP_BYTES = 8
_EARTH_RADIUS = 6_378_137.0


def read_tlog(path: Path, wanted: str | int | None, progress: Progress) -> Sources:
    """Read the states and throttles of one autopilot.

    Args:
        path: The file.
        wanted: Its system number, if the log has several.
        progress: Is given the bytes read and their total.
    """
    data, senders, offset = path.read_bytes(), defaultdict[tuple[int, int], _Sender](_Sender), 0
    for number, (offset, received, message) in enumerate(_frames(data)):
        if message.get_type() == "SET_ATTITUDE_TARGET":
            receivers = [each for (system, _), each in senders.items() if message.target_system in (0, system)]
        else:
            receivers = [senders[message.get_srcSystem(), message.get_srcComponent()]]
        for receiver in receivers:
            receiver.take(received, message)
        if number % 10_000 == 0:
            progress(offset, len(data))
    system, vehicle = _autopilot(senders, wanted, path)
    streams, reboots = vehicle.messages.streams()
    for names in (_POSITIONS, _ATTITUDES):
        if not any(name in streams for name in names):
            raise InputError(f"{path} holds no {' or '.join(names)} message from the autopilot")
    if not (thrusts := vehicle.thrusts(streams)):
        raise InputError(f"{path} holds no ATTITUDE_TARGET or VFR_HUD message from the autopilot")

    imu = next((streams[name] for name in _ACCELEROMETERS if name in streams), None)
    target = next((streams[name] for name in _TARGETS if name in streams), None)
    others = {number for (number, _), sender in senders.items() if sender.positions and number != system}
    notes = [f"Ignored {count(len(others), 'other vehicle')}."] * bool(others)
    notes += ["The file is cut off in the middle of a message; all before it was read."] * _is_cut_off(data, offset)
    return Sources(
        list(_states(streams, system)),
        thrusts,
        accelerometer=imu and imu.map(flip_vector),
        commanded_axis=target and target.map(lambda values: body_z(flip_attitude(values[:, 1:]))),
        voltage=streams.get("SYS_STATUS"),
        grounded=[streams[name] for name in ("HEARTBEAT", "EXTENDED_SYS_STATE") if name in streams],
        breaks=[*reboots, *_marked_resets(streams)],
        modes=vehicle.modes(streams),
        notes=notes,
    )


class _Sender:
    """Collects what one component reported, and the setpoints that its system was sent."""

    def __init__(self) -> None:
        self.heartbeat: Message | None = None
        self.positions = 0
        self.messages = Messages()
        self._last_stamped = 0.0
        self._parameters: dict[str, float] = {}
        self._modes: dict[str, int] = {}

    def take(self, received: float, message: Message) -> None:
        name = message.get_type()
        delay = min(received - self._last_stamped, 1.0)
        if name == "PARAM_VALUE":
            self._parameters[message.param_id] = message.param_value
        elif name == "STATUSTEXT":
            for reason, pattern in _ANNOUNCEMENTS.items():
                if pattern.search(message.text):
                    self.messages.add_unstamped(reason, [], delay)
        elif name in (*_POSITIONS, *_ATTITUDES):
            self.messages.add(name, message.time_boot_ms / 1e3, _values(message))
            self._last_stamped = received
            self.positions += name in _POSITIONS
        elif name != "HEARTBEAT":
            self.messages.add_unstamped(name, _values(message), delay)
        elif message.autopilot != mavlink.MAV_AUTOPILOT_INVALID and message.type not in _NOT_VEHICLES:
            self.heartbeat = message
            number = self._modes.setdefault(mode_string_v10(message), len(self._modes))
            for quantity, values in ((name, _values(message)), ("mode", [number]), ("obeys", [_obeys(message)])):
                self.messages.add_unstamped(quantity, values, delay)

    def modes(self, streams: dict[str, Stream]) -> list[Event]:
        return streams["mode"].named_changes(list(self._modes).__getitem__) if "mode" in streams else []

    def thrusts(self, streams: dict[str, Stream]) -> list[ThrustSource]:
        assert self.heartbeat is not None
        targets, setpoints, outputs = (
            [(_at_its_rate(name, streams), streams[name].map(lambda values: values[:, :1]))] if name in streams else []
            for name in _THRUSTS
        )
        found = throttles(
            [ThrustSource(*each) for each in targets],
            [sent(*each, streams.get("obeys")) for each in setpoints],
            [ThrustSource(*each) for each in outputs],
            self.heartbeat.autopilot == mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA,
            self._parameters,
        )
        guess = self._parameters.get("MPC_THR_HOVER") or self._parameters.get("MOT_THST_HOVER") or 0.5
        return [replace(each, hover_guess=guess) for each in found]


def _autopilot(senders: dict[tuple[int, int], _Sender], wanted: str | int | None, path: Path) -> tuple[int, _Sender]:
    """Return the chosen system's number, and the one of its components that reports the position most."""
    ranked = sorted(senders.items(), key=lambda item: item[1].positions)
    systems = {str(system): (sender, sender.heartbeat.type) for (system, _), sender in ranked if sender.heartbeat}
    if not systems:
        raise InputError(f"{path} holds no heartbeat from an autopilot; is it a MAVLink telemetry log?")
    flying = [name for name, (sender, kind) in systems.items() if sender.positions and kind not in NOT_MULTIROTORS]
    name = choose_vehicle(flying if flying and wanted is None else systems, wanted, path)
    require_multirotor(systems[name][1], path)
    return int(name), systems[name][0]


def _obeys(heartbeat: Message) -> float:
    """Return 1 in a mode that flies by the setpoints that are sent, 0 in any other, and NaN if it names no mode."""
    if heartbeat.base_mode & mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED:
        if heartbeat.autopilot == mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA:
            return float(heartbeat.custom_mode in _ARDUCOPTER_GUIDED)
        if heartbeat.autopilot == mavlink.MAV_AUTOPILOT_PX4 and heartbeat.custom_mode:
            return float(heartbeat.custom_mode >> 16 & 0xFF == _PX4_OFFBOARD)
    return np.nan


def _states(streams: dict[str, Stream], system: int) -> Iterator[StateSource]:
    """Yield each message of position, with the first message of attitude that came about as often as any."""
    periods = {name: period(streams[name].time) for name in _ATTITUDES if name in streams}
    turns = next(name for name, step in periods.items() if step <= 1.5 * min(periods.values()))
    attitude = streams[turns].map(
        lambda values: flip_attitude(from_euler(*values.T) if turns == "ATTITUDE" else values)
    )
    for name in (each for each in _POSITIONS if each in streams):
        values = streams[name].values
        place = values[:, :3] if name == "LOCAL_POSITION_NED" else _local(values[:, :3])
        state = Stream(streams[name].time, np.hstack([flip_vector(place), flip_vector(values[:, 3:])]))
        names = f"system {system}'s {_at_its_rate(name, streams)} and {_at_its_rate(turns, streams)}"
        yield StateSource(names, state, attitude)


def _at_its_rate(name: str, streams: dict[str, Stream]) -> str:
    return f"{name} at {1 / period(streams[name].time):.3g} Hz"


def _values(m: Message) -> list[float]:
    match m.get_type():
        case "LOCAL_POSITION_NED":
            return [m.x, m.y, m.z, m.vx, m.vy, m.vz]
        case "GLOBAL_POSITION_INT":
            has_fix = 1.0 if m.lat or m.lon else np.nan
            return [has_fix * m.lat / 1e7, m.lon / 1e7, -m.relative_alt / 1e3, m.vx / 100, m.vy / 100, m.vz / 100]
        case "ATTITUDE_QUATERNION":
            return [m.q1, m.q2, m.q3, m.q4]
        case "ATTITUDE":
            return [m.roll, m.pitch, m.yaw]
        case "VFR_HUD":
            return [m.throttle / 100]
        case "HEARTBEAT":
            return [not m.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED]
        case "EXTENDED_SYS_STATE":
            return [m.landed_state == mavlink.MAV_LANDED_STATE_ON_GROUND]
        case "SYS_STATUS":
            return [m.voltage_battery / 1e3 if 0 < m.voltage_battery < 0xFFFF else np.nan]
        case "ODOMETRY":
            return [m.reset_counter]
        case "HIGHRES_IMU":
            return [m.xacc, m.yacc, m.zacc]
        case "SCALED_IMU" | "RAW_IMU":  # in thousandths of g, which ArduPilot sends in both
            return [GRAVITY / 1e3 * value for value in (m.xacc, m.yacc, m.zacc)]
        case _:
            return [np.nan if m.type_mask & IGNORE_THRUST else m.thrust, *m.q]


def _marked_resets(streams: dict[str, Stream]) -> list[Event]:
    announced = [Event(time, why) for why in _ANNOUNCEMENTS if why in streams for time in streams[why].time.tolist()]
    return announced + (streams["ODOMETRY"].events(RESET) if "ODOMETRY" in streams else [])


def _is_cut_off(data: bytes, offset: int) -> bool:
    """Return whether the frames that follow the one which ends at an offset fail to fill the file."""
    while MARKER.match(data, offset + _STAMP_BYTES) and offset + _STAMP_BYTES + HEADER <= len(data):
        offset += _STAMP_BYTES + frame_header(data[offset + _STAMP_BYTES : offset + _STAMP_BYTES + HEADER])[1]
    return offset != len(data)


def _local(geodetic: Array) -> Array:
    """Turn latitude, longitude and depth into metres north, east and down of the first fix."""
    origin = geodetic[np.isfinite(geodetic[:, 0]).argmax()]
    north, east = _EARTH_RADIUS * np.radians((geodetic[:, :2] - origin[:2] + 180) % 360 - 180).T
    return np.column_stack([north, east * np.cos(np.radians(origin[0])), geodetic[:, 2]])


def _frames(data: bytes) -> Iterator[tuple[int, float, Message]]:
    """Yield the wanted messages that pass their checksum, each after where it ends and when it was seen, in s."""
    codec, offset = mavlink.MAVLink(None), _STAMP_BYTES
    while (found := MARKER.search(data, offset)) and (start := found.start()) + 8 <= len(data):
        number, length = frame_header(data[start : start + HEADER])
        end = start + length
        offset = start + 1
        if number in _IDS:
            try:
                message = codec.decode(bytearray(data[start:end]))
            except mavlink.MAVError:
                continue
            offset = end + _STAMP_BYTES
            yield end, int.from_bytes(data[start - _STAMP_BYTES : start], "big") / 1e6, message
        elif MARKER.match(data, end + _STAMP_BYTES):  # not worth decoding; believed because another frame follows
            offset = end + _STAMP_BYTES
