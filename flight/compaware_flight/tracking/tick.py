"""The record of one control step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from compaware_flight.state import Array, Setpoint
from compaware_flight.tracking.trajectory import Target

if TYPE_CHECKING:  # Both load torch, which the laws that do not learn do without.
    from compaware_flight.barriers.filter import BarrierReport
    from compaware_flight.learning.forecast import Forecast, Scored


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
