"""What differs between autopilots, behind one interface."""

from compaware_flight.errors import FlightError
from compaware_flight.link.autopilots.arducopter import ArduCopter
from compaware_flight.link.autopilots.autopilot import Autopilot
from compaware_flight.link.autopilots.px4 import PX4
from compaware_flight.link.wire import Message, mavlink

__all__ = ["AUTOPILOTS", "PX4", "ArduCopter", "Autopilot", "detect"]

AUTOPILOTS: tuple[Autopilot, ...] = (PX4(), ArduCopter())

_MULTIROTORS = {
    mavlink.MAV_TYPE_TRICOPTER,
    mavlink.MAV_TYPE_QUADROTOR,
    mavlink.MAV_TYPE_HEXAROTOR,
    mavlink.MAV_TYPE_OCTOROTOR,
    mavlink.MAV_TYPE_DECAROTOR,
    mavlink.MAV_TYPE_DODECAROTOR,
}


def detect(heartbeat: Message) -> Autopilot:
    """Return the autopilot that sent a heartbeat.

    Raises:
        FlightError: It is none of ours, or it flies no multirotor, so that our mode numbers would mean something else.
    """
    for autopilot in AUTOPILOTS:
        if autopilot.mav_autopilot == heartbeat.autopilot and heartbeat.type in _MULTIROTORS:
            return autopilot
    raise FlightError(
        f"the vehicle reports MAV_AUTOPILOT {heartbeat.autopilot} and MAV_TYPE {heartbeat.type}; "
        f"only multirotors on {' or '.join(autopilot.name for autopilot in AUTOPILOTS)} are supported"
    )
