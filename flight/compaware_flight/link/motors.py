"""Whether someone else has stopped the motors.

Both autopilots stay armed and in our mode under a kill switch, and restart the motors at our latest setpoint when it is
released. PX4 shows it in the heartbeat's status. ArduCopter has no flag for its emergency stop or its interlock: they
show in the motor outputs and, on builds with room for it, in a status text.
"""

import math
import re

from compaware_flight.link.wire import Message, mavlink

_STOP_TEXT = re.compile(r"RC\d+: (MotorEStop HIGH|MotorInterlock LOW)")
_ARMING_DELAY = 3.0  # s after arming by which the motors must turn; ArduCopter holds them for 2 s
_RESPONSE = 1.0  # s of throttle after which they must
_FRESH = 0.25  # s for which a report of being in the air counts; after a landing the motors need 0.5 s to spool down


class Motors:
    """Gathers the evidence. All times are on the link's clock, in s.

    Attributes:
        channels: The outputs that drive motors, counted from 1. Without any, the outputs are not watched.
        stopped_output: The pulse width of a motor at rest, in µs.
    """

    def __init__(self) -> None:
        self.channels: list[int] = []
        self.stopped_output = 0.0
        self._terminated = self._switched = self._silent = self._turned = False
        self._armed_since = self._driven_since = math.inf
        self._in_air = -math.inf

    @property
    def stopped(self) -> bool:
        """Whether the motors are held at rest against our will."""
        return self._terminated or self._switched or self._silent

    def drive(self, throttle: float, now: float) -> None:
        """Record whether we ask for thrust, so that motors which stay at rest can be noticed."""
        self._driven_since = min(self._driven_since, now) if throttle > 0 else math.inf

    def on_heartbeat(self, message: Message, now: float) -> None:
        """Follow PX4's kill switch and the time of arming. Disarming clears all other evidence."""
        self._terminated = message.system_status == mavlink.MAV_STATE_FLIGHT_TERMINATION
        if message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED:
            self._armed_since = min(self._armed_since, now)
        else:
            self._armed_since, self._switched, self._silent, self._turned = math.inf, False, False, False

    def on_text(self, text: str) -> None:
        """Notice ArduCopter's announcement of an emergency stop or an open interlock, while it is armed."""
        self._switched |= self._armed_since < math.inf and _STOP_TEXT.match(text) is not None

    def on_system_status(self, message: Message) -> None:
        """Notice the safety button being pressed after the motors have turned.

        Args:
            message: A SYS_STATUS, in which the button shows as motor outputs that are present but not enabled.
        """
        disabled = message.onboard_control_sensors_present & ~message.onboard_control_sensors_enabled
        self._switched |= self._turned and bool(disabled & mavlink.MAV_SYS_STATUS_SENSOR_MOTOR_OUTPUTS)

    def on_landed_state(self, message: Message, now: float) -> None:
        """Record whether the vehicle is in the air, where motors at rest must have been stopped."""
        self._in_air = now if message.landed_state > mavlink.MAV_LANDED_STATE_ON_GROUND else -math.inf

    def on_outputs(self, message: Message, now: float) -> None:
        """Notice that all motors are at rest, although we ask for thrust or the vehicle is in the air.

        Args:
            message: A SERVO_OUTPUT_RAW. Only the first port is read, and only while the vehicle is armed.
            now: When it arrived.
        """
        if message.port or not self.channels or self._armed_since == math.inf:
            return
        resting = all(getattr(message, f"servo{channel}_raw") <= self.stopped_output for channel in self.channels)
        self._turned |= not resting
        driven = now - self._driven_since > _RESPONSE and (self._turned or now - self._armed_since > _ARMING_DELAY)
        self._silent = resting and (driven or (self._turned and now - self._in_air < _FRESH))
