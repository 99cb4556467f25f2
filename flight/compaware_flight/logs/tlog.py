"""Telemetry logs: MAVLink frames, each after the time at which the ground station or companion saw it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pymavlink.mavutil import mode_string_v10

from compaware_flight.errors import InputError
from compaware_flight.files.wording import count
from compaware_flight.geometry import body_z, from_euler
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.link.wire import HEADER, MARKER, Message, frame_header, mavlink
from compaware_flight.logs.messages import Messages
from compaware_flight.logs.recording import NEW_ESTIMATOR, RESET, Progress, Recording
from compaware_flight.logs.timeline import Event, Stream, period
from compaware_flight.logs.vehicles import require_multirotor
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
_STAMP_BYTES = 8
_EARTH_RADIUS = 6_378_137.0


def read_tlog(path: Path, progress: Progress) -> Recording:
    """Read the state and throttle of the first autopilot in the log.

    Args:
        path: The file.
        progress: Is given the bytes read and their total.
    """
    data = path.read_bytes()
    heartbeats = (message for _, _, message in _frames(data) if message.get_type() == "HEARTBEAT")
    heartbeat = next((beat for beat in heartbeats if beat.autopilot != mavlink.MAV_AUTOPILOT_INVALID), None)
    if heartbeat is None:
        raise InputError(f"{path} holds no heartbeat from an autopilot; is it a MAVLink telemetry log?")
    require_multirotor(heartbeat.type, path)
    vehicle, offset = _Vehicle(heartbeat), 0
    for number, (offset, received, message) in enumerate(_frames(data)):
        vehicle.take(received, message)
        if number % 10_000 == 0:
            progress(offset, len(data))
    streams, reboots = vehicle.messages.streams()

    position, attitude, thrust = (
        _fastest(streams, names, path) for names in (_POSITIONS, _ATTITUDES, vehicle.thrusts())
    )
    state, turns, command = streams[position], streams[attitude], streams[thrust]
    place = state.values[:, :3] if position == "LOCAL_POSITION_NED" else _local(state.values[:, :3])
    quaternions = turns.values if attitude == "ATTITUDE_QUATERNION" else from_euler(*turns.values.T)
    imu = next((streams[name] for name in _ACCELEROMETERS if name in streams), None)
    target = next((streams[name] for name in _TARGETS if name in streams), None)
    sources = [f"{name} at {1 / period(streams[name].time):.3g} Hz" for name in (position, attitude, thrust)]
    notes = [f"Read system {heartbeat.get_srcSystem()}: {', '.join(sources)}."]
    notes += [f"Ignored {count(len(vehicle.others), 'other vehicle')}."] * bool(vehicle.others)
    notes += ["The file is cut off in the middle of a message; all before it was read."] * _is_cut_off(data, offset)
    return Recording.of(
        Stream(state.time, np.hstack([flip_vector(place), flip_vector(state.values[:, 3:])])),
        Stream(turns.time, flip_attitude(quaternions)),
        Stream(command.time, command.values[:, :1]),
        hover_guess=vehicle.parameters.get("MPC_THR_HOVER") or vehicle.parameters.get("MOT_THST_HOVER") or 0.5,
        accelerometer=imu and Stream(imu.time, flip_vector(imu.values)),
        commanded_axis=target and Stream(target.time, body_z(flip_attitude(target.values[:, 1:]))),
        voltage=streams.get("SYS_STATUS"),
        grounded=[streams[name] for name in ("HEARTBEAT", "EXTENDED_SYS_STATE") if name in streams],
        breaks=[*reboots, *_marked_resets(streams)],
        modes=vehicle.modes(streams),
        notes=notes,
    )


class _Vehicle:
    """Collects what one autopilot reported and the setpoints it was sent."""

    def __init__(self, heartbeat: Message) -> None:
        self._address = heartbeat.get_srcSystem(), heartbeat.get_srcComponent()
        self._ardupilot = heartbeat.autopilot == mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
        self._last_stamped = 0.0
        self.messages = Messages()
        self.parameters: dict[str, float] = {}
        self.others: set[int] = set()
        self._modes: dict[str, int] = {}

    def take(self, received: float, message: Message) -> None:
        name = message.get_type()
        delay = min(received - self._last_stamped, 1.0)
        ours = (message.get_srcSystem(), message.get_srcComponent()) == self._address
        if not (message.target_system == self._address[0] if name == "SET_ATTITUDE_TARGET" else ours):
            if name in _POSITIONS and message.get_srcSystem() != self._address[0]:
                self.others.add(message.get_srcSystem())
        elif name == "PARAM_VALUE":
            self.parameters[message.param_id] = message.param_value
        elif name == "STATUSTEXT":
            for reason, pattern in _ANNOUNCEMENTS.items():
                if pattern.search(message.text):
                    self.messages.add_unstamped(reason, [], delay)
        elif name in (*_POSITIONS, *_ATTITUDES):
            self.messages.add(name, message.time_boot_ms / 1e3, _values(message))
            self._last_stamped = received
        else:
            self.messages.add_unstamped(name, _values(message), delay)
            if name == "HEARTBEAT":
                number = self._modes.setdefault(mode_string_v10(message), len(self._modes))
                self.messages.add_unstamped("mode", [number], delay)

    def modes(self, streams: dict[str, Stream]) -> list[Event]:
        """Return each change of the mode that the heartbeats name."""
        if "mode" not in streams:
            return []
        names, changes = list(self._modes), streams["mode"].changes()
        return [Event(float(time), names[int(n)]) for time, n in zip(changes.time, changes.values[:, 0], strict=True)]

    def thrusts(self) -> tuple[str, ...]:
        """Return the messages that give plain thrust. ArduCopter's targets do only under two parameters."""
        plain = self.parameters.get("ATC_ANGLE_BOOST") == 0 and int(self.parameters.get("GUID_OPTIONS", 0)) & 8
        return _THRUSTS if plain or not self._ardupilot else ("VFR_HUD",)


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
            return [m.thrust, *m.q]


def _marked_resets(streams: dict[str, Stream]) -> list[Event]:
    announced = [Event(time, why) for why in _ANNOUNCEMENTS if why in streams for time in streams[why].time.tolist()]
    return announced + (streams["ODOMETRY"].events(RESET) if "ODOMETRY" in streams else [])


def _is_cut_off(data: bytes, offset: int) -> bool:
    """Return whether the frames that follow the one which ends at an offset fail to fill the file."""
    while MARKER.match(data, offset + _STAMP_BYTES) and offset + _STAMP_BYTES + HEADER <= len(data):
        offset += _STAMP_BYTES + frame_header(data[offset + _STAMP_BYTES : offset + _STAMP_BYTES + HEADER])[1]
    return offset != len(data)


def _fastest(streams: dict[str, Stream], names: tuple[str, ...], path: Path) -> str:
    """Return the first of `names` that came about as often as any."""
    periods = {name: period(streams[name].time) for name in names if name in streams}
    if not periods:
        raise InputError(f"{path} holds no {' or '.join(names)} message from the autopilot")
    return next(name for name, step in periods.items() if step <= 1.5 * min(periods.values()))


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
