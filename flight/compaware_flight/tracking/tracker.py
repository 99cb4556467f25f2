"""The stages of a tick, in one object that needs no link."""

from __future__ import annotations

import math
import pathlib
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from compaware_flight import geometry
from compaware_flight.barriers.config import require_allowed
from compaware_flight.errors import InputError
from compaware_flight.rollback import Rollback, Stateful
from compaware_flight.state import GRAVITY, Setpoint, State
from compaware_flight.tracking.actuation import Actuator
from compaware_flight.tracking.choice import choice_notes, fixed_gains, make_forecaster, make_law, resolve_law
from compaware_flight.tracking.estimation import Estimate, Estimator
from compaware_flight.tracking.filtering import apply_filters
from compaware_flight.tracking.forecasting import Expectation
from compaware_flight.tracking.inputs import Path, checked_setpoint, checked_state, finite, target_at
from compaware_flight.tracking.laws import Demand, Law, Nominal, SafetyFilter, sliding_terms
from compaware_flight.tracking.references import reference
from compaware_flight.tracking.tick import Tick
from compaware_flight.tracking.timeline import Moment, Timeline
from compaware_flight.tracking.trajectory import Chain, Target
from compaware_flight.tracking.tuning import Tuning

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

    from compaware_flight.barriers.filter import BarrierFilter
    from compaware_flight.config import FlightConfig

_NO_ACCELEROMETER = "there was no accelerometer reading, so the disturbance was measured from the velocity alone"


