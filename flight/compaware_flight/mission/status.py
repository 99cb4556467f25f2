"""How a flight is going, for someone who watches it."""

import math
from typing import NamedTuple

from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import Array
from compaware_flight.tracking import Tick


class FlightStatus(NamedTuple):
    """The figures of one tick.

    Attributes:
        error: The distance from the reference, in m.
        margin: The distance from the nearest barrier, less its clearance, or from the geofence if that is nearer, in m.
        nearest: Which of the two it is: `barrier` or `fence`.
    """

    error: float
    margin: float
    nearest: str


def status_at(tick: Tick, position: Array, home: Array, fence: SafetyConfig, floor: bool) -> FlightStatus:
    """Return the figures of a tick.

    Args:
        tick: What the tracker decided.
        position: `3`, the vehicle's at that tick, in m.
        home: `3`, the take-off point, in m.
        fence: Gives the geofence.
        floor: Whether its floor applies.
    """
    x, y, z = (position - home).tolist()
    margins = {
        "fence": min(fence.radius - math.hypot(x, y), fence.ceiling - z, z - fence.floor if floor else math.inf),
        "barrier": tick.barrier.distance if tick.barrier else math.inf,
    }
    nearest = min(margins, key=margins.__getitem__)
    return FlightStatus(math.dist(position.tolist(), tick.target.position.tolist()), margins[nearest], nearest)
