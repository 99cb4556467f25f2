"""The route of a whole flight, from lift-off to the end of the reference, and its check before arming."""

import math
from dataclasses import dataclass

import numpy as np

from compaware_flight.barriers.config import require_allowed
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.geometry import ZERO
from compaware_flight.safety.hazards import fence_breach
from compaware_flight.state import Array
from compaware_flight.tracking.reference_config import ReferenceConfig
from compaware_flight.tracking.references import reference
from compaware_flight.tracking.references.feasibility import find_excess
from compaware_flight.tracking.trajectory import Chain, Transfer

_CHECK_STEP = 0.025  # s, which finds the peak of a swing at 2 Hz to within 1 %
_MOST_CHECKS = 72_000  # The longest reference is checked every 0.1 s, in a few seconds.
_TURN_SHARE = 1 / 3  # of `safety.attitude_slew`: the mean rate allowed for the turn to the path's first heading


@dataclass(frozen=True)
class Plan:
    """Climb straight up, move to the reference's start, settle, and track. Times count from lift-off, in s.

    Attributes:
        route: Measured from the take-off point.
        climbed: When the climb ends.
        tracking: When the reference starts.
        times: `n`, at which the route was checked.
        accelerations: `n × 3`, the route's at those times, in m/s².
        notes: Sentences about what of the reference could not be honoured.
    """

    route: Chain
    climbed: float
    tracking: float
    times: Array
    accelerations: Array
    notes: tuple[str, ...]


def make_plan(config: FlightConfig, live: bool = False) -> Plan:
    """Return the plan of a flight.

    Args:
        config: Gives the reference, the speed of the climb and the limits.
        live: Whether the reference will arrive in flight. The route then hovers for `reference.duration`.

    Raises:
        InputError: If even perfect tracking would break the geofence or a limit that holds for any vehicle, or if the
            take-off is on the wrong side of a barrier.
    """
    given = config.reference
    path = reference(
        ReferenceConfig(shape="hover", altitude=given.altitude, duration=given.duration) if live else given
    )
    first = path.at(0.0)
    start, above = first.position, first.position * (0, 0, 1)
    require_allowed(config.barriers, ZERO, climbing=True)
    require_allowed(config.barriers, above.tolist(), climbing=False)
    climb = Transfer.at_speed(np.zeros(3), above, config.mission.speed)
    move = Transfer(above, start, Transfer.at_speed(above, start, config.mission.speed).duration, first.yaw)
    # The heading on the ground is not known yet, so there must be time for half a turn.
    turn = 0.0 if first.yaw is None else 180 / (_TURN_SHARE * config.safety.attitude_slew)
    settle = Transfer(start, start, max(max(config.mission.settle_time, turn) - move.duration, 1e-3), first.yaw)
    route, tracking = Chain([climb, move, settle, path]), climb.duration + move.duration + settle.duration

    times = np.arange(0.0, route.duration, max(_CHECK_STEP, route.duration / _MOST_CHECKS))
    targets = [route.at(time) for time in times.tolist()]
    plan = Plan(route, climb.duration, tracking, times, np.array([each.acceleration for each in targets]), path.notes)
    for time, target in zip(times.tolist(), targets, strict=True):
        if breach := fence_breach(config.safety, target.position, target.velocity, floor=time >= plan.climbed):
            hint = "; z is up, the take-off and landing are added to the path, and reference.offset lifts it"
            extent = _extent(np.array([each.position for each in targets])[times >= tracking])
            raise InputError(_refusal(plan, time, breach + extent + hint * ("safety.floor" in breach)))
    check_thrust(plan, config)
    return plan


def check_thrust(plan: Plan, config: FlightConfig, hover: float | None = None) -> None:
    """Raise an `InputError` if `thrust_problem`, with the same arguments, finds one."""
    if problem := thrust_problem(plan, config, hover):
        raise InputError(problem + " (the hover throttle is the autopilot's parameter)" * ("hover throttle" in problem))


def thrust_problem(plan: Plan, config: FlightConfig, hover: float | None) -> str | None:
    """Check the thrust that a route needs, its tilt, and how fast both change.

    Args:
        plan: The flight's.
        config: Gives the limits.
        hover: The vehicle's hover throttle, once it is known. The limits on the throttle are checked only with it.

    Returns:
        A sentence with the limit, and the setting that makes the route slow enough for all of them; or `None`.
    """
    on_path = plan.times >= plan.tracking
    for rows, is_path in ((on_path, True), (~on_path, False)):
        excess = find_excess(plan.times[rows], plan.accelerations[rows], config.safety, hover) if rows.any() else None
        if excess is None or excess.slowdown == math.inf:  # A vehicle that cannot hover is the take-off's to report.
            continue
        if is_path:
            fix = f"reference.time_scale to {_rounded_up(config.reference.time_scale * excess.slowdown):g}"
        else:
            fix = f"mission.speed under {config.mission.speed / excess.slowdown:.2g}"
        slower = f"it would have to be {_rounded_up(excess.slowdown):g} times slower"
        return _refusal(plan, excess.time, f"{excess.problem}; {slower}, so set {fix}")
    return None


def _refusal(plan: Plan, time: float, problem: str) -> str:
    when = f"{time - plan.tracking:.1f} s in" if time >= plan.tracking else "on the way to its start"
    return f"the reference cannot be flown: {when}, it {problem}"


def _extent(positions: Array) -> str:
    """Say what room `n × 3` positions need. The first breach alone shows neither that nor a wrong unit."""
    if not len(positions):
        return ""
    radius, heights = np.hypot(positions[:, 0], positions[:, 1]).max(), positions[:, 2]
    return f" (the path has a radius of {radius:.2f} m, and heights from {heights.min():.2f} to {heights.max():.2f} m)"


def _rounded_up(factor: float) -> float:
    """A slower route is sampled at other points, so the advice leaves 1 % to spare."""
    return math.ceil(101 * factor) / 100
