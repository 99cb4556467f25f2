"""The record of one control step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from compaware_flight.state import Array, Setpoint
from compaware_flight.tracking.actuation import Limit
from compaware_flight.tracking.trajectory import Target

if TYPE_CHECKING:  # Both load torch, which the laws that do not learn do without.
    from compaware_flight.learning.forecast import Forecast, Scored
    from compaware_flight.tracking.barriers.filter import BarrierReport


@dataclass(frozen=True)
class Tick:
    """What a `Tracker` decided for one state.

    Attributes:
        setpoint: What `step` returned.
        target: The reference at the state's time.
        force: `3`, the thrust force asked for, world frame, in N.
        forecast: The disturbance that the law expected, if it forecasts one.
        scored: The label that this state completed, with the forecast made for it.
        filtered: Whether a safety filter or a barrier changed the law's force.
        barrier: What the config's barriers did, if it has any.
        wanted: `3`, the law's force before the filters and the limits, in N.
        saturated: Whether the tilt or the throttle limit cut the law's force.
        oscillations: How often the law has backed off so far, because the vehicle oscillated.
        limit: The key of `safety` that cut the force or the throttle, if one did.
        heading: The one that was asked for, in rad. The setpoint's turns towards it as fast as the rotors allow.
        goal: `3`, the position that was asked for, in m, while `target` is a smoothed way to it.
        time: The flight time, in s: that of the state, except that it never jumps when the states' clock does.
    """

    setpoint: Setpoint
    target: Target
    force: Array
    forecast: Forecast | None
    scored: Scored | None
    filtered: bool
    barrier: BarrierReport | None = None
    wanted: Array | None = None
    saturated: bool = False
    oscillations: int = 0
    limit: Limit | None = None
    heading: float = 0.0
    goal: Array | None = None
    time: float = 0.0
