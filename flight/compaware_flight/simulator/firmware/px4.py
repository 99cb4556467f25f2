"""Imitations of PX4 1.14 to 1.16."""

import math
import struct
from typing import ClassVar

from compaware_flight.link.wire import Message, mavlink
from compaware_flight.simulator.airframe import Airframe
from compaware_flight.simulator.firmware.firmware import Firmware

_LOSS_MODES = {3: "RTL", 4: "LAND", 5: "HOLD"}  # by COM_OBL_RC_ACT; the others need sticks, and sink without them
_DEAD_RECKONING = 4.5  # s for which the position counts as valid without aiding
_IGNORE_THRUST = 64
_EXCEPT_OFFBOARD, _STICKS_OFF = 4, 4


class SimulatedPX4(Firmware):
    """PX4, with the quirks that matter to a companion computer."""

    mav_autopilot = mavlink.MAV_AUTOPILOT_PX4
    version = (1, 16, 1)
    defaults: ClassVar = {
        "BAT1_N_CELLS": 4,
        **{f"COM_FLTMODE{slot}": 2 if slot == 1 else -1 for slot in range(1, 7)},
        "COM_OBL_RC_ACT": 4,
        "COM_OF_LOSS_T": 1.0,
        "COM_RCL_EXCEPT": 0,
        "COM_RC_IN_MODE": 0,
        "COM_RC_LOSS_T": 0.5,
        "COM_RC_OVERRIDE": 3,
        "EKF2_EV_CTRL": 0,
        "EKF2_EVP_NOISE": 0.01,
        "EKF2_GPS_CTRL": 7,
        "EKF2_HGT_REF": 1,
        "EKF2_MAG_TYPE": 0,
        "MAV_0_RATE": 0,
        "MAV_FWDEXTSP": 1,
        "MPC_MANTHR_MIN": 0.08,
        "MPC_THR_HOVER": 0.5,
        "MPC_THR_MIN": 0.12,
        "NAV_RCL_ACT": 3,
        "RC_KILLSWITCH_TH": 0.75,
        "RC_MAP_FLTMODE": 5,
        "RC_MAP_FLTM_BTN": 0,
        "RC_MAP_KILL_SW": 6,
        "THR_MDL_FAC": 0.3,
    }
    for_mocap: ClassVar = {"EKF2_EV_CTRL": 11, "EKF2_GPS_CTRL": 0, "EKF2_HGT_REF": 3, "EKF2_MAG_TYPE": 5}
    streams: ClassVar = {
        "HEARTBEAT": 1,
        "TIMESYNC": 10,
        "ATTITUDE_QUATERNION": 50,
        "LOCAL_POSITION_NED": 30,
        "CURRENT_MODE": 0.5,
        "ESTIMATOR_STATUS": 1,
        "EXTENDED_SYS_STATE": 5,
        "HIGHRES_IMU": 50,
        "ODOMETRY": 2,
        "RC_CHANNELS": 20,
        "SYS_STATUS": 5,
    }
    modes: ClassVar = {
        name: main << 16 | sub << 24
        for name, main, sub in [("HOLD", 4, 3), ("RTL", 4, 5), ("LAND", 4, 6), ("OFFBOARD", 6, 0), ("POSCTL", 3, 0)]
    }
    refusal = mavlink.MAV_RESULT_TEMPORARILY_REJECTED

    _mode_at_arming = "HOLD"  # to which it returns after a flight
    _armed_with_pilot = False

    @classmethod
    def for_airframe(cls, airframe: Airframe) -> dict[str, float]:
        """Lower the least throttle for a very light vehicle, which could not otherwise descend."""
        least = round(airframe.hover_throttle / 2, 2)
        return {name: min(cls.defaults[name], least) for name in ("MPC_THR_MIN", "MPC_MANTHR_MIN")}

    def receive(self, message: Message) -> None:
        """Take any setpoint as the offboard signal, in any mode. One that ignores thrust means no thrust."""
        if message.get_type() == "SET_ATTITUDE_TARGET" and self.parameters["MAV_FWDEXTSP"]:
            self._accept(message.q, 0.0 if message.type_mask & _IGNORE_THRUST else message.thrust)

    def set_mode(self, main: int, sub: int) -> list[int]:
        """Accept at once, then give the real result. While disarmed every mode is allowed."""
        mode = next((name for name, number in self.modes.items() if number == main << 16 | sub << 24), None)
        if mode is None or (mode == "OFFBOARD" and self.armed and not self._has_signal()):
            return [mavlink.MAV_RESULT_ACCEPTED, self.refusal]
        if mode == "LAND" and (self.refuses_landing or (self.version < (1, 16) and not self.position_valid())):
            return [mavlink.MAV_RESULT_ACCEPTED, self.refusal]
        self.intended_mode = mode
        self._watch()
        return [mavlink.MAV_RESULT_ACCEPTED] * 2

    def allows_rate(self, name: str, rate: float) -> int:
        """Accept any rate but the heartbeat's."""
        return mavlink.MAV_RESULT_FAILED if name == "HEARTBEAT" or name not in self.streams else 0

    def parameter_message(self, name: str) -> Message:
        """Put an integer's bytes in the place of the float."""
        value, kind = self.parameters[name], mavlink.MAV_PARAM_TYPE_REAL32
        if isinstance(self.defaults[name], int):
            (value,), kind = struct.unpack("<f", struct.pack("<i", int(value))), mavlink.MAV_PARAM_TYPE_INT32
        return mavlink.MAVLink_param_value_message(name.encode(), value, kind, len(self.parameters), 65_535)

    def arming_problem(self) -> str | None:
        """Return the problem. OFFBOARD needs setpoints, but no position."""
        if self.intended_mode == "OFFBOARD":
            return None if self._has_signal() else "no offboard signal"
        return None if self.position_valid() else "no position"

    def position_valid(self) -> bool:
        """Return whether it trusts its position, as it does for seconds after the last pose."""
        return not self.estimator.failed and self.estimator.unaided(self.now) < _DEAD_RECKONING

    def reports_position(self) -> bool:
        """Return True: it sends a position even when that is invalid."""
        return True

    def _permits_arming(self, force: bool) -> bool:
        self._mode_at_arming, self._armed_with_pilot = self.intended_mode, self.receiver
        return self.arming_problem() is None  # it says nothing to a companion, and external commands cannot force it

    def _has_signal(self) -> bool:
        return self.now - self._setpoint_time < self.parameters["COM_OF_LOSS_T"]

    def _watch(self) -> None:
        """A failsafe lasts only as long as its cause: when setpoints return, so does OFFBOARD."""
        if not self.armed and self.has_flown:
            self.intended_mode, self.has_flown = self._mode_at_arming, False
        self.failsafe = self.armed and self.intended_mode == "OFFBOARD" and not self._has_signal()
        action = _LOSS_MODES.get(int(self.parameters["COM_OBL_RC_ACT"]), "LAND")
        exempt = self.intended_mode == "OFFBOARD" and int(self.parameters["COM_RCL_EXCEPT"]) & _EXCEPT_OFFBOARD
        exempt = exempt or self.parameters["COM_RC_IN_MODE"] == _STICKS_OFF or not self.parameters["NAV_RCL_ACT"]
        if self.armed and self._armed_with_pilot and not (self.receiver or exempt):
            self.failsafe, action = True, "LAND"
        self._enter(action if self.failsafe else self.intended_mode)

    def _follow(self) -> tuple[list[float], float] | None:
        return self._setpoint if self.mode == "OFFBOARD" and math.isfinite(sum(self._setpoint[0])) else None

    def _gains(self) -> tuple[float, float]:
        return 6.2, 14.0

    def _ground_throttle(self) -> float:
        return 0.12 + 0.3 * (self.parameters["MPC_THR_HOVER"] - 0.12)

    def _landing_speed(self) -> float:
        return 0.7

    def _disarm_delay(self) -> float:
        return 2.0


class PX4v115(SimulatedPX4):
    """PX4 1.15 as built for most boards, without CURRENT_MODE."""

    version = (1, 15, 4)
    streams: ClassVar = {name: rate for name, rate in SimulatedPX4.streams.items() if name != "CURRENT_MODE"}

    def set_mode(self, main: int, sub: int) -> list[int]:
        """Give only the real result."""
        return super().set_mode(main, sub)[1:]


class PX4v114(PX4v115):
    """PX4 1.14, which is the same to a companion computer."""

    version = (1, 14, 4)
