"""ArduCopter."""

from collections.abc import Mapping, Sequence

from compaware_flight.geometry import to_body
from compaware_flight.link.autopilots.autopilot import Autopilot
from compaware_flight.link.findings import Rule, Switch, bits, no_bits, one_of, pilot_rule, positive
from compaware_flight.link.telemetry import Mode
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.state import Vector

_NUMBERS = {Mode.EXTERNAL: mavlink.COPTER_MODE_GUIDED, Mode.LAND: mavlink.COPTER_MODE_LAND}
_KINDS = {number: mode for mode, number in _NUMBERS.items()}
_EXTERNAL_NAVIGATION = 6
_OUTPUTS = {channel: f"SERVO{channel}_FUNCTION" for channel in range(1, 17)}
_MOTORS = (*range(33, 41), *range(82, 86))  # the output functions of motors 1 to 12
_PILOTED = ("STABILIZE", "ACRO", "ALT_HOLD", "LOITER", "POSHOLD", "DRIFT", "SPORT", "FLOWHOLD")
_CONTINUE_UNDER_PILOT = 16  # bit 4 of FS_OPTIONS
_FAILSAFE_LANDS = 5
_SWITCH_OPTIONS = {f"RC{channel}_OPTION": channel for channel in (*range(6, 17), 5)}  # 5 is usually the mode switch
_STOPS_MOTORS = one_of(31, 32, 81, 153, 154, 165)  # an emergency stop, the interlock, and the switches that disarm
_GIVES_STICKS = one_of(52, 56, 68, 69, 70, 71, 73)  # the options that select a mode flown by the sticks


