"""What to ask of an armed vehicle at each tick: leave the ground, climb, and follow the plan.

The climb is flown by the nominal law while the hover throttle is measured. That value is then held, so that the
learner sees one unit of thrust for the whole flight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.mission.plan import Plan
from compaware_flight.mission.planner import Flight, Planner
from compaware_flight.mission.takeoff import Takeoff
from compaware_flight.safety.hazards import COMPLETED, Ending
from compaware_flight.state import GRAVITY, Setpoint, State, Vector
from compaware_flight.tracking import LiveReference, Target, Tick, Tracker
from compaware_flight.tracking.inputs import Path, Smooth
from compaware_flight.tracking.references import ReferenceShaper

_WAY_BACK = 3.0  # s after dodging a moving barrier, in which the laws can come back from 3 m away


@dataclass(frozen=True)
class Step:
    """One tick's decision.

    Attributes:
        phase: `takeoff`, `tracking` or `braking`, or the supervisor's stage when guidance does not fly.
        setpoint: Before the supervisor's limits.
        tick: All that the tracker decided, once it flies the vehicle.
        ending: Set when the flight should land.
    """

    phase: str
    setpoint: Setpoint
    tick: Tick | None = None
    ending: Ending | None = None

    @property
    def has_floor(self) -> bool:
        """Whether `safety.floor` applies."""
        return self.phase in ("tracking", "braking")

    def cut(self, sent: Setpoint) -> str:
        """Return the key of `safety` by which the supervisor changed the tracker's setpoint into `sent`, if it did."""
        if self.tick and sent.attitude is not self.setpoint.attitude:
            return "attitude_slew"
        return "throttle_slew" if self.tick and sent.throttle != self.setpoint.throttle else ""


