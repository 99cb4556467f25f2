"""From what a user or a planner gives to a motion that can be flown.

A path that is known beforehand is read by `files`, joined by `splines` or `smoothing`, put together by `build` and
checked by `feasibility`. One that arrives in flight is kept and extrapolated by `live`, and made smooth by `shaping`.
"""

from compaware_flight.tracking.references.build import Reference, reference
from compaware_flight.tracking.references.files import with_waypoints_read
from compaware_flight.tracking.references.live import LiveReference
from compaware_flight.tracking.references.shaping import ReferenceShaper

__all__ = ["LiveReference", "Reference", "ReferenceShaper", "reference", "with_waypoints_read"]
