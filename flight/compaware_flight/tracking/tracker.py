"""The learner, the law and the safety filters in one object that needs no link and no files."""

from __future__ import annotations

import math
import pathlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from compaware_flight import geometry
from compaware_flight.barriers.config import require_allowed
from compaware_flight.errors import InputError
from compaware_flight.state import GRAVITY, Array, Setpoint, State
from compaware_flight.tracking.actuation import force_envelope, to_setpoint
from compaware_flight.tracking.choice import make_law, make_learner, resolve_law
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.estimation import Estimate, Estimator
from compaware_flight.tracking.incremental import Incremental
from compaware_flight.tracking.inputs import Path, checked_state, finite, target_at
from compaware_flight.tracking.laws import Demand, Law, Nominal, SafetyFilter, sliding_terms
from compaware_flight.tracking.references import reference
from compaware_flight.tracking.trajectory import Chain, Target

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

    from compaware_flight.barriers.filter import BarrierFilter, BarrierReport
    from compaware_flight.config import FlightConfig
    from compaware_flight.learning.forecast import Forecast, Scored
    from compaware_flight.tracking.tuning import Tuning

_GAP = 0.25  # s, or three ticks if that is longer
_HELD_TIME = 0.5  # s for which the vehicle counts as held back after a filter has acted
_NO_ACCELEROMETER = "there was no accelerometer reading, so the disturbance was measured from the velocity alone"


@dataclass(frozen=True)
class Tick:
    """What a `Tracker` decided for one state.

    Attributes:
        setpoint: What `step` returned.
        target: The reference at the state's time.
        force: `3`, the thrust force asked for, world frame, in N.
        forecast: The disturbance that the law expected, if it forecasts one.
        scored: The label that this state completed, with the forecast made for it.
        filtered: Whether a safety filter changed the law's force.
        barrier: What the config's barriers did, if it has any.
    """

    setpoint: Setpoint
    target: Target
    force: Array
    forecast: Forecast | None
    scored: Scored | None
    filtered: bool
    barrier: BarrierReport | None = None


