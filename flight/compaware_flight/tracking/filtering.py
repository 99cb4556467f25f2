"""The stage after the law: the user's safety filters, then the barriers, and after each of them the limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from compaware_flight.state import GRAVITY, Array
from compaware_flight.tracking.inputs import finite, private_copy
from compaware_flight.tracking.laws import Demand, SafetyFilter

if TYPE_CHECKING:  # Both load torch, which the laws that do not learn do without.
    from compaware_flight.learning.forecast import Scored
    from compaware_flight.tracking.barriers.filter import BarrierFilter

_ROUNDING = 1e-5  # of the weight; a filter that works in float32, or ends in a solver, returns a safe force to this


def apply_filters(
    demand: Demand,
    wanted: Array,
    filters: Sequence[SafetyFilter],
    barriers: BarrierFilter | None,
    scored: Scored | None,
) -> tuple[Array, bool, bool]:
    """Return the force to fly, whether a filter or a barrier changed it, and whether the limits cut the law's.

    Args:
        demand: What the law was given.
        wanted: `3`, the law's force, in N.
        filters: The user's. Each gets copies, and has acted only if what it returns has another value.
        barriers: The config's.
        scored: The label that this tick completed, on which the barriers calibrate their margin.

    Raises:
        InputError: If a filter returns a wrong shape or a number that is not finite.
    """
    envelope, rounding = demand.envelope, _ROUNDING * demand.mass * GRAVITY
    force = envelope.clip(wanted)
    allowed = force.tolist()
    saturated = allowed != wanted.tolist()
    for each in filters:
        safe = envelope.clip(finite("a safety filter's force", each.filter(private_copy(demand), force.copy()), (3,)))
        if math.dist(safe.tolist(), force.tolist()) > rounding:
            force = wanted = safe
    if barriers:
        if scored:
            barriers.score(scored)
        if (safe := barriers.filter(demand, force, wanted)) is not force:
            force = envelope.clip(finite("the barriers' force", safe, (3,)))
    return force, force.tolist() != allowed, saturated
