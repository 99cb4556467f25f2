import pytest

from compaware_flight.link import Command, Progress
from compaware_flight.link.autopilots import PX4
from compaware_flight.link.wire import mavlink
from tests.flight.link.rig import FIRMWARES, IDLE, rig


def sent(vehicle, number):
    return [message for message in vehicle.messages("COMMAND_LONG") if message.command == number]


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_lost_commands_are_resent_and_counted(firmware):
    with rig(firmware, faults={"uplink_cut": {"at": 3, "duration": 0.45}}) as vehicle:
        vehicle.take_off(3.06)
        vehicle.records.clear()
        assert vehicle.command(Command.LAND).progress is Progress.CONFIRMED
    commands = sent(vehicle, mavlink.MAV_CMD_DO_SET_MODE)
    assert [(command.target_system, command.confirmation) for command in commands] == [(1, 0), (1, 1), (1, 2)]


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("seed", range(3))
def test_it_arms_unforced_through_heavy_loss(firmware, seed):
    with rig(firmware, seed=seed, faults={"packet_loss": 0.3}) as vehicle:
        vehicle.arm()
        assert vehicle.truth().armed
    assert {command.param2 for command in sent(vehicle, mavlink.MAV_CMD_COMPONENT_ARM_DISARM)} == {0}


def test_px4s_early_acceptance_confirms_nothing(monkeypatch):
    monkeypatch.setattr(PX4, "select_mode", lambda self, mode: (1, 9, 0))  # a mode that it will not enter
    with rig(link={"command_timeout": 1}) as vehicle:
        request = vehicle.command(Command.EXTERNAL)
        acks = [m for m in vehicle.messages("COMMAND_ACK", ours=False) if m.command == mavlink.MAV_CMD_DO_SET_MODE]
    assert [ack.result for ack in acks] == [0, 1] * 4
    assert request.progress is Progress.FAILED
    assert "refused with result 1" in request.reason


def test_one_command_of_a_kind_is_in_flight():
    with rig() as vehicle:
        request = vehicle.link.request(Command.EXTERNAL)
        assert vehicle.link.request(Command.EXTERNAL) is request
        assert len(sent(vehicle, mavlink.MAV_CMD_DO_SET_MODE)) == 1


def test_px4_without_setpoints_shows_offboard_but_refuses_to_arm():
    with rig(link={"command_timeout": 1}) as vehicle:
        assert vehicle.command(Command.EXTERNAL, None).progress is Progress.CONFIRMED
        request = vehicle.command(Command.ARM, None)
    assert (request.progress, request.attempts) == (Progress.FAILED, 4)
    assert "result 1" in request.reason
    assert "QGroundControl" in request.reason


def test_arducopters_refusal_comes_with_its_whole_text():
    with rig("arducopter", link={"command_timeout": 1}, parameters={"VISO_TYPE": 1}) as vehicle:
        vehicle.command(Command.EXTERNAL)
        request = vehicle.command(Command.ARM)
    assert request.reason.endswith("result 4; Arm: Need Position Estimate: waiting for home and for the EKF")


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_arming_outside_our_mode_is_not_even_sent(firmware):
    with rig(firmware) as vehicle:
        assert vehicle.command(Command.ARM).progress is Progress.FAILED
        assert vehicle.truth().arm_commands == 0


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_disarming_in_the_air_is_not_even_sent(firmware):
    with rig(firmware) as vehicle:
        vehicle.take_off(1)
        vehicle.records.clear()
        assert vehicle.command(Command.DISARM).reason == "could not disarm: the vehicle is in the air"
        vehicle.hover(0.5)
        assert sent(vehicle, mavlink.MAV_CMD_COMPONENT_ARM_DISARM) == []


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_our_own_disarming_is_no_loss_of_control(firmware):
    with rig(firmware) as vehicle:
        vehicle.arm()
        assert vehicle.command(Command.DISARM).progress is Progress.CONFIRMED
        assert vehicle.hold(2, IDLE)[-1].released is None
        assert not vehicle.truth().armed
