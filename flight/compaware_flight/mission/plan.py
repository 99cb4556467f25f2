"""The route of a whole flight, from lift-off to the end of the reference."""

from dataclasses import dataclass

import numpy as np

from compaware_flight.barriers.config import require_allowed
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.geometry import ZERO
from compaware_flight.safety.hazards import fence_breach
from compaware_flight.tracking.references import reference
from compaware_flight.tracking.trajectory import Chain, Transfer

_CHECK_STEP = 0.1  # s


@dataclass(frozen=True)
class Plan:
    """Climb straight up, move to the reference's start, settle, and track. Times count from lift-off, in s.

    Attributes:
        route: Measured from the take-off point.
        climbed: When the climb ends.
        tracking: When the reference starts.
    """

    route: Chain
    climbed: float
    tracking: float


def make_plan(config: FlightConfig) -> Plan:
    """Return the plan of a flight.

    Args:
        config: Gives the reference, the speed of the climb and the limits.

    Raises:
        InputError: If even perfect tracking would break the geofence or the tilt limit, or if the take-off is on the
            wrong side of a barrier.
    """
    path = reference(config.reference)
    start = path.at(0.0).position
    above = start * (0, 0, 1)
    require_allowed(config.barriers, ZERO, climbing=True)
    require_allowed(config.barriers, above.tolist(), climbing=False)
    climb = Transfer.at_speed(np.zeros(3), above, config.mission.speed)
    move = Transfer.at_speed(above, start, config.mission.speed)
    settle = Transfer(start, start, max(config.mission.settle_time - move.duration, 1e-3))
    plan = Plan(Chain([climb, move, settle, path]), climb.duration, climb.duration + move.duration + settle.duration)
    _check(plan, config)
    return plan


def _check(plan: Plan, config: FlightConfig) -> None:
    for time in np.arange(0.0, plan.route.duration, _CHECK_STEP).tolist():
        target = plan.route.at(time)
        problem = fence_breach(config.safety, target.position, target.velocity, floor=time >= plan.climbed)
        if not problem and (tilt := np.degrees(target.tilt)) > config.safety.max_tilt:
            problem = f"needs a tilt of {tilt:.0f}°, and safety.max_tilt is {config.safety.max_tilt:g}"
        if problem:
            when = f"{time - plan.tracking:.1f} s in" if time >= plan.tracking else "on the way to its start"
            hint = "; z is up, and the take-off and landing are added to the path" * ("safety.floor" in problem)
            raise InputError(f"the reference cannot be flown: {when}, it {problem}{hint}")
