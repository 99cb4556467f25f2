import pytest

from compaware_flight.link import Command, Severity
from compaware_flight.link.wire import mavlink
from tests.flight.link.rig import FIRMWARES, rig

WARNING, DANGER = Severity.WARNING, Severity.DANGER
IMPATIENT = {"ready_timeout": 1}


def summary(findings):
    assert all(finding.fix for finding in findings)
    return {(finding.check, finding.severity) for finding in findings}


@pytest.mark.parametrize(
    ("firmware", "name", "value", "check", "severity"),
    [
        ("px4", "MAV_FWDEXTSP", 0, "thrust meaning", DANGER),
        ("px4", "THR_MDL_FAC", 0, "thrust meaning", WARNING),
        ("px4", "COM_OF_LOSS_T", 5, "loss timeout", DANGER),
        ("px4", "COM_OBL_RC_ACT", 0, "loss action", WARNING),
        ("px4", "COM_OBL_RC_ACT", 7, "loss action", DANGER),
        ("px4", "NAV_RCL_ACT", 2, "radio loss", WARNING),
        ("px4", "COM_RC_OVERRIDE", 1, "stick override", WARNING),
        ("px4", "COM_RC_IN_MODE", 3, "stick override", DANGER),
        ("px4", "COM_RC_IN_MODE", 5, "stick override", DANGER),
        ("px4", "COM_RC_LOSS_T", 30, "radio loss", DANGER),
        ("px4", "RC_MAP_KILL_SW", 0, "kill switch", DANGER),
        ("px4", "RC_KILLSWITCH_TH", 1, "kill switch", DANGER),
        ("px4", "RC_MAP_FLTMODE", 0, "stick override", DANGER),
        ("px4", "COM_FLTMODE1", 7, "stick override", DANGER),
        ("px4", "COM_RCL_EXCEPT", 4, "radio loss", DANGER),
        ("arducopter", "RC_OPTIONS", 33, "stick override", DANGER),
        ("arducopter", "FS_OPTIONS", 20, "radio loss", DANGER),
        ("arducopter", "GUID_TIMEOUT", 1, "loss timeout", WARNING),
        ("arducopter", "GUID_OPTIONS", 4, "thrust meaning", DANGER),
        ("arducopter", "ATC_ANGLE_BOOST", 1, "angle boost", DANGER),
        ("arducopter", "GUID_TIMEOUT", 3, "loss timeout", DANGER),
        ("arducopter", "FS_GCS_TIMEOUT", 5, "loss timeout", WARNING),
        ("arducopter", "FS_GCS_ENABLE", 0, "loss action", DANGER),
        ("arducopter", "FS_GCS_ENABLE", 1, "loss action", WARNING),
        ("arducopter", "SYSID_MYGCS", 255, "loss action", DANGER),
        ("arducopter", "FS_THR_ENABLE", 1, "radio loss", WARNING),
        ("arducopter", "FLTMODE_CH", 0, "stick override", DANGER),
        ("arducopter", "FS_THR_ENABLE", 0, "radio loss", DANGER),
        ("arducopter", "FS_THR_VALUE", 0, "radio loss", DANGER),
        ("arducopter", "RC_FS_TIMEOUT", 10, "radio loss", DANGER),
        ("arducopter", "RC_OPTIONS", 36, "radio loss", DANGER),
        ("arducopter", "RC_OVERRIDE_TIME", -1, "stick override", DANGER),
        ("arducopter", "RC6_OPTION", 0, "kill switch", DANGER),
        ("arducopter", "FS_OPTIONS", 0, "stick override", WARNING),
    ],
)
def test_a_wrong_parameter_is_found_with_its_fix(firmware, name, value, check, severity):
    with rig(firmware, parameters={name: value}) as vehicle:
        (finding,) = vehicle.problems()
    assert (finding.check, finding.severity) == (check, severity)
    assert finding.message.startswith(f"{name} is {value}:")
    assert name in finding.fix


@pytest.mark.parametrize(
    ("firmware", "parameters"),
    [
        ("px4", {"RC_MAP_FLTMODE": 0, "RC_MAP_FLTM_BTN": 48, "COM_FLTMODE1": -1, "COM_FLTMODE4": 1}),
        ("arducopter", {"FLTMODE_CH": 0, "RC6_OPTION": 70, "RC12_OPTION": 165}),
    ],
)
def test_switches_may_be_mapped_in_other_ways(firmware, parameters):
    with rig(firmware, parameters=parameters) as vehicle:
        assert vehicle.problems() == []


