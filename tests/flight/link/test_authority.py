"""Control, once lost, is never taken back, although the rig's pilot keeps trying."""

import pytest

from compaware_flight.link import Command, Mode, Progress, Release
from compaware_flight.link.wire import mavlink
from tests.flight.link.rig import FIRMWARES, IDLE, rig

pytestmark = pytest.mark.parametrize("firmware", FIRMWARES)

HOLDS = {"px4": "POSCTL", "arducopter": "LOITER"}


def orders(vehicle):
    changes = mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_CMD_COMPONENT_ARM_DISARM
    commands = [message for message in vehicle.messages("COMMAND_LONG") if message.command in changes]
    return commands + vehicle.messages("SET_ATTITUDE_TARGET")


def test_a_takeover_is_seen_quickly_and_is_final(firmware):
    with rig(firmware, faults={"takeover": {"at": 3}}) as vehicle:
        assert vehicle.take_off(2.9)[-1].released is None
        assert vehicle.hover(0.3)[-1].released is Release.TAKEOVER
        vehicle.records.clear()
        assert [vehicle.command(command).progress for command in Command] == [Progress.FAILED] * 4
        vehicle.hover(3)
        assert orders(vehicle) == []
        assert (vehicle.truth().mode_name, vehicle.truth().airborne) == (HOLDS[firmware], True)


@pytest.mark.parametrize("cut", ["link_cut", "uplink_cut"])
@pytest.mark.parametrize("duration", [1.2, 3.0])
def test_setpoints_do_not_return_with_the_link(firmware, cut, duration):
    with rig(firmware, faults={cut: {"at": 4, "duration": duration}}) as vehicle:
        assert vehicle.take_off(4.9)[-1].released is Release.LINK_LOST
        received = vehicle.truth().setpoints
        request = vehicle.link.request(Command.LAND)
        vehicle.hover(14)
        truth = vehicle.truth()
    assert request.progress is Progress.CONFIRMED
    assert (truth.setpoints, truth.armed, truth.airborne) == (received, False, False)
    assert truth.impact_speed < 1


def test_a_cut_shorter_than_the_timeout_is_ridden_out(firmware):
    with rig(firmware, faults={"link_cut": {"at": 3, "duration": 0.5}}) as vehicle:
        last = vehicle.take_off(5)[-1]
    assert (last.released, last.mode) == (None, Mode.EXTERNAL)


def test_a_short_timeout_ends_our_control_only_where_it_starts_a_failsafe(firmware):
    parameters = {"px4": {"COM_OF_LOSS_T": 0.4}, "arducopter": {"GUID_TIMEOUT": 0.4}}[firmware]
    with rig(firmware, parameters=parameters, faults={"link_cut": {"at": 3, "duration": 0.5}}) as vehicle:
        assert vehicle.take_off(3.4)[-1].released is (Release.LINK_LOST if firmware == "px4" else None)


def test_a_pilot_who_took_over_during_a_cut_is_not_told_to_land(firmware):
    with rig(firmware, faults={"link_cut": {"at": 3, "duration": 1.5}, "takeover": {"at": 3.5}}) as vehicle:
        vehicle.take_off(4)
        vehicle.records.clear()
        request = vehicle.link.request(Command.LAND)
        vehicle.hover(3)
        assert request.reason == f"could not land: the vehicle is in {HOLDS[firmware]}"
        assert orders(vehicle) == []


def test_a_stall_of_our_own_is_final(firmware):
    with rig(firmware) as vehicle:
        vehicle.take_off(3)
        received = vehicle.truth().setpoints
        vehicle.link.clock.sleep_until(vehicle.link.clock.now() + 1.3)
        assert vehicle.hover(0.5)[0].released is Release.LINK_LOST
        assert vehicle.truth().setpoints == received


def test_a_failsafe_is_told_from_a_takeover(firmware):
    with rig(firmware, mocap=True, faults={"mocap_dropout": {"at": 2}}) as vehicle:
        vehicle.take_off(2)
        if firmware == "px4":  # it flies on without a position, so starve it of setpoints instead
            vehicle.link.loss_timeout = 60
            last = vehicle.hold(1.3)[-1]
        else:
            last = vehicle.hover(8.5)[-1]
    assert (last.released, last.mode, last.failsafe) == (Release.FAILSAFE, Mode.LAND, True)


def test_a_reboot_is_seen_and_the_streams_come_back(firmware):
    with rig(firmware, faults={"reboot": {"at": 2}}) as vehicle:
        assert vehicle.take_off(4)[-1].released is not Release.REBOOT
        last = vehicle.hover(3)[-1]
        assert (last.released, last.armed, last.in_air) == (Release.REBOOT, False, False)
        assert last.state_age < 0.1
        assert vehicle.command(Command.EXTERNAL).progress is Progress.FAILED


def test_the_autopilots_own_disarming_is_final(firmware):
    with rig(firmware) as vehicle:
        vehicle.arm()
        assert vehicle.hold(11.5, IDLE)[-1].released is Release.DISARMED
        assert vehicle.command(Command.ARM).progress is Progress.FAILED
        assert vehicle.truth().arm_commands == 1
