"""Turns the autopilot's messages into its latest known condition."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from compaware_flight.link.accelerometer import Accelerometer
from compaware_flight.link.autopilots import Autopilot
from compaware_flight.link.battery import Battery
from compaware_flight.link.config import LinkConfig
from compaware_flight.link.frames import flip_wxyz, flip_xyz
from compaware_flight.link.motors import Motors
from compaware_flight.link.telemetry import Mode
from compaware_flight.link.timesync import TimeSync
from compaware_flight.link.wire import Message, is_signed, mavlink
from compaware_flight.state import State, Vector

_FAILSAFES = (mavlink.MAV_STATE_CRITICAL, mavlink.MAV_STATE_EMERGENCY)
_SILENCE = 0.3  # s without a message, after which the mode may have changed unseen: three of its reports
_REBOOT = 1.0  # s by which the autopilot's clock must step back; more than reordering explains


class Monitor:
    """The latest reports of one autopilot. A message that arrives out of order or is not finite changes nothing.

    Attributes:
        counts: Messages received, by id.
        parameters: The values read so far, by name.
        texts: The autopilot's status texts.
        reboots: How often its clock has stepped back.
        channels: How many channels its receiver delivers, or 0 if it has not said.
        heard: When its last message came, in s.
        mode_time: When its mode was last reported, in s.
        signs: Whether it signs its messages, and so may ignore ours.
        simulated: Whether it has said that it is a simulator.
    """

    def __init__(self, autopilot: Autopilot, sync: TimeSync, config: LinkConfig) -> None:
        self._autopilot = autopilot
        self._sync = sync
        self.counts: Counter[int] = Counter()
        self.parameters: dict[str, float] = {}
        self.texts: list[str] = []
        self.version: str | None = None
        self.reboots = self.channels = self._resets = 0
        self.accelerometer, self.motors = Accelerometer(config.accelerometer), Motors()
        self.armed = self.failsafe = self.can_arm = self.receiver = self.signs = self.simulated = False
        self.mode, self.mode_name = Mode.OTHER, "unknown"
        self.battery = Battery(config, autopilot.counts_battery)
        self.heard = self._resumed = self.mode_time = self._ground_time = self._healthy_time = -math.inf
        self._sequence = 0
        self._uptime = 0.0
        self._text_id = 0
        self._position: Message | None = None
        self._attitude: Message | None = None
        self._position_time = self._attitude_time = self._state_time = self._resets_time = -math.inf
        self._boot_time: float | None = None
        self._state: State | None = None
        self._events: dict[int, Callable[[Message], None]] = {
            mavlink.MAVLINK_MSG_ID_PARAM_VALUE: self._on_parameter,
            mavlink.MAVLINK_MSG_ID_STATUSTEXT: self._on_text,
            mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION: self._on_version,
        }
        self._reports: dict[int, Callable[[Message], None]] = {
            mavlink.MAVLINK_MSG_ID_HEARTBEAT: self._on_heartbeat,
            mavlink.MAVLINK_MSG_ID_CURRENT_MODE: self._on_current_mode,
            mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED: self._on_position,
            mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION: self._on_attitude,
            mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: self._on_landed_state,
            mavlink.MAVLINK_MSG_ID_SYS_STATUS: self._on_system_status,
            mavlink.MAVLINK_MSG_ID_TIMESYNC: self._on_timesync,
            mavlink.MAVLINK_MSG_ID_ODOMETRY: self._on_odometry,
            mavlink.MAVLINK_MSG_ID_RC_CHANNELS: self._on_channels,
            mavlink.MAVLINK_MSG_ID_SERVO_OUTPUT_RAW: lambda message: self.motors.on_outputs(message, self.heard),
            autopilot.estimator_stream: self._on_estimator,
            autopilot.accelerometer_stream: lambda message: self.accelerometer.receive(message, self.heard),
        }

    def receive(self, message: Message, now: float) -> None:
        """Count one of the autopilot's messages, and update what it reports on.

        Args:
            message: Any decoded message. If its sequence number shows that it was overtaken, it is used only if it is a
                parameter, a status text or the version.
            now: When it arrived, on the link's clock, in s.
        """
        kind = message.get_msgId()
        self.counts[kind] += 1
        if kind in self._events:
            self._events[kind](message)
        if now - self.heard > _SILENCE:
            self._resumed = now
        elif 0 < (self._sequence - message.get_seq()) % 256 < 32:
            return
        self.heard, self._sequence = now, message.get_seq()
        if kind in self._reports:
            self._reports[kind](message)

    def state(self) -> State | None:
        """Return the newest position with the attitude that was newest then.

        Its time starts on our clock and then ticks with the autopilot's, so that intervals are those of the physics
        whatever the link does, and also in a firmware simulator that falls behind the wall clock.
        """
        if self._position is not None and self._attitude is not None:
            position, attitude, self._position = self._position, self._attitude, None
            self._state = State(
                self._state_time,
                np.array(flip_xyz(position.x, position.y, position.z)),
                np.array(flip_xyz(position.vx, position.vy, position.vz)),
                np.array(flip_wxyz(attitude.q1, attitude.q2, attitude.q3, attitude.q4)),
                self.accelerometer.take(self.heard),
            )
        return self._state

    @property
    def rotation(self) -> tuple[float, Vector]:
        """The time of the newest attitude on the autopilot's clock, in s, and the body rates then, in rad/s."""
        assert self._attitude is not None, "there is no state without an attitude"
        report = self._attitude
        rates = flip_xyz(report.rollspeed, report.pitchspeed, report.yawspeed)
        return report.time_boot_ms * 1e-3, rates if math.isfinite(sum(rates)) else (0.0, 0.0, 0.0)

    @property
    def resets(self) -> int | None:
        """Its estimator's count of resets, or None if it has reported none within the last second."""
        return self._resets if self.heard - self._resets_time < 1.0 else None

    def state_age(self, now: float) -> float:
        """Return the time since the older of position and attitude was measured, in s, or infinity without both."""
        return now - min(self._position_time, self._attitude_time)

    def mode_is_fresh(self, now: float) -> bool:
        """Return whether the link is live, and the mode was reported since its last silence of over 0.3 s."""
        return now - self.heard <= _SILENCE and self.mode_time > self._resumed

    def on_ground(self, now: float) -> bool:
        """Return whether the land detector's latest report says "on the ground", and is under 1 s old."""
        return now - self._ground_time < 1.0

    def estimator_ok(self, now: float) -> bool:
        """Return whether the estimator's latest report calls it healthy, and is under 3 s old.

        PX4 sends a position even when its estimator is not healthy.
        """
        return now - self._healthy_time < 3.0

    def _on_heartbeat(self, message: Message) -> None:
        self.signs = is_signed(message)
        self.armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        self._set_mode(message.custom_mode, failsafe=message.system_status in _FAILSAFES)
        self.motors.on_heartbeat(message, self.heard)

    def _on_current_mode(self, message: Message) -> None:
        overruled = message.intended_custom_mode not in (0, message.custom_mode)
        same = self._autopilot.read_mode(message.custom_mode)[1] == self.mode_name
        self._set_mode(message.custom_mode, failsafe=overruled or (same and self.failsafe))

    def _set_mode(self, custom_mode: int, failsafe: bool) -> None:
        self.mode, self.mode_name = self._autopilot.read_mode(custom_mode)
        self.failsafe, self.mode_time = failsafe, self.heard

    def _on_position(self, message: Message) -> None:
        measured, uptime = self._local_time(message), message.time_boot_ms * 1e-3
        if self._boot_time is None:
            self._boot_time = max(measured, self._state_time) - uptime
        finite = math.isfinite(message.x + message.y + message.z + message.vx + message.vy + message.vz)
        if finite and self._boot_time + uptime > self._state_time:
            self._position, self._position_time, self._state_time = message, measured, self._boot_time + uptime

    def _on_attitude(self, message: Message) -> None:
        time = self._local_time(message)
        if 0.9 < math.hypot(message.q1, message.q2, message.q3, message.q4) < 1.1:
            self._attitude, self._attitude_time = message, time

    def _on_odometry(self, message: Message) -> None:
        self._resets, self._resets_time = message.reset_counter, self.heard

    def _on_channels(self, message: Message) -> None:
        self.channels = message.chancount

    def _on_timesync(self, message: Message) -> None:
        self._watch_uptime((message.tc1 or message.ts1) * 1e-9)

    def _local_time(self, message: Message) -> float:
        self._watch_uptime(message.time_boot_ms * 1e-3)
        return self._sync.to_local(message.time_boot_ms * 1e-3)

    def _watch_uptime(self, uptime: float) -> None:
        if uptime < self._uptime - _REBOOT:
            self.reboots, self._boot_time = self.reboots + 1, None
        self._uptime = uptime

    def _on_landed_state(self, message: Message) -> None:
        self._ground_time = self.heard if message.landed_state == mavlink.MAV_LANDED_STATE_ON_GROUND else -math.inf
        self.motors.on_landed_state(message, self.heard)

    def _on_estimator(self, message: Message) -> None:
        healthy = self._autopilot.healthy_flags
        self._healthy_time = self.heard if message.flags & healthy == healthy else -math.inf

    def _on_system_status(self, message: Message) -> None:
        self.battery.update(message.battery_remaining, message.voltage_battery, self.armed, self.heard)
        self.motors.on_system_status(message)
        working = message.onboard_control_sensors_present & message.onboard_control_sensors_health
        self.receiver = bool(working & mavlink.MAV_SYS_STATUS_SENSOR_RC_RECEIVER)
        self.can_arm = bool(message.onboard_control_sensors_health & mavlink.MAV_SYS_STATUS_PREARM_CHECK)

    def _on_parameter(self, message: Message) -> None:
        if math.isfinite(value := self._autopilot.read_parameter(message)):
            self.parameters[message.param_id] = value

    def _on_text(self, message: Message) -> None:
        if message.chunk_seq and message.id == self._text_id and self.texts:
            self.texts[-1] += message.text
        else:
            self.texts.append(message.text)
        self._text_id = message.id
        self.motors.on_text(message.text)

    def _on_version(self, message: Message) -> None:
        self.version = "{}.{}.{}".format(*message.flight_sw_version.to_bytes(4, "big"))
        self.simulated = message.uid == self._autopilot.simulator_uid