class Tracker(Stateful):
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
        law: Flies in place of the configured law, which still chooses the learner: see `Law` and `ControlLaw`.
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
        self.notes, config = choice_notes(config), resolve_law(config)
        self.config, self.hover_throttle, self.trajectory, self.heading = config, hover_throttle, trajectory, heading
        self.body_rates, self.filters = body_rates, list(filters)
        self.last: Tick | None = None
        self.barriers: BarrierFilter | None = None
        if config.barriers:
            from compaware_flight.barriers import filter as barriers  # Loads torch, which the baselines do without.

            self.barriers = barriers.BarrierFilter(config.barriers, config.barrier_filter)
        self._gains = fixed_gains(config)
        self._law, self._climb_law = make_law(config, law), Nominal(self._gains, config.mass)
        has_readers = bool(law is not None or self.filters or self.barriers)
        checkpoint_path = None if checkpoint_path is None else pathlib.Path(checkpoint_path)
        self._forecaster = make_forecaster(config, kernel, lockstep, checkpoint_path, always=has_readers)
        self._estimator = Estimator(config, self._gains.thrust_lag, self._forecaster.lags, always=has_readers)
        self._timeline = Timeline(1 / config.mission.rate)
        self._sent: Setpoint | None = None
        self._filtered_at = -math.inf
        self._resources: ExitStack | None = None
        self._all_or_nothing = Rollback(self)

    def __enter__(self) -> Tracker:
        with ExitStack() as resources:
            if self.config.controller.learns and self._forecaster.learner:
                self.notes += resources.enter_context(self._forecaster.learner).notes
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        resources, self._resources = self._resources, None
        if resources:
            resources.close()

    def step(self, state: State, *, nominal: bool = False) -> Setpoint:
        """Return the setpoint for a state. A state with the same time as the last gets the same setpoint.

        A step that raises leaves the tracker as it was, so the same state or the next may follow. Only the GP keeps a
        label that the state completed, since that is true whatever the law made of it.

        Args:
            state: The vehicle. Its vectors may be any sequences of numbers.
            nominal: Fly this tick on soft linear feedback and learn nothing from it, as suits a take-off.

        Raises:
            InputError: If the state is not finite, has a wrong shape or a quaternion that is not of unit length, or is
                older than the last; but the third older state in a row is taken as a clock that has restarted. Also if
                the trajectory, a law or a filter gives a wrong shape or a number that is not finite, or if the first
                state is on the wrong side of a barrier.
            RuntimeError: If the tracker has a learner and is used outside its `with` block.
        """
        if self._resources is None and self.config.controller.learns:
            raise RuntimeError("the learner is not running: call step inside `with Tracker(...) as tracker:`")
        state = checked_state(state)
        if not self._timeline.is_new(state.time) and self.last:
            return self.last.setpoint
        with self._all_or_nothing:
            self.last = self._tick(state, self._timeline.advance(state.time), nominal)
            self._sent = self.last.setpoint
        return self.last.setpoint

    def _tick(self, state: State, moment: Moment, climbing: bool) -> Tick:
        """Run the stages: reference, estimate, forecast, gains, law, filters and limits, setpoint."""
        law, filters = (self._climb_law, ()) if climbing else (self._law, self.filters)
        estimator, forecaster, actuator = self._estimator, self._forecaster, self._actuator
        path, heading = self._prepare(state, moment, climbing)
        now, ahead = target_at(path, moment.stamp), target_at(path, moment.stamp + law.preview(self.tuning))

        estimate = estimator.update(state, moment, self._sent, self.hover_throttle, forecaster.rate, climbing)
        expected = Expectation(estimate.measured)
        if not climbing:
            expected = forecaster.update(estimate, now, ahead, self._filtered_at)
            estimator.retune(law.guard, busy=expected.scored is not None)
        demand = self._demand(state, now, ahead, estimate, expected, actuator)
        wanted = finite("the law's force", law.force(demand), (3,))
        force, filtered, saturated = apply_filters(demand, wanted, filters, self.barriers, expected.scored)
        if filtered:
            self._filtered_at, rate = moment.time, None
        else:
            law.watch(demand, force)
            rate = law.force_rate(demand)
        setpoint = actuator.setpoint(force, rate, heading, state.attitude, self.tuning)

        if estimator.is_blind and self.config.controller.reads_accelerometer and _NO_ACCELEROMETER not in self.notes:
            self.notes.append(_NO_ACCELEROMETER)
        barrier, forecast, scored = self.barriers.last if self.barriers else None, expected.forecast, expected.scored
        return Tick(setpoint, now, force, forecast, scored, filtered, barrier, wanted, saturated, self._oscillations)

    def applied(self, setpoint: Setpoint) -> None:
        """Say what was really sent, if it was not what `step` returned. Otherwise a limit passes for a disturbance.

        Args:
            setpoint: The one in force from now until the next state.

        Raises:
            InputError: If it has a wrong shape or a number that is not finite.
        """
        self._sent = checked_setpoint(setpoint)

    def interrupt(self) -> None:
        """Say that the next state does not follow on from the last, as after a reset of the estimator or its clock.

        No label or rate of change then spans the jump, and the next state may have any time. A gap of more than 0.25 s
        and three ticks is not spanned either.
        """
        self._timeline.interrupt()

    @property
    def tuning(self) -> Tuning:
        """The lags found so far, and the gains that suit them."""
        return self._estimator.tuning

    @property
    def thrust(self) -> float:
        """The nominal thrust between the last two states, in N: the throttle through `controller.thrust_lag`."""
        return self._estimator.throttle * self._actuator.full_thrust

    @property
    def learner_failure(self) -> str | None:
        """Why the learner has stopped, or `None`. The tracker flies on without it."""
        return self._forecaster.learner.failure if self._forecaster.learner else None

    def summary(self) -> dict[str, Any]:
        """Return `learning_time` in s, `learner_failure`, `tuning` and `barriers`, as in a flight's `summary.json`."""
        learner, tuning = self._forecaster.learner, self.tuning.summary() | {"oscillations": self._oscillations}
        return {
            "learning_time": learner and learner.learning_time,
            "learner_failure": self.learner_failure,
            "tuning": tuning if self.config.controller.tunes_itself else None,
            "barriers": self.barriers and self.barriers.summary(),
        }

    @property
    def _oscillations(self) -> int:
        return self._law.guard.count if self._law.guard else 0

    @property
    def _actuator(self) -> Actuator:
        config = self.config
        takes_rates = self.body_rates and config.controller.body_rates
        return Actuator(config.safety, config.mass, self.hover_throttle, takes_rates)

    def _prepare(self, state: State, moment: Moment, climbing: bool) -> tuple[Path, float]:
        """Return the trajectory and the heading, which by default start at the first state."""
        if self.trajectory is None:
            route, timeline = Chain([reference(self.config.reference)]), self._timeline
            origin = state.position - route.at(0.0).position
            placed = route.placed(moment.stamp - timeline.jumped, origin)
            self.trajectory = lambda time: placed(time - timeline.jumped)
            if self.barriers:
                self.barriers.origin = origin
        if self.heading is None:
            self.heading = float(geometry.yaw(state.attitude))
        if self.barriers and not self.last:
            require_allowed(self.config.barriers, (state.position - self.barriers.origin).tolist(), climbing)
        if self.barriers and not moment.follows:
            self.barriers.interrupt()
        return self.trajectory, self.heading

    def _demand(
        self, state: State, now: Target, ahead: Target, estimate: Estimate, expected: Expectation, actuator: Actuator
    ) -> Demand:
        mass, velocity = actuator.mass, estimate.velocity
        errors = (state.position - now.position).tolist(), (velocity - now.velocity).tolist()
        # The attitude lags, so the horizontal acceleration is read ahead.
        acceleration = *ahead.acceleration.tolist()[:2], now.acceleration.item(2) + GRAVITY
        nominal, slope = sliding_terms(self._gains, mass, errors, acceleration)
        problem = state, estimate.thrust, nominal, slope, actuator.envelope, mass, velocity, now, ahead, self.tuning
        known = expected.forecast, expected.measured, estimate.drift, estimate.corrections
        return Demand(*problem, *known, estimate.state.time, estimate.elapsed)
