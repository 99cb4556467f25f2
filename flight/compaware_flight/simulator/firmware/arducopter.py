"""An imitation of ArduCopter 4.6."""

import math
from collections.abc import Sequence
from typing import ClassVar

from compaware_flight.geometry import from_euler, multiply, rotation_matrix
from compaware_flight.link.frames import flip_vector
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.firmware.firmware import Firmware
from compaware_flight.simulator.loops import InputShaper

_ARMING_DELAY = 2.0  # s for which the motors rest after arming
_SPOOL_UP = 2.4  # s from arming to the first thrust
_DEAD_RECKONING = 7.5  # s for which the position counts as valid without aiding
_FAILSAFE_PAUSE = 4.0  # s for which a failsafe hovers before it descends
_RATE_SHARE = 0.85  # of a fed-forward rate that its rate loop gives: SITL stays 0.8° behind a roll of 0.4 rad/s
_THRUST_AS_THRUST = 8
_CONTINUE_IN_GUIDED, _CONTINUE_UNDER_PILOT = 4, 16
_IGNORE_RATES, _IGNORE_THRUST = 7, 64


class SimulatedArduCopter(Firmware):
    """ArduCopter, with the quirks that matter to a companion computer."""

    mav_autopilot = mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
    version = (4, 6, 2)
    defaults: ClassVar = {
        "ATC_ANGLE_BOOST": 0,
        "ATC_INPUT_TC": 0.15,
        "EK3_SRC1_POSXY": 3,
        "EK3_SRC1_POSZ": 1,
        "EK3_SRC1_VELXY": 3,
        "EK3_SRC1_VELZ": 3,
        "EK3_SRC1_YAW": 1,
        "FLTMODE_CH": 5,
        "FS_GCS_ENABLE": 5,
        "FS_GCS_TIMEOUT": 2.0,
        "FS_OPTIONS": 16,
        "FS_THR_ENABLE": 3,
        "FS_THR_VALUE": 975,
        "GUID_OPTIONS": 8,
        "GUID_TIMEOUT": 0.3,
        "MOT_BAT_VOLT_MAX": 0.0,
        "MOT_PWM_MIN": 1000,
        "MOT_THST_HOVER": 0.35,
        **{f"RC{channel}_OPTION": 31 if channel == 6 else 0 for channel in range(5, 17)},
        "RC_FS_TIMEOUT": 1.0,
        "RC_OPTIONS": 32,
        "RC_OVERRIDE_TIME": 3.0,
        **{f"SERVO{channel}_FUNCTION": 32 + channel if channel <= 4 else 0 for channel in range(1, 17)},
        "SYSID_MYGCS": 1,
        "VISO_TYPE": 0,
    }
    for_mocap: ClassVar = {
        "EK3_SRC1_POSXY": 6,
        "EK3_SRC1_POSZ": 6,
        "EK3_SRC1_VELXY": 0,
        "EK3_SRC1_VELZ": 0,
        "EK3_SRC1_YAW": 6,
        "VISO_TYPE": 1,
    }
    streams: ClassVar = {
        "HEARTBEAT": 1,
        "TIMESYNC": 0.1,
        "ATTITUDE_QUATERNION": 0,
        "LOCAL_POSITION_NED": 0,
        "EKF_STATUS_REPORT": 0,
        "EXTENDED_SYS_STATE": 0,
        "RC_CHANNELS": 0,
        "SCALED_IMU": 0,
        "SERVO_OUTPUT_RAW": 0,
        "SYS_STATUS": 0,
    }
    modes: ClassVar = {"STABILIZE": 0, "GUIDED": 4, "RTL": 6, "LAND": 9, "LOITER": 5}
    refusal = mavlink.MAV_RESULT_FAILED

    _has_origin = _heard_pilot = False
    _wanted_rates: list[float] | None = None
    _shaper: InputShaper | None = None
    _descend_from = -math.inf
    _station_heard: float | None = None

    @classmethod
    def for_airframe(cls, airframe: Airframe) -> dict[str, float]:
        """Return the hover throttle that it would have learned in earlier flights."""
        return {"MOT_THST_HOVER": round(airframe.hover_throttle, 2)}

    def receive(self, message: Message) -> None:
        """Take in the ground station's heartbeat, the origin, and the setpoints that it does not silently drop."""
        kind = message.get_type()
        if kind == "HEARTBEAT" and message.get_srcSystem() == self.parameters["SYSID_MYGCS"]:
            self._station_heard = self.now
        elif kind == "SET_GPS_GLOBAL_ORIGIN":
            self._has_origin = True
        elif kind == "SET_ATTITUDE_TARGET" and self.mode == "GUIDED" and not message.type_mask & _IGNORE_THRUST:
            if message.type_mask & _IGNORE_RATES not in (0, _IGNORE_RATES):
                self._setpoint_time = -math.inf
            elif abs(sum(part * part for part in message.q) - 1) < 1e-3:
                self._accept(message.q, message.thrust)
                # Release 4.6 turns the rates by the attitude, and then uses them as body rates all the same.
                rates = message.body_roll_rate, message.body_pitch_rate, message.body_yaw_rate
                ignored = message.type_mask & _IGNORE_RATES
                self._wanted_rates = None if ignored else flip_vector(rotation_matrix(message.q) @ rates).tolist()

    def set_mode(self, main: int, sub: int) -> list[int]:
        """Change mode, with one acknowledgement."""
        mode = next((name for name, number in self.modes.items() if number == main), None)
        if mode is None or (mode == "GUIDED" and self.armed and not self.position_valid()):
            return [self.refusal]
        if mode == "LAND" and self.refuses_landing:
            return [self.refusal]
        self._enter(mode)
        return [mavlink.MAV_RESULT_ACCEPTED]

    def status(self) -> int:
        """Return the heartbeat's status, which shows nothing of an emergency stop."""
        if self.failsafe:
            return mavlink.MAV_STATE_CRITICAL
        return mavlink.MAV_STATE_STANDBY if self.landed else mavlink.MAV_STATE_ACTIVE

    def battery_percent(self) -> int:
        """Return 100 less what has been drawn since power-on, whatever the pack then held."""
        return round(100 * (1 - self.initial_charge + self.airframe.battery.charge))

    def motor_output(self) -> int:
        """Return the motors' mean pulse width, in µs. A turning motor gets at least a tenth of the range."""
        turning = self.armed and not self.motors_stopped and self.now - self._armed_time > _ARMING_DELAY
        return round(self.parameters["MOT_PWM_MIN"] + turning * (100 + 850 * self.throttle))

    def allows_rate(self, name: str, rate: float) -> int:
        """Deny unknown messages, and rates near that of its main loop."""
        return mavlink.MAV_RESULT_DENIED if name not in self.streams or rate > 320 else 0

    def parameter_message(self, name: str) -> Message:
        """Send every parameter by value."""
        kind = mavlink.MAV_PARAM_TYPE_INT32 if isinstance(self.defaults[name], int) else mavlink.MAV_PARAM_TYPE_REAL32
        value = self.parameters[name]
        return mavlink.MAVLink_param_value_message(name.encode(), value, kind, len(self.parameters), 65_535)

    def arming_problem(self) -> str | None:
        """Return the problem, in its words."""
        return None if self.position_valid() else "Need Position Estimate: waiting for home and for the EKF"

    def position_valid(self) -> bool:
        """Return whether it trusts its position, as it does for seconds after the last pose."""
        return self.reports_position() and self.estimator.unaided(self.now) < _DEAD_RECKONING

    def reports_position(self) -> bool:
        """Return whether it has a position, for which motion capture needs an origin."""
        found = not self.parameters["VISO_TYPE"] or (self._has_origin and self.estimator.fused > self.booted)
        return found and not self.estimator.failed

    def _permits_arming(self, force: bool) -> bool:
        problem = None if force else self.arming_problem()
        if self.mode in ("LAND", "RTL"):
            problem = f"{self.mode} mode not armable"
        if problem:
            self._say(f"Arm: {problem}")
        return problem is None

    def _say(self, text: str) -> None:
        identity = 0 if len(text) <= 50 else int(self.now * 100) % 65_535 + 1
        for chunk, start in enumerate(range(0, len(text), 50)):
            part = text[start : start + 50].encode()
            self.outbox.append(mavlink.MAVLink_statustext_message(mavlink.MAV_SEVERITY_CRITICAL, part, identity, chunk))

    def _watch(self) -> None:
        """Only a silent ground station or radio, or a lost position, start a failsafe, and its landing stays."""
        action, heard = self.parameters["FS_GCS_ENABLE"], self._station_heard
        silent = bool(action) and heard is not None and self.now - heard > self.parameters["FS_GCS_TIMEOUT"]
        lost = self.armed and not self.position_valid()
        piloted = self.mode in ("STABILIZE", "LOITER") and int(self.parameters["FS_OPTIONS"]) & _CONTINUE_UNDER_PILOT
        self._heard_pilot |= self.receiver
        unpiloted = self._heard_pilot and not self.receiver and bool(self.parameters["FS_THR_ENABLE"])
        exempt = self.mode == "GUIDED" and int(self.parameters["FS_OPTIONS"]) & _CONTINUE_IN_GUIDED
        if self.armed and not self.failsafe and (lost or (silent and not piloted) or (unpiloted and not exempt)):
            self._say("EKF Failsafe" if lost else "GCS Failsafe" if silent else "Radio Failsafe")
            self._enter("RTL" if silent and not lost and action != 5 else "LAND")
            self._descend_from = self.now + _FAILSAFE_PAUSE
        self.failsafe = silent or lost or unpiloted

    def _follow(self) -> tuple[list[float], float] | None:
        if self.mode != "GUIDED":
            return None
        loop, (attitude, throttle) = self._velocity_loop, self._setpoint
        if self.now - self._armed_time < _SPOOL_UP:
            return attitude, 0.0
        if self.now - self._setpoint_time > max(self.parameters["GUID_TIMEOUT"], 0.1):
            return loop.level(), loop.throttle(0.0)  # and no report says so
        if self._wanted_rates:  # The target goes on turning until the next setpoint comes.
            self._rates, age = self._wanted_rates, self.now - self._setpoint_time
            attitude = multiply(attitude, from_euler(*(rate * age for rate in self._rates))).tolist()
        if not int(self.parameters["GUID_OPTIONS"]) & _THRUST_AS_THRUST:
            return attitude, loop.throttle((2 * throttle - 1) * (2.5 if throttle > 0.5 else 1.5))
        if self.parameters["ATC_ANGLE_BOOST"]:
            throttle /= max(1 - 2 * (attitude[1] ** 2 + attitude[2] ** 2), 0.1)
        return attitude, min(throttle, 1.0)

    def _target(self, throttle: float) -> tuple[Sequence[float], Sequence[float]]:
        if self._shaper is None or (throttle <= 0 and self.airframe.touching):
            self._shaper = InputShaper(self.airframe.pose[3:])
        else:
            self._shaper.step(self._attitude, self._rates, max(self.parameters["ATC_INPUT_TC"], 0.01))
        return self._shaper.attitude, [_RATE_SHARE * rate for rate in self._shaper.rates]

    def _gains(self) -> tuple[float, float]:
        return 4.5, 26.0  # the first is the default of ATC_ANG_RLL_P

    def _ground_throttle(self) -> float:
        return 0.0

    def _landing_speed(self) -> float:
        return 0.5 if self.now >= self._descend_from else 0.0

    def _disarm_delay(self) -> float:
        return 1.0 if self.mode in ("LAND", "RTL") else 10.0
