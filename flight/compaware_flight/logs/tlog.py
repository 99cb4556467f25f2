"""Telemetry logs: MAVLink frames, each after the time at which the ground station or companion saw it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.geometry import from_euler
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.link.wire import HEADER, MARKER, Message, frame_header, mavlink
from compaware_flight.logs.messages import Messages
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.timeline import Stream, period
from compaware_flight.logs.vehicles import require_multirotor
from compaware_flight.state import Array
from compaware_flight.wording import count

_POSITIONS = ("LOCAL_POSITION_NED", "GLOBAL_POSITION_INT")
_ATTITUDES = ("ATTITUDE_QUATERNION", "ATTITUDE")
_THRUSTS = ("ATTITUDE_TARGET", "SET_ATTITUDE_TARGET", "VFR_HUD")
_NAMES = (*_POSITIONS, *_ATTITUDES, *_THRUSTS, "HEARTBEAT", "EXTENDED_SYS_STATE", "PARAM_VALUE")
_IDS = {number for number, message in mavlink.mavlink_map.items() if message.msgname in _NAMES}
_STAMP_BYTES = 8
_EARTH_RADIUS = 6_378_137.0


def read_tlog(path: Path) -> Recording:
    """Read the state and throttle of the first autopilot in the log."""
    data = path.read_bytes()
    heartbeats = (message for _, message in _frames(data) if message.get_type() == "HEARTBEAT")
    heartbeat = next((beat for beat in heartbeats if beat.autopilot != mavlink.MAV_AUTOPILOT_INVALID), None)
    if heartbeat is None:
        raise InputError(f"{path} holds no heartbeat from an autopilot; is it a MAVLink telemetry log?")
    require_multirotor(heartbeat.type, path)
    vehicle = _Vehicle(heartbeat)
    for received, message in _frames(data):
        vehicle.take(received, message)
    streams, restarts = vehicle.messages.streams()

    position, attitude, thrust = (
        _fastest(streams, names, path) for names in (_POSITIONS, _ATTITUDES, vehicle.thrusts())
    )
    time, state = streams[position].time, streams[position].values
    turns = streams[attitude].fresh(time)
    sources = [f"{name} at {1 / period(streams[name].time):.3g} Hz" for name in (position, attitude, thrust)]
    others = (f"Ignored {count(len(vehicle.others), 'other vehicle')}.",) * bool(vehicle.others)
    return Recording(
        time,
        flip_vector(state[:, :3] if position == "LOCAL_POSITION_NED" else _local(state[:, :3])),
        flip_vector(state[:, 3:]),
        flip_attitude(turns if attitude == "ATTITUDE_QUATERNION" else from_euler(*turns.T)),
        streams[thrust].fresh(time)[:, 0],
        grounded=sum(
            (streams[name].latest(time)[:, 0] == 1 for name in ("HEARTBEAT", "EXTENDED_SYS_STATE") if name in streams),
            np.zeros(len(time), dtype=bool),
        ),
        epoch=np.nan_to_num(streams["epoch"].latest(time)).astype(np.int64),
        hover_guess=vehicle.parameters.get("MPC_THR_HOVER") or vehicle.parameters.get("MOT_THST_HOVER") or 0.5,
        notes=(f"Read system {heartbeat.get_srcSystem()}: {', '.join(sources)}.", *others, *restarts),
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

    def take(self, received: float, message: Message) -> None:
        name = message.get_type()
        ours = (message.get_srcSystem(), message.get_srcComponent()) == self._address
        if not (message.target_system == self._address[0] if name == "SET_ATTITUDE_TARGET" else ours):
            if name in _POSITIONS and message.get_srcSystem() != self._address[0]:
                self.others.add(message.get_srcSystem())
        elif name == "PARAM_VALUE":
            self.parameters[message.param_id] = message.param_value
        elif name in (*_POSITIONS, *_ATTITUDES):
            self.messages.add(name, message.time_boot_ms / 1e3, _values(message))
            self._last_stamped = received
        else:
            self.messages.add_unstamped(name, _values(message), min(received - self._last_stamped, 1.0))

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
        case _:
            return [m.thrust]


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


def _frames(data: bytes) -> Iterator[tuple[float, Message]]:
    """Yield the wanted messages that pass their checksum, each with the time it was seen, in s."""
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
            yield int.from_bytes(data[start - _STAMP_BYTES : start], "big") / 1e6, message
        elif MARKER.match(data, end + _STAMP_BYTES):  # not worth decoding; believed because another frame follows
            offset = end + _STAMP_BYTES
