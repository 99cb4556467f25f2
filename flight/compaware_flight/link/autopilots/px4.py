"""PX4."""

import struct
from collections.abc import Mapping

from compaware_flight.link.autopilots.autopilot import Autopilot
from compaware_flight.link.findings import Rule, Switch, bits, no_bits, one_of, pilot_rule, positive
from compaware_flight.link.telemetry import Mode
from compaware_flight.link.wire import Message, mavlink

_MAIN_MODES = {1: "MANUAL", 2: "ALTCTL", 3: "POSCTL", 5: "ACRO", 6: "OFFBOARD", 7: "STABILIZED", 10: "TERMINATION"}
_AUTO = 4
_AUTO_MODES = {2: "TAKEOFF", 3: "HOLD", 4: "MISSION", 5: "RTL", 6: "LAND"}
_KINDS = {"OFFBOARD": Mode.EXTERNAL, "LAND": Mode.LAND}
_STICK_SLOTS = (0, 1, 2, 6, 8, 9, 16)  # the values of COM_FLTMODEn for the modes that are flown by the sticks


def _channel(name: str, value: float) -> float:
    """RC_MAP_FLTM_BTN has a bit for each button's channel, and the lowest is returned."""
    return (int(value) & -int(value)).bit_length() if name == "RC_MAP_FLTM_BTN" else value


