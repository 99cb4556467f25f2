"""What to ask of an armed vehicle at each tick: leave the ground, climb, and follow the plan.

The climb is flown by the nominal law while the hover throttle is measured. That value is then held, so that the
learner sees one unit of thrust for the whole flight.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from compaware_flight import geometry
from compaware_flight.config import FlightConfig
from compaware_flight.mission.hover import HoverEstimator
from compaware_flight.mission.plan import Plan
from compaware_flight.safety.hazards import COMPLETED, Ending
from compaware_flight.state import GRAVITY, Array, Setpoint, State
from compaware_flight.tracking import Tracker

if TYPE_CHECKING:  # This loads torch, which the baselines do without.
    from compaware_flight.learning.forecast import Forecast, Scored

LIFT_OFF_SPEED = 0.2
"""The rate of climb that shows the vehicle has left the ground, in m/s."""

LIFT_OFF_HEIGHT = 0.01
"""The rise over the last half second that must come with it, in m, since the velocity alone can be biased."""

_LIFT_OFF_DELAY = 0.3  # s from passing the hover throttle to seeing that speed; it only sets the first guess


@dataclass(frozen=True)
class Step:
    """One tick's decision. What does not apply in its phase is `None`.

    Attributes:
        phase: `takeoff` or `tracking`, or the supervisor's stage when guidance does not fly.
        setpoint: Before the supervisor's limits.
        target: `3`, the reference position, in m.
        force: `3`, the thrust force asked for, in N.
        forecast: The learner's, as the law used it.
        scored: The label that this state completed.
        ending: Set when the flight should land.
    """

    phase: str
    setpoint: Setpoint
    target: Array | None = None
    force: Array | None = None
    forecast: Forecast | None = None
    scored: Scored | None = None
    ending: Ending | None = None


class Guidance:
    """Turns each new state of an armed vehicle into a `Step`.

    Args:
        config: The flight.
        plan: Its route.
        home: The vehicle on the ground, whose position and heading the plan is measured from.
        tracker: Flies the vehicle from lift-off on. It is given the route, the heading and the hover throttle.

    Attributes:
        elapsed: The time since lift-off, in s.
    """

    def __init__(self, config: FlightConfig, plan: Plan, home: State, tracker: Tracker) -> None:
        self.elapsed = 0.0
        self._config, self._plan, self._tracker = config, plan, tracker
        self._home, self._heading = home.position, float(geometry.yaw(home.attitude))
        self._level = geometry.from_euler(0.0, 0.0, self._heading)
        self._lag_ticks = config.controller.fixed_gains().thrust_lag * config.mission.rate
        self._armed_at: float | None = None
        self._lifted_at = self._throttle = 0.0
        self._heights: deque[float] = deque(maxlen=round(config.mission.rate / 2) + 1)
        self._hover: HoverEstimator | None = None

    @property
    def hover_throttle(self) -> float | None:
        """The measured hover throttle, or `None` before lift-off."""
        return self._hover.throttle if self._hover else None

    @property
    def climbed(self) -> bool:
        """Whether the climb is over."""
        return self.elapsed >= self._plan.climbed

    @property
    def thrust(self) -> float:
        """The nominal thrust until the next tick, in N, or zero until the hover throttle is settled."""
        settled = self._hover if self.climbed else None
        return self._config.mass * GRAVITY * self._throttle / settled.throttle if settled else 0.0

    def apply(self, sent: Setpoint) -> None:
        """Take the setpoint that this tick sent. Its throttle reaches the vehicle with `controller.thrust_lag`."""
        self._throttle += (sent.throttle - self._throttle) / (1 + self._lag_ticks)
        self._tracker.applied(sent)

    def interrupt(self) -> None:
        """Say that the estimator has jumped, so that no label or rate of change spans the next state."""
        self._tracker.interrupt()

    def neutral(self, phase: str) -> Step:
        """Return a level attitude at hover throttle, or at idle on the ground: what to send while handing over."""
        return Step(phase, Setpoint(self._level, self.hover_throttle or 0.0))

    def step(self, state: State) -> Step:
        """Return the step for a new state."""
        if self._hover is None:
            return self._lift(state)
        self.elapsed = state.time - self._lifted_at
        if not self.climbed:
            self._hover.update(state, self._throttle)
        tracker = self._tracker
        tracker.hover_throttle = self._hover.throttle
        setpoint, tick = tracker.step(state, nominal=not self.climbed), tracker.last
        assert tick is not None
        phase = "tracking" if self.elapsed >= self._plan.tracking else "takeoff"
        ending = COMPLETED if self.elapsed >= self._plan.route.duration else None
        return Step(phase, setpoint, tick.target.position, tick.force, tick.forecast, tick.scored, ending)

    def _lift(self, state: State) -> Step:
        """Idle while the motors spool up, then raise the throttle steadily until the vehicle climbs."""
        pace, limits = self._config.mission, self._config.safety
        if self._armed_at is None:
            self._armed_at = state.time
        rise = pace.throttle_ramp * max(state.time - self._armed_at - pace.spool_time, 0.0)
        step = Step("takeoff", Setpoint(self._level, limits.min_throttle + rise))
        self._heights.append(state.position[2])
        if rise > 0 and state.velocity[2] > LIFT_OFF_SPEED and self._heights[-1] - self._heights[0] > LIFT_OFF_HEIGHT:
            guess = max(self._throttle - _LIFT_OFF_DELAY * pace.throttle_ramp, self._throttle / 2, 0.01)
            self._hover, self._lifted_at = HoverEstimator(guess, state), state.time
            self._tracker.trajectory = self._plan.route.placed(state.time, self._home)
            self._tracker.heading = self._heading
        elif step.setpoint.throttle > limits.max_throttle:
            detail = f"still on the ground at safety.max_throttle, {limits.max_throttle:g}; is the vehicle too heavy?"
            return replace(step, ending=Ending("no lift-off", detail))
        return step
