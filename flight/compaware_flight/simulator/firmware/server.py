"""The MAVLink side of a simulated autopilot: streams, commands, parameters and time."""

import math
from collections.abc import Callable, Collection

from compaware_flight.link.frames import flip_vector
from compaware_flight.link.wire import Encoder, Message, mavlink
from compaware_flight.simulator.firmware.firmware import Firmware
from compaware_flight.simulator.firmware.reports import REPORTS, uptime

_ID = 1  # of the system and of the component
_FORCE = 21_196  # MAVLink's code for arming or disarming whatever the checks say
_STATE = ("LOCAL_POSITION_NED", "ATTITUDE_QUATERNION")
_ACCELEROMETER = ("HIGHRES_IMU", "SCALED_IMU")
_STATE_BYTES = 100  # of one position and one attitude
_ACCELEROMETER_BYTES = 75


class Server:
    """Speaks for a firmware.

    Args:
        firmware: Decides what is said.
        parameters: The names that it admits to having.
        write: Takes each frame.

    Attributes:
        stalled: Whether position and attitude are held back.
    """

    def __init__(self, firmware: Firmware, parameters: Collection[str], write: Callable[[bytes], None]) -> None:
        self.firmware = firmware
        self.stalled = False
        self._parameters = parameters
        self._send = Encoder(_ID, _ID, write).send
        self._periods = {name: 1 / rate for name, rate in firmware.streams.items() if rate}
        self._due = dict.fromkeys(self._periods, firmware.now)
        self._next = firmware.now

    def stream(self) -> None:
        """Send what is due."""
        firmware, now = self.firmware, self.firmware.now + 1e-9
        while firmware.outbox:
            self._send(firmware.outbox.pop(0))
        if now < self._next:
            return
        for name, due in self._due.items():
            if due <= now:
                self._due[name] = max(due + max(self._periods[name], self._shortest_period(name)), firmware.now)
                if not (name in _STATE and self.stalled):
                    self._report(name)
        self._next = min(self._due.values(), default=math.inf)

    def receive(self, message: Message) -> None:
        """Act on a message from the link, and send any answer at once."""
        kind, firmware = message.get_type(), self.firmware
        if kind == "TIMESYNC" and message.tc1 == 0:
            self._send(mavlink.MAVLink_timesync_message(round(uptime(firmware) * 1e9), message.ts1))
        elif kind == "PARAM_REQUEST_READ" and message.param_id in self._parameters:
            self._send(firmware.parameter_message(message.param_id))
        elif kind == "VISION_POSITION_ESTIMATE":
            if firmware.parameters.get("EKF2_EV_CTRL") or firmware.parameters.get("VISO_TYPE"):
                firmware.estimator.fuse(flip_vector((message.x, message.y, message.z)).tolist(), firmware.now)
        elif kind == "COMMAND_LONG":
            sender = message.get_srcSystem(), message.get_srcComponent()
            if message.target_system == _ID and sender != (_ID, _ID):
                for result in self._execute(message):
                    self._send(mavlink.MAVLink_command_ack_message(message.command, result, 0, 0, *sender))
        else:
            firmware.receive(message)

    def _shortest_period(self, name: str) -> float:
        """Return the period to which PX4 slows a fast stream so that all fit into MAV_0_RATE, in s."""
        budget = self.firmware.parameters.get("MAV_0_RATE")
        if not budget or name not in _STATE + _ACCELEROMETER:
            return 0.0
        return (_STATE_BYTES + _ACCELEROMETER_BYTES * math.isfinite(self._periods["HIGHRES_IMU"])) / budget

    def _execute(self, message: Message) -> list[int]:
        if message.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM:
            return [self.firmware.set_armed(message.param1 == 1, force=message.param2 == _FORCE)]
        if message.command == mavlink.MAV_CMD_DO_SET_MODE:
            return self.firmware.set_mode(int(message.param2), int(message.param3))
        kind = mavlink.mavlink_map.get(message.param1)
        name = kind.msgname if kind else ""
        if message.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            return [self._set_interval(name, message.param2 * 1e-6)]
        if message.command == mavlink.MAV_CMD_REQUEST_MESSAGE and name in REPORTS:
            self._report(name)
            return [mavlink.MAV_RESULT_ACCEPTED]
        return [mavlink.MAV_RESULT_UNSUPPORTED]

    def _set_interval(self, name: str, period: float) -> int:
        rate = 1 / period if period else self.firmware.streams.get(name, 0)
        result = self.firmware.allows_rate(name, rate)
        if result == mavlink.MAV_RESULT_ACCEPTED:
            self._periods[name] = 1 / rate if rate > 0 else math.inf
            self._due[name] = self._next = self.firmware.now
        return result

    def _report(self, name: str) -> None:
        if name in _ACCELEROMETER and not self.firmware.accelerometer.streamed:
            return
        if name != "LOCAL_POSITION_NED" or self.firmware.reports_position():
            self._send(REPORTS[name](self.firmware))
