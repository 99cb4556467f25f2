"""The simulator punishes what the real firmware punishes. These tests go around the link's guards to show it."""

import math

import pytest

from compaware_flight import geometry
from compaware_flight.link.wire import command_long, mavlink
from compaware_flight.state import Setpoint
from tests.flight.link.rig import FIRMWARES, IDLE, STILL_AIR, rig

ARM = mavlink.MAV_CMD_COMPONENT_ARM_DISARM
ROLLED = [math.cos(0.1), math.sin(0.1), 0, 0]


def stream(vehicle, seconds, thrust, mask=7, attitude=(1, 0, 0, 0)):
    for _ in range(round(seconds * 50)):
        vehicle.link.port.send(mavlink.MAVLink_set_attitude_target_message(0, 1, 1, mask, attitude, 0, 0, 0, thrust))
        vehicle.link.port.send_heartbeat()
        vehicle.tick()
    return vehicle.truth()


def results(vehicle, *command, target=(1, 1)):
    vehicle.records.clear()
    vehicle.link.port.send(command_long(target, *command))
    vehicle.tick()
    return [ack.result for ack in vehicle.messages("COMMAND_ACK", ours=False) if ack.command == command[0]]


def force_arm(vehicle):
    vehicle.hold(0.1, IDLE)
    results(vehicle, mavlink.MAV_CMD_DO_SET_MODE, 1, 4)
    results(vehicle, ARM, 1)


@pytest.mark.parametrize(
    ("firmware", "mask", "thrust", "falls"),
    [
        ("px4", 7, math.nan, True),
        ("arducopter", 7, math.nan, True),
        ("px4", 71, 0.5, True),
        ("arducopter", 71, 0, False),
    ],
)
def test_bad_thrust_drops_the_vehicle_without_a_change_of_mode(firmware, mask, thrust, falls):
    with rig(firmware) as vehicle:
        vehicle.take_off(6)
        truth = stream(vehicle, 0.4, thrust, mask)
    assert (truth.velocity[2] < -3) == falls
    assert truth.mode_name in ("OFFBOARD", "GUIDED")


@pytest.mark.parametrize(("mask", "scale", "obeyed"), [(7, 1, True), (0, 1, True), (3, 1, False), (7, 1.01, False)])
def test_arducopter_silently_drops_mixed_masks_and_long_quaternions(mask, scale, obeyed):
    with rig("arducopter") as vehicle:
        vehicle.take_off(6)
        truth = stream(vehicle, 0.6, vehicle.throttle, mask, [scale * part for part in ROLLED])
    assert (geometry.tilt(truth.attitude) > 0.15) == obeyed


def test_arducopter_reads_throttle_as_a_climb_rate_by_default():
    with rig("arducopter", parameters={"GUID_OPTIONS": 0}) as vehicle:
        force_arm(vehicle)
        assert not stream(vehicle, 4, 0.49).airborne
        assert stream(vehicle, 2, 0.7).velocity[2] == pytest.approx(1.0, abs=0.05)


def test_arducopters_angle_boost_adds_thrust_for_tilt():
    climbs = []
    for boost in (0, 1):
        with rig("arducopter", wind=STILL_AIR, parameters={"ATC_ANGLE_BOOST": boost}) as vehicle:
            force_arm(vehicle)
            stream(vehicle, 4, 0.6)
            climbs.append(stream(vehicle, 1, 0.6, attitude=[math.cos(0.26), math.sin(0.26), 0, 0]).velocity[2])
    assert climbs[1] - climbs[0] > 1


def test_arducopter_spools_up_before_it_lifts():
    with rig("arducopter") as vehicle:
        vehicle.arm()
        assert not vehicle.hold(2.2, Setpoint(geometry.IDENTITY, 0.7))[-1].in_air
        assert vehicle.hold(0.6, Setpoint(geometry.IDENTITY, 0.7))[-1].in_air


def test_px4_leaves_its_failsafe_landing_when_setpoints_return_but_not_a_commanded_one():
    with rig() as vehicle:
        vehicle.take_off(6)
        vehicle.hold(1.2)
        assert vehicle.truth().mode_name == "LAND"
        assert stream(vehicle, 0.1, vehicle.throttle).mode_name == "OFFBOARD"
        results(vehicle, mavlink.MAV_CMD_DO_SET_MODE, 1, 4, 6)
        assert stream(vehicle, 0.5, vehicle.throttle).mode_name == "LAND"
        vehicle.hold(7)
        assert (vehicle.truth().armed, vehicle.truth().mode_name) == (False, "OFFBOARD")


def test_arducopter_hovers_silently_without_setpoints_and_obeys_when_they_return():
    with rig("arducopter") as vehicle:
        vehicle.take_off(6)
        stream(vehicle, 5, 0, mask=71)  # which it drops
        last = vehicle.telemetry
        assert (last.mode_name, last.failsafe, vehicle.link.texts) == ("GUIDED", False, [])
        assert last.state.position[2] == pytest.approx(2, abs=0.3)
        assert geometry.tilt(stream(vehicle, 0.6, vehicle.throttle, attitude=ROLLED).attitude) > 0.15