@pytest.mark.parametrize(
    ("firmware", "parameters"),
    [
        ("px4", {"RC_MAP_KILL_SW": 13, "RC_MAP_FLTMODE": 0, "RC_MAP_FLTM_BTN": 3 << 12}),
        ("arducopter", {"RC6_OPTION": 0, "RC13_OPTION": 31, "FLTMODE_CH": 13}),
    ],
)
def test_switches_on_channels_that_the_radio_lacks_are_dead(firmware, parameters):
    with rig(firmware, parameters=parameters) as vehicle:
        findings = vehicle.problems()
    assert summary(findings) == {("kill switch", DANGER), ("stick override", DANGER)}
    assert all("only 12 channels" in finding.message for finding in findings)


@pytest.mark.parametrize(("firmware", "name"), [("px4", "EKF2_EV_CTRL"), ("arducopter", "VISO_TYPE")])
def test_mocap_that_is_not_fused_is_a_danger(firmware, name):
    with rig(firmware, mocap=True, link=IMPATIENT, parameters={name: 0}) as vehicle:
        assert {("mocap fusion", DANGER), ("estimator health", DANGER)} <= summary(vehicle.problems())


@pytest.mark.parametrize(("firmware", "name"), [("px4", "EKF2_EV_CTRL"), ("arducopter", "VISO_TYPE")])
def test_a_build_without_mocap_fusion_is_named(firmware, name):
    with rig(firmware, mocap=True, link=IMPATIENT, parameters={name: None}) as vehicle:
        finding = vehicle.problems()[0]
    assert (finding.severity, finding.message) == (DANGER, f"{name} could not be read")
    assert "flash" in finding.fix


@pytest.mark.parametrize(("budget", "severity"), [(3000, WARNING), (1200, DANGER)])
def test_a_rate_that_was_accepted_but_not_delivered_is_found(budget, severity):
    with rig(parameters={"MAV_0_RATE": budget}) as vehicle:
        assert summary(vehicle.problems()) == {("link bandwidth", severity), ("accelerometer", WARNING)}


@pytest.mark.parametrize(("delay", "severity"), [(0.06, WARNING), (0.2, DANGER)])
def test_a_slow_link_is_found(delay, severity):
    with rig(faults={"delay": delay}) as vehicle:
        assert summary(vehicle.problems()) == {("link latency", severity)}


@pytest.mark.parametrize(("charge", "severity"), [(0.3, WARNING), (0.1, DANGER)])
@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_low_battery_is_found_whatever_percentage_is_reported(firmware, charge, severity):
    with rig(firmware, battery={"charge": charge}) as vehicle:
        assert summary(vehicle.problems()) == {("battery", severity)}
        reported = vehicle.messages("SYS_STATUS", ours=False)[-1].battery_remaining
    assert reported == (100 if firmware == "arducopter" else 100 * charge)


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize(("required", "severity"), [(True, DANGER), (False, WARNING)])
def test_a_missing_pilot_is_a_danger_unless_waived(firmware, required, severity):
    parameters = {"px4": {"COM_RCL_EXCEPT": 4}, "arducopter": {"FS_OPTIONS": 20}}[firmware]
    settings = {"faults": {"no_receiver": True}, "parameters": parameters, "link": {"require_pilot": required}}
    with rig(firmware, **settings) as vehicle:
        assert summary(vehicle.problems()) == {("receiver", severity), ("radio loss", severity)}


def test_a_device_that_would_mask_arducopters_failsafe_is_found():
    with rig("arducopter", faults={"other_system": True}) as vehicle:
        assert summary(vehicle.problems()) == {("loss action", WARNING)}


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_the_checks_pass_at_once_after_a_flight(firmware):
    with rig(firmware) as vehicle:
        vehicle.take_off(1)
        vehicle.command(Command.LAND)
        start = vehicle.hold(9)[-1].time
        assert vehicle.problems() == []
        assert vehicle.link.clock.now() - start < 2


def test_a_low_stream_rate_is_not_taken_for_latency():
    with rig(link={"rate": 10}) as vehicle:
        assert vehicle.problems() == []


def test_an_armed_vehicle_is_a_danger():
    with rig() as vehicle:
        vehicle.arm()
        assert ("arming", DANGER) in summary(vehicle.problems())


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_the_checks_only_ask(firmware):
    with rig(firmware) as vehicle:
        vehicle.problems()
    kinds = {message.get_type() for message in vehicle.messages()}
    commands = {message.command for message in vehicle.messages("COMMAND_LONG")}
    assert kinds == {"HEARTBEAT", "TIMESYNC", "PARAM_REQUEST_READ", "COMMAND_LONG"}
    assert commands == {mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAV_CMD_REQUEST_MESSAGE}