class ArduCopter(Autopilot):
    """ArduCopter, flown in GUIDED, which unlike GUIDED_NOGPS lands when the position estimate fails."""

    name = "ArduCopter"
    mav_autopilot = mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
    mode_stream = mavlink.MAVLINK_MSG_ID_HEARTBEAT
    estimator_stream = mavlink.MAVLINK_MSG_ID_EKF_STATUS_REPORT
    accelerometer_stream = mavlink.MAVLINK_MSG_ID_SCALED_IMU  # the 1 MB builds lack HIGHRES_IMU
    timeout_parameter = "GUID_TIMEOUT"
    timeout_is_failsafe = False
    needs_origin = True
    watches_system_id = True
    arms_only_on_setpoints = False
    arming_hint = "mend what ArduCopter's PreArm message names"
    switches = (
        Switch(
            "kill switch",
            "neither this channel nor another stops the motors, so the pilot has no kill switch",
            "set that switch's option, such as RC6_OPTION, to 31",
            dict.fromkeys(_SWITCH_OPTIONS, _STOPS_MOTORS),
            _SWITCH_OPTIONS.get,
        ),
        Switch(
            "stick override",
            "there is no mode switch, and the sticks do nothing in GUIDED",
            "set FLTMODE_CH to the channel of the pilot's mode switch",
            {"FLTMODE_CH": one_of(*range(1, 16)), **dict.fromkeys(_SWITCH_OPTIONS, _GIVES_STICKS)},
            _SWITCH_OPTIONS.get,
        ),
    )
    motor_streams = (mavlink.MAVLINK_MSG_ID_SERVO_OUTPUT_RAW,)
    link_parameters = (
        *_OUTPUTS.values(),
        "MOT_PWM_MIN",
        "MOT_BAT_VOLT_MAX",
        "FS_GCS_ENABLE",
        "FS_GCS_TIMEOUT",
        "FS_OPTIONS",
    )
    hover_parameter = "MOT_THST_HOVER"
    counts_battery = True
    in_air_means_spooled = True
    simulator_parameter = "SIM_SPEEDUP"

    def motor_outputs(self, parameters: Mapping[str, float]) -> tuple[list[int], float]:
        """Return the outputs whose function is a motor, and MOT_PWM_MIN, which it also reports for DShot."""
        channels = [channel for channel, name in _OUTPUTS.items() if parameters.get(name) in _MOTORS]
        return channels, parameters.get("MOT_PWM_MIN") or 1000.0

    def battery_cells(self, parameters: Mapping[str, float]) -> int | None:
        """Return the cells in MOT_BAT_VOLT_MAX, which is 4.2 V for each, unless it is unset."""
        return max(round(parameters.get("MOT_BAT_VOLT_MAX", 0) / 4.2), 0) or None

    def heartbeat_timeout(self, parameters: Mapping[str, float]) -> float | None:
        """Return the timeout of its GCS failsafe, unless that is off."""
        return parameters.get("FS_GCS_TIMEOUT", 5.0) if parameters.get("FS_GCS_ENABLE", 1) else None

    def failsafe_spares(self, mode_name: str, parameters: Mapping[str, float]) -> bool:
        """Return True for a mode flown by the sticks, given FS_OPTIONS, and for LAND if the failsafe lands too."""
        if mode_name in _PILOTED:
            return bool(int(parameters.get("FS_OPTIONS", 0)) & _CONTINUE_UNDER_PILOT)
        return mode_name == "LAND" and parameters.get("FS_GCS_ENABLE") == _FAILSAFE_LANDS

    def takes_body_rates(self, version: str) -> bool:
        """Return True for 4.6 only, since the frame in which the rates are read differs between releases."""
        return version.startswith("4.6.")

    def encode_body_rates(self, attitude: Sequence[float], rates: Vector) -> Vector:
        """Undo the rotation that `AC_AttitudeControl::input_quaternion` applies.

        It turns the rates by the setpoint's attitude and then uses them as body rates. Sent as they are, they would act
        backwards on a vehicle that faces south.
        """
        return to_body(attitude, rates)

    def read_mode(self, custom_mode: int) -> tuple[Mode, str]:
        """Return the kind and name of a mode number."""
        entry = mavlink.enums["COPTER_MODE"].get(custom_mode)
        name = entry.name.removeprefix("COPTER_MODE_") if entry else f"mode {custom_mode}"
        return _KINDS.get(custom_mode, Mode.OTHER), name

    def select_mode(self, mode: Mode) -> tuple[int, ...]:
        """Return the custom mode flag and the mode number."""
        return 1, _NUMBERS[mode]

    def read_parameter(self, message: Message) -> float:
        """Return a parameter's value, which travels as a float whatever its type."""
        return message.param_value

    def rules(self, system: int, version: str = "unknown") -> list[Rule]:
        """Return the rules for thrust, for the loss of setpoints or of the radio, and for the pilot's switches."""

        def watched(name: str, successor: Rule | None = None) -> Rule:
            problem = "the failsafe watches another system than this computer"
            fix = f"set {name} to {system}, and give no ground station that id"
            return Rule("loss action", name, problem, fix, one_of(system), tolerable=one_of(), successor=successor)

        return [
            Rule(
                "thrust meaning",
                "GUID_OPTIONS",
                "throttle is read as a climb rate",
                "set bit 3 of GUID_OPTIONS (add 8)",
                good=bits(8),
                tolerable=one_of(),
            ),
            Rule(
                "angle boost",
                "ATC_ANGLE_BOOST",
                "thrust is raised for tilt, which the controller has already done",
                "set ATC_ANGLE_BOOST to 0",
                good=one_of(0),
                tolerable=one_of(),
            ),
            self.timeout_rule(),
            Rule(
                "loss timeout",
                "FS_GCS_TIMEOUT",
                "the vehicle drifts this many seconds after a lost link",
                "set FS_GCS_TIMEOUT to 2",
                good=lambda seconds: seconds <= 3,
            ),
            Rule(
                "loss action",
                "FS_GCS_ENABLE",
                "the vehicle does not land when this computer falls silent",
                "set FS_GCS_ENABLE to 5 (land)",
                good=one_of(_FAILSAFE_LANDS),
                tolerable=positive,
            ),
            watched("SYSID_MYGCS", successor=watched("MAV_GCS_SYSID")),
            pilot_rule(
                "radio loss",
                "FS_THR_ENABLE",
                "the vehicle does not land where it is when the radio is lost; at 0 the loss is not even seen",
                "set FS_THR_ENABLE to 3 (land)",
                good=one_of(3),
                tolerable=positive,
            ),
            pilot_rule(
                "radio loss",
                "FS_THR_VALUE",
                "a receiver that signals a dead transmitter by a low throttle reads as healthy",
                "set FS_THR_VALUE to 975",
                good=lambda microseconds: microseconds >= 910,  # the least that ArduCopter documents
            ),
            self.radio_timeout_rule("RC_FS_TIMEOUT"),
            pilot_rule(
                "radio loss",
                "RC_OPTIONS",
                "the receiver's failsafe flag is ignored, so a dead transmitter can read as healthy",
                "clear bit 2 of RC_OPTIONS (subtract 4)",
                good=no_bits(4),
            ),
            pilot_rule(
                "radio loss",
                "FS_OPTIONS",
                "ArduCopter flies on in GUIDED when the radio is lost",
                "clear bit 2 of FS_OPTIONS (subtract 4)",
                good=no_bits(4),
            ),
            Rule(
                "stick override",
                "FS_OPTIONS",
                "after a takeover, the loss of this computer would start a failsafe under the pilot",
                "set bit 4 of FS_OPTIONS (add 16)",
                good=bits(_CONTINUE_UNDER_PILOT),
            ),
            pilot_rule(
                "stick override",
                "RC_OPTIONS",
                "the receiver is ignored, so nobody can take over",
                "clear bit 0 of RC_OPTIONS (subtract 1)",
                good=no_bits(1),
            ),
            pilot_rule(
                "stick override",
                "RC_OVERRIDE_TIME",
                "channels that a joystick once overrode never return to the transmitter",
                "set RC_OVERRIDE_TIME to 0",
                good=lambda seconds: seconds >= 0,
            ),
        ]

    def mocap_rules(self) -> list[Rule]:
        """Return the rules that make EKF3 follow motion capture alone."""
        sources = {"EK3_SRC1_POSXY": "position", "EK3_SRC1_POSZ": "height", "EK3_SRC1_YAW": "yaw"}
        return [
            Rule(
                "mocap fusion",
                "VISO_TYPE",
                "motion capture poses are ignored",
                "set VISO_TYPE to 1 and reboot",
                good=one_of(1),
                tolerable=one_of(),
                if_absent="flash the 2 MB Pixhawk1 or fmuv3 build, as the 1 MB builds cannot fuse mocap",
            ),
            *(
                Rule(
                    "mocap fusion",
                    name,
                    f"{quantity} follows another sensor",
                    f"set {name} to {_EXTERNAL_NAVIGATION}",
                    good=one_of(_EXTERNAL_NAVIGATION),
                    tolerable=one_of(),
                )
                for name, quantity in sources.items()
            ),
            *(
                Rule("mocap fusion", name, "the estimator expects a velocity sensor", f"set {name} to 0", one_of(0))
                for name in ("EK3_SRC1_VELXY", "EK3_SRC1_VELZ")
            ),
        ]