class Guidance:
    """Turns each new state of an armed vehicle into a `Step`.

    Args:
        config: The flight.
        plan: Its route.
        home: The vehicle on the ground, whose position and heading the plan is measured from.
        tracker: Flies the vehicle from lift-off on. It is given the route, the heading and the hover throttle.
            A trajectory that it has replaces the plan's reference, and counts from the take-off point and its start.
        takeoff: Gets it off the ground, and measures the hover throttle.
        planner: Is told each state of the tracking phase.

    Attributes:
        elapsed: The time since lift-off, in s.
    """

    def __init__(
        self, config: FlightConfig, plan: Plan, home: State, tracker: Tracker, takeoff: Takeoff, planner: Planner | None
    ) -> None:
        self.elapsed = 0.0
        self._config, self._plan, self._tracker, self._takeoff = config, plan, tracker, takeoff
        self._home, self._heading = home.position, geometry.heading(home.attitude)
        if tracker.barriers:
            tracker.barriers.origin = home.position
        self._level = geometry.from_euler(0.0, 0.0, self._heading)
        self._lifted_at, self._dodged_at = 0.0, -math.inf
        self._own, self._planner = tracker.trajectory, planner
        self._flight: Flight | None = None
        self._shaper: ReferenceShaper | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences about what had to be done to the user's trajectory."""
        return self._shaper.notes if self._shaper else ()

    @property
    def climbed(self) -> bool:
        """Whether the climb is over."""
        return self.elapsed >= self._plan.climbed

    @property
    def thrust(self) -> float:
        """The nominal thrust until the next tick, in N, or zero until the hover throttle is settled."""
        hover = self._takeoff.hover_throttle if self.climbed else None
        return self._config.mass * GRAVITY * self._takeoff.thrust_throttle / hover if hover else 0.0

    def course(self, step: Step) -> Vector | None:
        """Return the `3` point, in m, that the supervisor should expect the vehicle to be near.

        Args:
            step: This tick's. Its target is moved out of any barrier, since the vehicle will not follow it there.

        Returns:
            The point, or None during the climb, if the step has no target, or while it dodges a moving barrier.
        """
        if step.tick is None or not self.climbed or self.elapsed < self._dodged_at + _WAY_BACK:
            return None
        target = step.tick.target.position.tolist()
        return self._tracker.barriers.nearest_allowed(target) if self._tracker.barriers else target

    def apply(self, sent: Setpoint) -> None:
        """Tell the models of the thrust's lag what was really sent at this tick.

        Args:
            sent: The setpoint after the supervisor's limits, which may differ from the step's.
        """
        self._takeoff.apply(sent.throttle)
        self._tracker.applied(sent)

    def idle(self, phase: str) -> Step:
        """Return a level setpoint without throttle, for a tick in which the supervisor decides what is sent.

        Args:
            phase: The name to record for the tick: the supervisor's stage.
        """
        return Step(phase, Setpoint(self._level, 0.0))

    def step(self, state: State) -> Step:
        """Return the decision for one tick: the throttle ramp until lift-off, then the climb, then the route.

        Args:
            state: The armed vehicle, later than at the last call.
        """
        takeoff, tracker = self._takeoff, self._tracker
        if takeoff.hover_throttle is None:
            return self._lift(state)
        climbing, self.elapsed = not self.climbed, state.time - self._lifted_at
        if not self.climbed:
            takeoff.climb(state)
        elif climbing:
            takeoff.confirm(state, self._plan.route.at(self._plan.climbed).position[2])
        tracker.hover_throttle = takeoff.hover_throttle
        if self.elapsed >= self._plan.tracking:
            return self._track(state)
        return Step("takeoff", tracker.step(state, nominal=not self.climbed), tracker.last, takeoff.ending)

    def _track(self, state: State) -> Step:
        """Follow the reference. One that does not end at rest by itself is braked before the landing."""
        tracker, start = self._tracker, self._lifted_at + self._plan.tracking
        flight = self._flight = self._flight or Flight(tracker, start, self._home)
        is_due = self.elapsed >= self._plan.route.duration
        if self._own is None and self._planner is None:
            return Step("tracking", tracker.step(state), tracker.last, COMPLETED if is_due else self._takeoff.ending)
        seen = replace(state, time=state.time - start, position=state.position - self._home)
        if is_due:
            flight.end()
        elif self._planner:
            self._planner.tell(seen, flight)
        ending = flight.ending
        if self._shaper is None and (self._own is not None or ending):
            self._shaper = self._leave_route(seen, start, self._own)
        if shaper := self._shaper:
            if ending:
                shaper.stop()
            shaper.advance(seen, tracker.hover_throttle)
        setpoint, tick = tracker.step(state), tracker.last
        if tick and tick.barrier and tick.barrier.position is not None and tick.barrier.status != "free":
            self._dodged_at = self.elapsed
        if shaper and shaper.is_shaping and tick:
            tick = replace(tick, goal=shaper.goal.position + self._home)
        is_over = ending and shaper and shaper.at_rest
        return Step("braking" if ending else "tracking", setpoint, tick, ending if is_over else self._takeoff.ending)

    def _leave_route(self, seen: State, start: float, path: Path | LiveReference | None) -> ReferenceShaper:
        """Return a shaper that has followed the route until the last tick, and have the tracker follow it from now."""
        plan, config, home = self._plan, self._config, self._home
        shaper = ReferenceShaper(lambda time: plan.route.at(plan.tracking + time), config.safety, config.reference)
        shaper.advance(replace(seen, time=seen.time - 1 / config.mission.rate), self._tracker.hover_throttle)
        shaper.path = path

        def placed(time: float) -> Target:
            target = shaper(time - start)
            return replace(target, position=target.position + home)

        self._tracker.trajectory = Smooth(placed)
        return shaper

    def _lift(self, state: State) -> Step:
        throttle = self._takeoff.ramp(state)
        if self._takeoff.hover_throttle is not None:
            # The vehicle is already rising. It joins the climb where that is as fast, and so need not brake.
            route, times = self._plan.route, np.linspace(0.0, self._plan.climbed / 4, 8).tolist()
            joined = max(time for time in times if not time or route.at(time).velocity[2] <= self._takeoff.speed)
            self._lifted_at = state.time - joined
            self._tracker.trajectory = Smooth(self._plan.route.placed(self._lifted_at, self._home))
            self._tracker.heading = self._heading
        return Step("takeoff", Setpoint(self._level, throttle), ending=self._takeoff.ending)
