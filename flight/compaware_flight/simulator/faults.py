"""When faults happen, and what they do to packets."""

import heapq
import itertools
import math
import random

from compaware_flight.link.wire import Encoder, mavlink
from compaware_flight.simulator.config import FaultConfig, Outage, TimedFault

_LONGEST_HOLD = 0.06  # s, so that up to three states overtake a packet
_BYSTANDERS = {  # the system id, component id and MAV_AUTOPILOT of each type
    mavlink.MAV_TYPE_GCS: (255, mavlink.MAV_COMP_ID_MISSIONPLANNER, mavlink.MAV_AUTOPILOT_INVALID),
    mavlink.MAV_TYPE_GIMBAL: (1, mavlink.MAV_COMP_ID_GIMBAL, mavlink.MAV_AUTOPILOT_GENERIC),
    mavlink.MAV_TYPE_QUADROTOR: (2, mavlink.MAV_COMP_ID_AUTOPILOT1, mavlink.MAV_AUTOPILOT_PX4),
}


class Schedule:
    """Times the faults from lift-off.

    Attributes:
        lift_off: When the vehicle first left the ground, in s.
        armed: When it was first armed, in s.
    """

    def __init__(self, faults: FaultConfig) -> None:
        self.faults = faults
        self.lift_off = self.armed = math.inf
        self._past: set[str] = set()

    def lasts(self, outage: Outage | None, now: float, origin: float | None = None) -> bool:
        """Return whether an outage is under way.

        Args:
            outage: Its start and its duration. None never happens.
            now: The time on the simulation's clock, in s.
            origin: The time from which its start is counted, in s. None is lift-off.
        """
        origin = self.lift_off if origin is None else origin
        return outage is not None and 0 <= now - origin - outage.at < (outage.duration or math.inf)

    def strikes(self, name: str, now: float) -> bool:
        """Return True once, at the first call after the time of the fault with this name has come."""
        event: TimedFault | None = getattr(self.faults, name)
        if event is None or name in self._past or now < self.lift_off + event.at:
            return False
        self._past.add(name)
        return True


class FaultyChannel:
    """One direction of a link that loses, delays, reorders and dirties packets."""

    def __init__(self, schedule: Schedule, cuts: tuple[Outage | None, ...], noise: random.Random) -> None:
        self._schedule = schedule
        self._cuts = [cut for cut in cuts if cut is not None]
        self._noise = noise
        self._order = itertools.count()
        self._queue: list[tuple[float, int, bytes]] = []

    def put(self, packet: bytes, now: float) -> None:
        """Send a packet, which may be lost, delayed, or preceded by garbage."""
        faults, chance = self._schedule.faults, self._noise.random
        if chance() < faults.packet_loss or any(self._schedule.lasts(cut, now) for cut in self._cuts):
            return
        if chance() < faults.garbage:
            false_start = self._noise.choice((b"", b"\xfd", b"\xfe", packet[:12]))
            packet = self._noise.randbytes(self._noise.randint(1, 40)) + false_start + packet
        hold = _LONGEST_HOLD * chance() if chance() < faults.reordering else 0.0
        heapq.heappush(self._queue, (now + faults.delay + hold, next(self._order), packet))

    def take(self, now: float) -> list[bytes]:
        """Remove and return the packets that have arrived, in the order of their arrival."""
        packets = []
        while self._queue and self._queue[0][0] <= now:
            packets.append(heapq.heappop(self._queue)[2])
        return packets


class Bystanders:
    """A ground station, and a gimbal that shares the vehicle's system id. Both report what would mislead us.

    Args:
        devices: Whether those two are there.
        vehicle: Whether a second vehicle is.
    """

    def __init__(self, devices: bool, vehicle: bool) -> None:
        self._frames: list[bytes] = []
        kinds = [mavlink.MAV_TYPE_GCS, mavlink.MAV_TYPE_GIMBAL] * devices + [mavlink.MAV_TYPE_QUADROTOR] * vehicle
        self._senders = {kind: Encoder(*_BYSTANDERS[kind][:2], self._frames.append) for kind in kinds}

    def chatter(self) -> list[bytes]:
        """Return one round of their packets."""
        self._frames.clear()
        for kind, sender in self._senders.items():
            status = mavlink.MAV_STATE_CRITICAL
            sender.send(mavlink.MAVLink_heartbeat_message(kind, _BYSTANDERS[kind][2], 0, 0, status, 3))
            sender.send(mavlink.MAVLink_local_position_ned_message(0, 50, 50, -50, 0, 0, 0))
            sender.send(mavlink.MAVLink_extended_sys_state_message(0, mavlink.MAV_LANDED_STATE_ON_GROUND))
        return self._frames
