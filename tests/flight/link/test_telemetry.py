import math

import numpy as np
import pytest

from compaware_flight import geometry
from compaware_flight.clock import LockstepClock
from compaware_flight.link import LinkConfig, Mode
from compaware_flight.link.autopilots import ArduCopter
from compaware_flight.link.monitor import Monitor
from compaware_flight.link.timesync import TimeSync
from compaware_flight.link.wire import Decoder, mavlink
from compaware_flight.state import Setpoint
from tests.flight.link.rig import FIRMWARES, rig


class Reports:
    """Hands messages to a monitor with chosen sequence numbers."""

    def __init__(self):
        self.clock = LockstepClock(lambda _: None)
        self.monitor = Monitor(ArduCopter(), TimeSync(self.clock), LinkConfig())
        self._sender = mavlink.MAVLink(None, 1, 1)

    def give(self, message, sequence=None):
        self.clock.sleep_until(self.clock.now() + 0.01)
        self._sender.seq = (self._sender.seq + 1) % 256 if sequence is None else sequence
        self.monitor.receive(Decoder().feed(message.pack(self._sender))[0], self.clock.now())


@pytest.fixture
def reports():
    return Reports()


def test_state_is_in_our_frames(reports):
    nose_east = math.sqrt(0.5), 0, 0, math.sqrt(0.5)
    reports.give(mavlink.MAVLink_attitude_quaternion_message(10, *nose_east, 0, 0, 0))
    reports.give(mavlink.MAVLink_local_position_ned_message(10, 1, 2, -3, 0.5, 0.25, -1))
    state = reports.monitor.state()
    assert (state.position.tolist(), state.velocity.tolist()) == ([1, -2, 3], [0.5, -0.25, 1])
    assert geometry.rotation_matrix(state.attitude)[:, 0] == pytest.approx([0, -1, 0])


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_report_that_is_not_finite_only_lets_the_state_age(reports, bad):
    reports.give(mavlink.MAVLink_attitude_quaternion_message(10, 1, 0, 0, 0, 0, 0, 0))
    reports.give(mavlink.MAVLink_local_position_ned_message(10, 1, 2, 3, 0, 0, 0))
    before = reports.monitor.state()
    reports.give(mavlink.MAVLink_attitude_quaternion_message(20, bad, 0, 0, 0, 0, 0, 0))
    reports.give(mavlink.MAVLink_local_position_ned_message(20, 1, 2, 3, bad, 0, 0))
    assert reports.monitor.state() is before
    assert reports.monitor.state_age(reports.clock.now()) == pytest.approx(0.03)


def test_intervals_are_the_autopilots_own_however_its_reports_arrive(reports):
    reports.give(mavlink.MAVLink_attitude_quaternion_message(0, 1, 0, 0, 0, 0, 0, 0))
    times = []
    for stamp in (7000, 7004, 7004, 7009):
        reports.give(mavlink.MAVLink_local_position_ned_message(stamp, 0, 0, 0, 0, 0, 0))
        times.append(reports.monitor.state().time)
    assert times == pytest.approx([0.02, 0.024, 0.024, 0.029])


def test_an_overtaken_heartbeat_does_not_undo_a_newer_one(reports):
    reports.give(mavlink.MAVLink_heartbeat_message(2, 3, 129, 4, 4, 3), sequence=2)
    reports.give(mavlink.MAVLink_heartbeat_message(2, 3, 1, 0, 3, 3), sequence=254)
    assert (reports.monitor.armed, reports.monitor.mode) == (True, Mode.EXTERNAL)


def test_an_old_report_of_being_on_the_ground_is_not_believed(reports):
    reports.give(mavlink.MAVLink_extended_sys_state_message(0, mavlink.MAV_LANDED_STATE_ON_GROUND))
    assert reports.monitor.on_ground(0.5)
    assert not reports.monitor.on_ground(2.0)


def test_an_unmeasured_battery_is_unknown_not_empty(reports):
    reports.give(mavlink.MAVLink_sys_status_message(0, 0, 0, 0, 65_535, -1, -1, *[0] * 6))
    assert reports.monitor.battery.charge is None


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("rate", [20, 100])
def test_state_arrives_at_the_requested_rate(firmware, rate):
    with rig(firmware, link={"rate": rate}) as vehicle:
        vehicle.records.clear()
        vehicle.hold(2)
        for kind in ("LOCAL_POSITION_NED", "ATTITUDE_QUATERNION"):
            assert len(vehicle.messages(kind, ours=False)) == pytest.approx(2 * rate, abs=1)


def test_a_delay_shows_as_age():
    with rig(faults={"delay": 0.1}) as vehicle:
        assert np.mean([telemetry.state_age for telemetry in vehicle.hold(1)]) == pytest.approx(0.11, abs=0.02)


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize(
    "faults",
    [{"packet_loss": 0.25}, {"delay": 0.04, "reordering": 0.3}, {"garbage": 0.5, "other_system": True}],
    ids=" and ".join,
)
def test_a_poor_link_keeps_control_and_a_true_state(firmware, faults):
    with rig(firmware, faults=faults) as vehicle:
        history = vehicle.take_off(6)
        assert all(telemetry.armed and telemetry.released is None and not telemetry.failsafe for telemetry in history)
        assert all(telemetry.in_air for telemetry in history[50:])
        assert np.diff([telemetry.state.time for telemetry in history]).min() >= 0
        assert np.abs([telemetry.state.position for telemetry in history]).max() < 3
        assert vehicle.truth().position == pytest.approx([0, 0, 2], abs=0.3)


def test_a_stalled_stream_ages_the_state_but_not_the_link():
    with rig(faults={"telemetry_stall": {"at": 3}}) as vehicle:
        last = vehicle.take_off(3.6)[-1]
        assert last.state_age == pytest.approx(0.6, abs=0.06)
        assert last.time - vehicle.link.monitor.heard < 0.11


def test_setpoints_have_mask_7_a_unit_quaternion_and_a_bounded_throttle():
    with rig() as vehicle:
        vehicle.tick(Setpoint(3 * geometry.from_euler(0, 0.2, 0), 1.5))
        (sent,) = vehicle.messages("SET_ATTITUDE_TARGET")
    assert (sent.type_mask, sent.thrust, sent.target_system, sent.target_component) == (7, 1.0, 1, 1)
    assert sent.q == pytest.approx([math.cos(0.1), 0, -math.sin(0.1), 0])


@pytest.mark.parametrize(
    ("attitude", "throttle"),
    [([1, 0, 0, 0], math.nan), ([1, 0, 0, 0], math.inf), ([math.nan, 0, 0, 0], 0.5), ([0, 0, 0, 0], 0.5)],
)
def test_a_setpoint_that_is_not_finite_is_never_sent(attitude, throttle):
    with rig() as vehicle:
        with pytest.raises(ValueError, match="finite"):
            vehicle.link.send(Setpoint(np.array(attitude, dtype=float), throttle))
        assert vehicle.messages("SET_ATTITUDE_TARGET") == []