class PX4(Autopilot):
    """PX4, flown in OFFBOARD.

    It gets no body rates: beside an attitude it would publish them as a second rate setpoint, which competes with that
    of its attitude controller.
    """

    name = "PX4"
    mav_autopilot = mavlink.MAV_AUTOPILOT_PX4
    mode_stream = mavlink.MAVLINK_MSG_ID_CURRENT_MODE  # its heartbeat is fixed at 1 Hz
    estimator_stream = mavlink.MAVLINK_MSG_ID_ESTIMATOR_STATUS
    accelerometer_stream = mavlink.MAVLINK_MSG_ID_HIGHRES_IMU
    healthy_flags = Autopilot.healthy_flags | mavlink.ESTIMATOR_PRED_POS_HORIZ_REL  # the first to clear without aiding
    timeout_parameter = "COM_OF_LOSS_T"
    timeout_is_failsafe = True
    needs_origin = False
    watches_system_id = False
    arms_only_on_setpoints = True
    arming_hint = "PX4 names the failed check only to a ground station: open QGroundControl's arming report"
    switches = (
        Switch(
            "kill switch",
            "the pilot has no kill switch",
            "set RC_MAP_KILL_SW to that switch's channel",
            {"RC_MAP_KILL_SW": positive},
            _channel,
        ),
        Switch(
            "stick override",
            "the pilot has no mode switch",
            "set RC_MAP_FLTMODE to that switch's channel",
            dict.fromkeys(("RC_MAP_FLTMODE", "RC_MAP_FLTM_BTN"), positive),
            _channel,
        ),
        Switch(
            "stick override",
            "no position of the mode switch gives the pilot the sticks",
            "set one of COM_FLTMODE1 to COM_FLTMODE6 to 1 (altitude)",
            {f"COM_FLTMODE{slot}": one_of(*_STICK_SLOTS) for slot in range(1, 7)},
        ),
    )
    reset_streams = (mavlink.MAVLINK_MSG_ID_ODOMETRY,)
    link_parameters = ("BAT1_N_CELLS",)
    hover_parameter = "MPC_THR_HOVER"
    # Its landing gives no less than the first. At the second, a steady hover passes for a landing, and it disarms.
    least_throttle_parameters = ("MPC_THR_MIN", "MPC_MANTHR_MIN")
    simulator_uid = int.from_bytes(b"ONIDLATI", "little")  # two words of its board id, "SIMULATIONID0000"

    def battery_cells(self, parameters: Mapping[str, float]) -> int | None:
        """Return BAT1_N_CELLS, unless it is unset."""
        return max(round(parameters.get("BAT1_N_CELLS", 0)), 0) or None

    def read_mode(self, custom_mode: int) -> tuple[Mode, str]:
        """Return the kind and name of a mode, whose main and sub mode are the two high bytes."""
        main, sub = custom_mode >> 16 & 0xFF, custom_mode >> 24
        name = (_AUTO_MODES.get(sub) if main == _AUTO else _MAIN_MODES.get(main)) or f"mode {main}.{sub}"
        return _KINDS.get(name, Mode.OTHER), name

    def select_mode(self, mode: Mode) -> tuple[int, ...]:
        """Return the custom mode flag, the main mode and the sub mode."""
        return {Mode.EXTERNAL: (1, 6, 0), Mode.LAND: (1, _AUTO, 6)}[mode]

    def read_parameter(self, message: Message) -> float:
        """Return a parameter's value. An integer travels as its four bytes in the place of the float."""
        if message.param_type != mavlink.MAV_PARAM_TYPE_INT32:
            return message.param_value
        frame = message.get_msgbuf()  # not the decoded float: some integers are NaNs, whose bits do not survive
        header = mavlink.HEADER_LEN_V1 if frame[0] == mavlink.PROTOCOL_MARKER_V1 else mavlink.HEADER_LEN_V2
        return struct.unpack_from("<i", frame, header)[0]

    def rules(self, system: int, version: str = "unknown") -> list[Rule]:
        """Return the rules for thrust, for the loss of setpoints or of the radio, and for the pilot's sticks."""
        no_override = "the sticks do nothing in OFFBOARD, so only the mode switch takes over"
        # From 1.17, 5 and 7 prefer the radio to a joystick. Before, any value above 3 switches both off.
        radio_first = (5, 7) if version != "unknown" and tuple(map(int, version.split("."))) >= (1, 17) else ()
        return [
            Rule(
                "thrust meaning",
                "MAV_FWDEXTSP",
                "external setpoints are thrown away",
                "set MAV_FWDEXTSP to 1",
                good=one_of(1),
                tolerable=one_of(),
            ),
            Rule(
                "thrust meaning",
                "THR_MDL_FAC",
                "throttle is the motor signal, which is seldom linear in force",
                "set THR_MDL_FAC from a thrust stand; 0.3 is typical",
                good=positive,
            ),
            self.timeout_rule(),
            Rule(
                "loss action",
                "COM_OBL_RC_ACT",
                "the vehicle does not land when setpoints stop",
                "set COM_OBL_RC_ACT to 4 (land)",
                good=one_of(4),
                tolerable=one_of(0, 1, 3, 5),
            ),
            Rule(
                "radio loss",
                "NAV_RCL_ACT",
                "the vehicle does not land where it is when the radio is lost; indoors, a return hits the ceiling",
                "set NAV_RCL_ACT to 3 (land)",
                good=one_of(3),
                tolerable=one_of(0, 1, 2),
            ),
            Rule(
                "stick override",
                "COM_RC_OVERRIDE",
                no_override,
                "set COM_RC_OVERRIDE to 3",
                good=bits(2),
                successor=Rule(
                    "stick override", "MAN_OVERRIDE_SPD", no_override, "set MAN_OVERRIDE_SPD to 1", lambda v: v >= 0
                ),
            ),
            pilot_rule(
                "stick override",
                "COM_RC_IN_MODE",
                "the radio can be ignored, or a joystick stand in for it unseen, and its switches then do nothing",
                "set COM_RC_IN_MODE to 0",
                good=one_of(0),
                tolerable=one_of(*radio_first),
            ),
            pilot_rule(
                "kill switch",
                "RC_KILLSWITCH_TH",
                "the kill switch can never pass this threshold",
                "set RC_KILLSWITCH_TH to 0.75",
                good=lambda share: share < 1,
            ),
            self.radio_timeout_rule("COM_RC_LOSS_T"),
            pilot_rule(
                "radio loss",
                "COM_RCL_EXCEPT",
                "PX4 flies on in OFFBOARD when the radio is lost",
                "clear bit 2 of COM_RCL_EXCEPT (subtract 4)",
                good=no_bits(4),
            ),
        ]

    def mocap_rules(self) -> list[Rule]:
        """Return the rules that make EKF2 follow motion capture alone."""
        return [
            Rule(
                "mocap fusion",
                "EKF2_EV_CTRL",
                "motion capture position, height and yaw are not all fused",
                "set EKF2_EV_CTRL to 11",
                good=bits(11),
                tolerable=one_of(),
                if_absent="flash PX4 1.14 or later; on a Pixhawk 1, the fmu-v3 build, as fmu-v2 cannot fuse mocap",
            ),
            Rule(
                "mocap fusion",
                "EKF2_HGT_REF",
                "height follows another sensor",
                "set EKF2_HGT_REF to 3 and reboot",
                good=one_of(3),
            ),
            Rule(
                "mocap fusion",
                "EKF2_EVP_NOISE",
                "poses are trusted so little that the estimate wanders by as many metres",
                "set EKF2_EVP_NOISE to 0.01",
                good=lambda metres: metres < 0.05,
            ),
            Rule(
                "mocap fusion",
                "EKF2_GPS_CTRL",
                "GPS competes with motion capture",
                "set EKF2_GPS_CTRL to 0",
                good=one_of(0),
            ),
            Rule(
                "mocap fusion",
                "EKF2_MAG_TYPE",
                "the compass competes with motion capture",
                "set EKF2_MAG_TYPE to 5 and reboot",
                good=one_of(5),
            ),
        ]
