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
from compaware_flight.state import Array, Setpoint, State
from compaware_flight.tracking.controller import Controller
from compaware_flight.tracking.laws import PID, Law, Nominal, Observer

if TYPE_CHECKING:  # These load torch, which the baselines do without.
    from compaware_flight.learning.forecast import Forecast, Scored
    from compaware_flight.learning.online import OnlineLearner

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


def make_law(config: FlightConfig, learner: OnlineLearner | None) -> Law:
    """Return the configured law. The two that learn need the learner."""
    gains, mass = config.controller, config.mass
    if learner is not None:
        from compaware_flight.tracking.learned import Cone, Explicit

        return (Cone if gains.law == "socp" else Explicit)(gains, mass, learner.forecast)
    if gains.law == "observer":
        return Observer(gains, mass, config.mission.rate)
    return (PID if gains.law == "pid" else Nominal)(gains, mass)


class Guidance:
    """Turns each new state of an armed vehicle into a `Step`.

    Args:
        config: The flight.
        plan: Its route.
        home: The vehicle on the ground, whose position and heading the plan is measured from.
        learner: Needed by the laws that learn.

    Attributes:
        elapsed: The time since lift-off, in s.
    """

    def __init__(self, config: FlightConfig, plan: Plan, home: State, learner: OnlineLearner | None) -> None:
        self.elapsed = 0.0
        self._config, self._plan, self._learner = config, plan, learner
        self._home, self._heading = home.position, float(geometry.yaw(home.attitude))
        self._level = geometry.from_euler(0.0, 0.0, self._heading)
        self._controller = Controller(config.controller, config.safety, config.mass, 1 / config.mission.rate)
        self._climb_law, self._law = Nominal(config.controller, config.mass), make_law(config, learner)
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
        return self._controller.thrust(self._throttle, self._hover.throttle) if self._hover and self.climbed else 0.0

    def apply(self, throttle: float) -> None:
        """Take the throttle that this tick sent. It reaches the vehicle with `controller.thrust_lag`."""
        ticks = self._config.controller.thrust_lag * self._config.mission.rate
        self._throttle += (throttle - self._throttle) / (1 + ticks)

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
            return self._follow(self._climb_law, state, self._hover.throttle)
        scored = self._learner.observe(state, self.thrust) if self._learner else None
        return replace(
            self._follow(self._law, state, self._hover.throttle),
            forecast=self._learner.forecast() if self._learner else None,
            scored=scored,
            ending=COMPLETED if self.elapsed >= self._plan.route.duration else None,
        )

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
        elif step.setpoint.throttle > limits.max_throttle:
            detail = f"still on the ground at safety.max_throttle, {limits.max_throttle:g}; is the vehicle too heavy?"
            return replace(step, ending=Ending("no lift-off", detail))
        return step

    def _follow(self, law: Law, state: State, hover: float) -> Step:
        now, ahead = (self._plan.route.at(self.elapsed + lead) for lead in (0.0, self._controller.lead))
        now = replace(now, position=self._home + now.position)
        force = self._controller.force(law, state, now, ahead, self.thrust, hover)
        setpoint = self._controller.setpoint(force, state, self._heading, hover)
        phase = "tracking" if self.elapsed >= self._plan.tracking else "takeoff"
        return Step(phase, setpoint, target=now.position, force=force)
