"""References, and the controllers that follow them.

    state → estimate → forecast → law → filters, barriers → limits → setpoint
                └─ labels → learner ─ newest belief ─┘ (read by the forecast)

`Tracker.step` runs these stages in turn. A `Law` or a `SafetyFilter` of your own is given a `Demand` at each tick.
"""

from compaware_flight.tracking.anticipation import Anticipation
from compaware_flight.tracking.laws import ControlLaw, Demand, Law, SafetyFilter
from compaware_flight.tracking.oscillation import OscillationGuard
from compaware_flight.tracking.references import LiveReference
from compaware_flight.tracking.tick import Tick
from compaware_flight.tracking.tracker import Tracker
from compaware_flight.tracking.trajectory import Target

__all__ = [
    "Anticipation",
    "ControlLaw",
    "Demand",
    "Law",
    "LiveReference",
    "OscillationGuard",
    "SafetyFilter",
    "Target",
    "Tick",
    "Tracker",
]