class Tracker:
    """Turns each state of a flying multirotor into the attitude and throttle that follow a trajectory.

    Enter it before arming, since starting the learner takes seconds. Then call `step` at about `config.mission.rate`
    while the vehicle is in the air. The world is z-up and the body forward-left-up, in SI units.

    Args:
        config: Its `mass`, `controller`, `learner`, `barriers`, `barrier_filter`, `mission.rate` and the tilt and
            throttle limits of `safety` count. The barriers are in the frame of the trajectory.
        hover_throttle: The throttle that holds the vehicle up. Thrust is taken as proportional to throttle.
        trajectory: From a time in s to a `4 × 3` array of position, velocity, acceleration and jerk, in the frame and
            on the clock of the states. It is also read a little ahead. By default it is `config.reference`, moved so
            that it starts at the first state.
        heading: The yaw to hold, in rad. By default that of the first state.
        law: Flies in place of the configured law, which still chooses the learner: see `Law`.
        kernel: Any GPyTorch kernel, in place of the learner's own.
        filters: Applied in turn to the law's force: see `SafetyFilter`.
        body_rates: Whether the vehicle adds `Setpoint.body_rates` to its attitude loop. Only then are they given.
        lockstep: Whether `step` waits for the learner, which suits a simulation. On a vehicle pass `False`, and the
            learner gets a process of its own.
        checkpoint_path: A file in which the learner keeps its checkpoint. By default none is written.

    Attributes:
        config: The config, with `controller.law` resolved.
        hover_throttle: As given. Like `trajectory`, `heading` and `body_rates` it may be changed.
        barriers: The filter of `config.barriers`, which acts last, or `None` if there are none.
        last: The newest decision, or `None` before the first.
        notes: Sentences about what the flight had to do without.

    Raises:
        InputError: If an argument, the device or the checkpoint to start from cannot be used.

    Examples:
        >>> from compaware_flight.config import FlightConfig
        >>> def hover(time):
        ...     return [[0, 0, 1], [0, 0, 0], [0, 0, 0], [0, 0, 0]]
        >>> with Tracker(FlightConfig(), hover_throttle=0.4, trajectory=hover) as tracker:
        ...     setpoint = tracker.step(State(0.0, [0, 0, 1], [0, 0, 0], [1, 0, 0, 0], specific_force=[0, 0, 9.81]))
        >>> round(setpoint.throttle, 3)
        0.4
    """

    def __init__(
        self,
        config: FlightConfig,
        hover_throttle: float = 0.5,
        trajectory: Path | None = None,
        *,
        heading: float | None = None,
        law: Law | None = None,
        kernel: Kernel | None = None,
        filters: Sequence[SafetyFilter] = (),
        body_rates: bool = False,
        lockstep: bool = True,
        checkpoint_path: pathlib.Path | str | None = None,
    ) -> None:
        if not 0 < hover_throttle <= 1:
            raise InputError(f"hover_throttle should be above 0 and at most 1, not {hover_throttle}")
        if not (trajectory is None or callable(trajectory)):
            raise InputError(f"trajectory should be a function of time, not {type(trajectory).__name__}")
        if not (law is None or (callable(getattr(law, "force", None)) and not isinstance(law, type))):
            raise InputError(f"law should be an object with a method force(demand), not {law!r}")
        self.config = config = resolve_law(config)
        self.hover_throttle, self.trajectory, self.heading = hover_throttle, trajectory, heading
        self.body_rates, self.filters = body_rates, list(filters)
        self.last: Tick | None = None
        self.notes: list[str] = []
        checkpoint_path = None if checkpoint_path is None else pathlib.Path(checkpoint_path)
        self._learner = make_learner(config, kernel, lockstep, checkpoint_path)
        self.barriers: BarrierFilter | None = None
        if config.barriers:
            from compaware_flight.barriers import filter as barriers  # Loads torch, which the baselines do without.

            self.barriers = barriers.BarrierFilter(config.barriers, config.barrier_filter)
        self._estimator = Estimator(config, self._learner, everything=bool(law or self.filters or self.barriers))
        if config.learner.checkpoint and not self._learner:
            self.notes.append(f"learner.checkpoint was not used: the {config.controller.law} law does not learn")
        # Gains that were set for a self-tuning law count on its feedback on acceleration, which the nominal one lacks.
        self._gains = ControllerConfig() if config.controller.tunes_itself else config.controller
        self._law, self._nominal_law = law or make_law(config), Nominal(self._gains, config.mass)
        self._tunes_itself = config.controller.tunes_itself
        self._incremental = self._law if isinstance(self._law, Incremental) and law is None else None
        self._period = 1 / config.mission.rate
        self._drift = self._estimator.drift
        self._time = self._held_until = -math.inf
        self._sent: Setpoint | None = None
        self._throttle = self._blind_time = 0.0
        self._resources: ExitStack | None = None
        self._was_started = False

    def __enter__(self) -> Tracker:
        resources = ExitStack()
        if self._learner:
            resources.enter_context(self._learner)
        self._resources, self._was_started = resources, True
        return self

    def __exit__(self, *_: object) -> None:
        resources, self._resources = self._resources, None
        if resources:
            resources.close()

    @property
    def tuning(self) -> Tuning:
        """The lags found so far, and the gains that suit them."""
        return self._estimator.tuning

    @property
    def thrust(self) -> float:
        """The nominal thrust between the last two states, in N: the throttle through `controller.thrust_lag`."""
        return self._throttle * self._full_thrust

    @property
    def learner_failure(self) -> str | None:
        """Why the learner has stopped, or `None`. The tracker flies on without it."""
        return self._learner.failure if self._learner and self._was_started else None

    def summary(self) -> dict[str, Any]:
        """Return `learning_time` in s, `learner_failure`, `tuning` and `barriers`, as in a flight's `summary.json`."""
        tuning = self.tuning.summary() | {"oscillations": self._estimator.guard.count}
        return {
            "learning_time": self._learner.learning_time if self._learner and self._was_started else None,
            "learner_failure": self.learner_failure,
            "tuning": tuning if self._tunes_itself else None,
            "barriers": self.barriers and self.barriers.summary(),
        }

    def applied(self, setpoint: Setpoint) -> None:
        """Say what was really sent, if it was not what `step` returned. Otherwise a limit passes for a disturbance.

        Args:
            setpoint: The one in force from now until the next state.
        """
        self._sent = setpoint

    def interrupt(self) -> None:
        """Say that the next state does not follow on from the last, as after a reset of the estimator.

        No label or rate of change then spans the jump. A gap of more than 0.25 s and three ticks does the same.
        """
        self._drift.interrupt()
        self._estimator.interrupt()
        if self.barriers:
            self.barriers.interrupt()

    def step(self, state: State, *, nominal: bool = False) -> Setpoint:
        """Return the setpoint for a state. A state with the same time as the last gets the same setpoint.

        Args:
            state: The vehicle. Its vectors may be any sequences of numbers.
            nominal: Fly this tick on soft linear feedback and learn nothing from it, as suits a take-off.

        Raises:
            InputError: If the state is not finite, has a wrong shape or a quaternion that is not of unit length, or is
                older than the last. The tracker is then unchanged, and takes the next state as usual. Also if the
                trajectory, a law or a filter gives a wrong shape or a number that is not finite, or if the first state
                is on the wrong side of a barrier.
            RuntimeError: If the tracker has a learner and is used outside its `with` block.
        """
        if self._learner and not self._resources:
            raise RuntimeError("the learner is not running: call step inside `with Tracker(...) as tracker:`")
        state = checked_state(state)
        elapsed = state.time - self._time
        if elapsed < 0:
            raise InputError(f"state.time went back from {self._time:.6f} to {state.time:.6f} s")
        if self.last and elapsed < self._period / 100:  # A difference over no time would be all noise.
            return self.last.setpoint
        self_tuned = self._tunes_itself and not nominal
        preview = self.tuning.preview if self_tuned else self._gains.attitude_lag + self._period / 2
        path = self.trajectory or self._default_path(state)
        if self.barriers and not self.last:
            require_allowed(self.config.barriers, (state.position - self.barriers.origin).tolist(), climbing=nominal)
        self.trajectory = path
        targets = target_at(path, state.time), target_at(path, state.time + preview)

        sent = self._advance(state, elapsed)
        if nominal:
            self._estimator.interrupt()
            estimate = Estimate()
        else:
            held = state.time < self._held_until
            estimate = self._estimator.update(state, sent, self.hover_throttle, self.thrust, targets, held)
        demand = self._demand(state, targets, estimate)
        wanted = finite("the law's force", (self._nominal_law if nominal else self._law).force(demand), (3,))
        force, filtered = self._filter(demand, wanted, () if nominal else self.filters, estimate.scored)
        if filtered:
            self._held_until = state.time + _HELD_TIME

        on_reference = self._incremental is not None and not nominal and not filtered
        if self._incremental and on_reference and elapsed < _GAP:
            unplanned = force / demand.mass - demand.target.acceleration
            self._estimator.guard.update(self._incremental.feedback, unplanned, elapsed, self._drift.wander)
        self._sent = setpoint = self._setpoint(force, demand, on_reference)
        barrier = self.barriers.last if self.barriers else None
        self.last = Tick(setpoint, demand.target, force, estimate.forecast, estimate.scored, filtered, barrier)
        return setpoint

    @property
    def _full_thrust(self) -> float:
        return self.config.mass * GRAVITY / self.hover_throttle

    def _default_path(self, first: State) -> Path:
        route = Chain([reference(self.config.reference)])
        origin = first.position - route.at(0.0).position
        if self.barriers:
            self.barriers.origin = origin
        return route.placed(first.time, origin)

    def _filter(
        self, demand: Demand, wanted: Array, filters: Sequence[SafetyFilter], scored: Scored | None
    ) -> tuple[Array, bool]:
        """Return the force within the limits that the filters and then the barriers allow, and whether one acted."""
        force = allowed = demand.envelope.clip(wanted)
        for each in filters:
            if (safe := each.filter(demand, force)) is not force:
                force = wanted = demand.envelope.clip(finite("a safety filter's force", safe, (3,)))
        if self.barriers:
            if scored:
                self.barriers.score(scored)
            force = self.barriers.filter(demand, force, wanted)
            finite("the barriers' force", force, (3,))
        return force, force is not allowed

    def _advance(self, state: State, elapsed: float) -> Setpoint:
        """Move the clock and the thrust's model on to a state, and return the setpoint that led to it."""
        if self.heading is None:
            self.heading = float(geometry.yaw(state.attitude))
        if elapsed > max(_GAP, 3 * self._period):
            self.interrupt()
        sent = self._sent or Setpoint(state.attitude, self.hover_throttle)
        self._time = state.time
        self._throttle += (sent.throttle - self._throttle) / (1 + self._gains.thrust_lag / elapsed)
        if self.config.controller.law in ("predictive", "indi"):
            self._blind_time = self._blind_time + min(elapsed, _GAP) if state.specific_force is None else 0.0
            if self._blind_time > _GAP and _NO_ACCELEROMETER not in self.notes:
                self.notes.append(_NO_ACCELEROMETER)
        return sent

    def _demand(self, state: State, targets: tuple[Target, Target], estimate: Estimate) -> Demand:
        (now, ahead), mass = targets, self.config.mass
        velocity = self._drift.corrected(state)
        errors = (state.position - now.position).tolist(), (velocity - now.velocity).tolist()
        # The attitude lags, so the horizontal acceleration is read ahead.
        acceleration = *ahead.acceleration.tolist()[:2], now.acceleration.item(2) + GRAVITY
        nominal, slope = sliding_terms(self._gains, mass, errors, acceleration)
        envelope = force_envelope(self.config.safety, self._full_thrust, self.hover_throttle)
        known = self.tuning, estimate.forecast, estimate.measured, self._drift.rate
        return Demand(state, self.thrust, nominal, slope, envelope, mass, velocity, now, ahead, *known)

    def _setpoint(self, force: Array, demand: Demand, on_reference: bool) -> Setpoint:
        axis, rate, tuning = geometry.to_world(demand.state.attitude.tolist(), (0.0, 0.0, 1.0)), None, demand.tuning
        upright = axis[2]
        if on_reference and demand.measured:
            x, y, _ = (demand.ahead.jerk - demand.measured.rate).tolist()
            # The throttle acts a thrust lag from now, by when the vehicle will have tilted on.
            upright -= tuning.lead.item(2) / GRAVITY * upright**2 * (axis[0] * x + axis[1] * y)
            if self.body_rates and self.config.controller.body_rates:
                # The rates take over the lead that makes up for the attitude loop's own time constant.
                rate = demand.mass * x, demand.mass * y, 0.0
                force = demand.envelope.clip(force - geometry.combine((tuning.attitude.time_constant, rate)))
        assert self.heading is not None
        return to_setpoint(force, upright, self.heading, self.config.safety, self._full_thrust, rate)
