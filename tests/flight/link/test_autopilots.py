"""The contract that every autopilot keeps, and the quirks of each."""

import struct

import pytest
from pymavlink import mavutil

from compaware_flight.errors import FlightError
from compaware_flight.link import Command, Mode, Progress, Release, Severity
from compaware_flight.link.autopilots import AUTOPILOTS, PX4, ArduCopter, detect
from compaware_flight.link.wire import Decoder, mavlink
from compaware_flight.state import Setpoint
from tests.flight.link.rig import rig


def heartbeat(kind, autopilot):
    return mavlink.MAVLink_heartbeat_message(kind, autopilot, 0, 0, 0, 3)


@pytest.mark.parametrize("autopilot", AUTOPILOTS, ids=lambda autopilot: autopilot.name)
class TestContract:
    def test_it_is_detected_from_its_heartbeat(self, autopilot):
        assert detect(heartbeat(mavlink.MAV_TYPE_HEXAROTOR, autopilot.mav_autopilot)) is autopilot

    def test_its_aeroplanes_are_refused(self, autopilot):
        with pytest.raises(FlightError, match="only multirotors"):
            detect(heartbeat(mavlink.MAV_TYPE_FIXED_WING, autopilot.mav_autopilot))

    def test_an_unknown_mode_is_not_ours(self, autopilot):
        assert autopilot.read_mode(0xFFFF_FFFF)[0] is Mode.OTHER

    def test_every_rule_can_fail_and_names_its_fix(self, autopilot):
        for rule in autopilot.rules(1) + autopilot.mocap_rules():
            findings = [rule.judge({rule.parameter: value}) for value in (-1, 0.3, 975, *range(17))]
            assert len(rule.parameter) <= 16
            assert any(finding.severity is Severity.OK for finding in findings)
            assert any(rule.parameter in finding.fix for finding in findings)
            assert rule.judge({}).severity is not Severity.OK

    @pytest.mark.parametrize("mocap", [False, True], ids=["gps", "mocap"])
    def test_it_passes_the_checks_flies_and_lands(self, autopilot, mocap):
        with rig(autopilot.name.lower(), mocap=mocap) as vehicle:
            assert vehicle.link.autopilot is autopilot
            assert vehicle.problems() == []
            vehicle.take_off(6)
            assert vehicle.telemetry.state.position == pytest.approx([0, 0, 2], abs=0.2)
            assert vehicle.telemetry.state.position == pytest.approx(vehicle.truth().position, abs=0.02)
            request = vehicle.command(Command.LAND, Setpoint(vehicle.telemetry.state.attitude, vehicle.throttle))
            assert request.progress is Progress.CONFIRMED
            last = vehicle.hold(9)[-1]
            assert (last.armed, last.in_air, last.released) == (False, False, Release.LANDING)
            assert vehicle.truth().impact_speed < 1


def test_other_autopilots_are_refused():
    with pytest.raises(FlightError, match="PX4 or ArduCopter"):
        detect(heartbeat(mavlink.MAV_TYPE_QUADROTOR, mavlink.MAV_AUTOPILOT_GENERIC))


def test_px4_modes_match_pymavlink():
    for mode, name in [(Mode.EXTERNAL, "OFFBOARD"), (Mode.LAND, "LAND")]:
        _, main, sub = mavutil.px4_map[name]
        assert PX4().select_mode(mode)[1:] == (main, sub)
        assert PX4().read_mode(main << 16 | sub << 24) == (mode, name)


def test_arducopter_modes_match_pymavlink():
    for mode, name in [(Mode.EXTERNAL, "GUIDED"), (Mode.LAND, "LAND")]:
        number = ArduCopter().select_mode(mode)[1]
        assert mavutil.mode_mapping_acm[number] == name
        assert ArduCopter().read_mode(number) == (mode, name)


def parameter(value, version1=False):
    message = mavlink.MAVLink_param_value_message(b"NAME", value, mavlink.MAV_PARAM_TYPE_INT32, 1, 0)
    return Decoder().feed(message.pack(mavlink.MAVLink(None), force_mavlink1=version1))[0]


@pytest.mark.parametrize("version1", [False, True])
@pytest.mark.parametrize("number", [0, 3, -1, 2**31 - 1])
def test_px4_integers_are_read_bytewise(number, version1):
    assert PX4().read_parameter(parameter(*struct.unpack("<f", struct.pack("<i", number)), version1)) == number


def test_an_integer_written_to_px4_by_value_shows_as_the_nonsense_it_stored():
    assert PX4().read_parameter(parameter(3.0)) == 1_077_936_128
    assert ArduCopter().read_parameter(parameter(3.0)) == 3


def test_a_renamed_parameter_is_judged_under_its_new_name():
    (rule,) = [rule for rule in ArduCopter().rules(1) if rule.parameter == "SYSID_MYGCS"]
    assert rule.judge({"MAV_GCS_SYSID": 1}).severity is Severity.OK
    assert rule.judge({"MAV_GCS_SYSID": 255}).fix.startswith("set MAV_GCS_SYSID to 1")


@pytest.mark.parametrize(
    ("version", "name", "value", "severity"),
    [
        ("1.18.0", "MAN_OVERRIDE_SPD", 1.0, Severity.OK),
        ("1.18.0", "MAN_OVERRIDE_SPD", -1.0, Severity.WARNING),
        ("1.17.0", "COM_RC_IN_MODE", 7, Severity.WARNING),
        ("1.17.0", "COM_RC_IN_MODE", 6, Severity.DANGER),
        ("1.9.2", "COM_RC_IN_MODE", 7, Severity.DANGER),
        ("unknown", "COM_RC_IN_MODE", 5, Severity.DANGER),
    ],
)
def test_px4s_parameters_are_judged_as_their_release_reads_them(version, name, value, severity):
    findings = [rule.judge({name: value}) for rule in PX4().rules(1, version)]
    assert [finding.severity for finding in findings if name in finding.message] == [severity]
