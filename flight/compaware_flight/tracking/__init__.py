"""References, and the controllers that follow them.

    state ─→ estimation (lags, measured disturbance, learner) ─→ law ─→ safety filters ─→ setpoint

`Tracker` runs all of it. A `Law` or a `SafetyFilter` of your own is given a `Demand` at each tick.
"""

from compaware_flight.tracking.laws import Demand, Law, SafetyFilter
from compaware_flight.tracking.tracker import Tick, Tracker
from compaware_flight.tracking.trajectory import Target

__all__ = ["Demand", "Law", "SafetyFilter", "Target", "Tick", "Tracker"]