@pytest.mark.parametrize(("system", "mode"), [(1, "LAND"), (255, "GUIDED")])
def test_arducopter_lands_only_when_the_system_it_watches_falls_silent(system, mode):
    with rig("arducopter", parameters={"SYSID_MYGCS": system}) as vehicle:
        force_arm(vehicle)
        stream(vehicle, 4, 0.6)
        vehicle.link.clock.sleep_until(vehicle.link.clock.now() + 2.5)
        assert stream(vehicle, 0.5, 0.6).mode_name == mode


def test_arducopters_failsafe_hovers_for_four_seconds_before_it_descends():
    with rig("arducopter", faults={"link_cut": {"at": 5}}) as vehicle:
        vehicle.take_off(10.5)
        assert (vehicle.truth().mode_name, vehicle.truth().velocity[2]) == ("LAND", pytest.approx(0, abs=0.05))
        vehicle.hold(2)
        assert vehicle.truth().velocity[2] == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize(("firmware", "refusal"), [("px4", 1), ("arducopter", 4)])
def test_a_disarm_in_the_air_is_refused_unless_forced(firmware, refusal):
    with rig(firmware) as vehicle:
        vehicle.take_off(2)
        assert results(vehicle, ARM, 1) == [0]
        assert results(vehicle, ARM, 0) == [refusal]
        assert not vehicle.truth().disarmed_in_air
        assert results(vehicle, ARM, 0, 21_196) == [0]
        assert vehicle.truth().disarmed_in_air


def test_px4_drops_commands_that_are_not_for_it():
    with rig() as vehicle:
        assert results(vehicle, ARM, 1, target=(0, 0)) == []


@pytest.mark.parametrize(("firmware", "stream_id", "result"), [("px4", 0, 4), ("arducopter", 436, 2)])
def test_each_refuses_the_others_fast_mode_report(firmware, stream_id, result):
    with rig(firmware) as vehicle:
        assert results(vehicle, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, stream_id, 1e5) == [result]


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_without_poses_the_estimate_drifts(firmware):
    with rig(firmware, mocap=True, faults={"mocap_dropout": {"at": 2}}) as vehicle:
        last = vehicle.take_off(8)[-1]
        assert math.dist(last.state.position, vehicle.truth().position) > 0.3


@pytest.mark.parametrize(("firmware", "status"), [("px4", 8), ("arducopter", 4)])
def test_the_kill_switch_leaves_it_armed_in_our_mode_and_the_motors_restart_at_the_setpoint(firmware, status):
    with rig(firmware, faults={"kill_switch": {"at": 1, "duration": 2}}) as vehicle:
        vehicle.take_off(0.9)
        vehicle.link.send = vehicle.link._send = lambda *_: None  # so that only this test's setpoints go out
        truth = stream(vehicle, 1.8, 0.8)
        assert (truth.armed, truth.airborne, truth.mode_name in ("OFFBOARD", "GUIDED")) == (True, False, True)
        assert vehicle.messages("HEARTBEAT", ours=False)[-1].system_status == status
        assert stream(vehicle, 0.8, 0.8).velocity[2] > 1.5


@pytest.mark.parametrize(("version", "acks", "mode"), [("1.14", [1], "OFFBOARD"), ("1.16", [0, 0], "LAND")])
def test_px4_before_116_has_no_current_mode_and_will_not_land_without_a_position(version, acks, mode):
    with rig(px4_version=version, faults={"estimator_failure": {"at": 0.5}}) as vehicle:
        vehicle.take_off(1)
        assert bool(vehicle.messages("CURRENT_MODE", ours=False)) == (version == "1.16")
        assert results(vehicle, mavlink.MAV_CMD_DO_SET_MODE, 1, 4, 6) == acks
        assert vehicle.truth().mode_name == mode


@pytest.mark.parametrize(("chosen", "mode"), [("return", "LAND"), ("position", "LOITER")])
def test_arducopters_gcs_failsafe_spares_the_sticks_but_not_the_pilots_return(chosen, mode):
    with rig("arducopter", faults={"takeover": {"at": 1, "mode": chosen}}) as vehicle:
        vehicle.take_off(1.2)
        vehicle.link.clock.sleep_until(vehicle.link.clock.now() + 2.5)
        assert vehicle.truth().mode_name == mode


@pytest.mark.parametrize(("exception", "mode"), [(0, "LAND"), (4, "OFFBOARD")])
def test_px4_can_be_told_to_fly_on_without_a_radio(exception, mode):
    settings = {"parameters": {"COM_RCL_EXCEPT": exception}, "link": {"require_pilot": False}}
    with rig(faults={"radio_loss": {"at": 0.5}}, **settings) as vehicle:
        vehicle.take_off(1)
        assert vehicle.truth().mode_name == mode


@pytest.mark.parametrize("announced", [False, True])
def test_a_reset_steps_the_reported_position_and_shows_at_most_in_odometry(announced):
    with rig(faults={"estimator_jump": {"at": 0.2, "position": (1, 0, 0), "announced": announced}}) as vehicle:
        vehicle.take_off(1)
        assert vehicle.messages("LOCAL_POSITION_NED", ours=False)[-1].x == pytest.approx(1, abs=0.2)
        assert vehicle.messages("ODOMETRY", ours=False)[-1].reset_counter == announced
        assert abs(vehicle.truth().position[0]) < 0.2
