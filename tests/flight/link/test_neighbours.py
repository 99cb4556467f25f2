"""Only the chosen vehicle is sent anything, and one that somebody else flies is left alone."""

import select
import socket
from contextlib import contextmanager

import pytest

from compaware_flight.clock import LockstepClock
from compaware_flight.errors import FlightError
from compaware_flight.link import Link, LinkConfig, Severity
from compaware_flight.link.wire import Decoder, Encoder, mavlink
from compaware_flight.mocap import MocapConfig, open_mocap
from compaware_flight.simulator import SimulatorConfig, simulate
from tests.flight.link.rig import IDLE, rig
from tests.flight.link.test_connection import FarEnd


@contextmanager
def shared_port(system):
    """Yield an address and a clock on which vehicle 1 and another both call, and the other's socket."""
    with FarEnd() as far, socket.socket(type=socket.SOCK_DGRAM) as other:
        address = far.udp()
        sender = Encoder(system, 1, lambda frame: other.sendto(frame, ("127.0.0.1", int(address.split(":")[2]))))

        def advance(time):
            sender.send(mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_PX4, 0, 0, 3, 3))
            far.clock.sleep_until(time)

        yield address, LockstepClock(advance), other


def test_another_caller_of_our_port_is_sent_nothing():
    with shared_port(2) as (address, clock, other), Link.connect(address, clock, LinkConfig(target_system=1)) as link:
        link.send(IDLE)
        link.wait_until(clock.now() + 1)
        assert link.poll().state_age < 0.1
        assert select.select([other], [], [], 0)[0] == []


def test_two_vehicles_with_one_id_are_refused():
    with shared_port(1) as (address, clock, _), pytest.raises(FlightError, match="all claim to be vehicle 1"):
        Link.connect(address, clock)


@pytest.mark.parametrize("filtered", [False, True])
def test_poses_do_not_go_down_a_route_that_another_vehicle_shares(filtered):
    with rig(mocap=True, link={"target_system": 1, "filtered_route": filtered}, faults={"other_vehicle": True}) as ours:
        dangers = [finding.message for finding in ours.problems() if finding.severity is Severity.DANGER]
        assert any("share the route" in message for message in dangers) != filtered
        assert bool(ours.messages("VISION_POSITION_ESTIMATE")) == filtered


def test_a_vehicle_that_was_armed_before_we_came_gets_no_heartbeat_or_pose_to_depend_on():
    records, config = [], SimulatorConfig(firmware="arducopter")
    with simulate(config, mocap=True) as simulation:
        with Link.connect(simulation.address, simulation.clock, LinkConfig(system=7)) as pilot:
            pilot.port.command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1, 21_196)
            pilot.wait_until(pilot.clock.now() + 0.3)
        with (
            open_mocap(MocapConfig(source="simulator"), simulation.mocap_address) as feed,
            Link.connect(simulation.address, simulation.clock, mocap=feed, tlog=records.append) as link,
        ):
            link.wait_until(link.clock.now() + 1)
            assert link.poll().armed
            assert link.try_to_leave()
    messages = Decoder().feed(b"".join(record[8:] for record in records))
    sent = {message.get_type() for message in messages if message.get_srcComponent() == 191}
    assert sent == {"TIMESYNC", "COMMAND_LONG", "PARAM_REQUEST_READ"}
