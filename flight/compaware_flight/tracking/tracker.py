"""The stages of a tick, in one object that needs no link."""

from __future__ import annotations

import math
import pathlib
import time as clock
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from compaware_flight import geometry, runs
from compaware_flight.errors import InputError
from compaware_flight.rollback import Rollback, Stateful
from compaware_flight.state import GRAVITY, Array, Setpoint, State
from compaware_flight.tracking.actuation import Actuator
from compaware_flight.tracking.choice import choice_notes, fixed_gains, make_forecaster, make_law, resolve_law
from compaware_flight.tracking.config import TrackerConfig
from compaware_flight.tracking.estimation import Estimate, Estimator
from compaware_flight.tracking.filtering import apply_filters
from compaware_flight.tracking.forecasting import Expectation
from compaware_flight.tracking.heading import HeadingFollower
from compaware_flight.tracking.inputs import Path, Smooth, checked_setpoint, checked_state, finite
from compaware_flight.tracking.laws import Demand, Law, Nominal, SafetyFilter, sliding_terms
from compaware_flight.tracking.recorder import unstored
from compaware_flight.tracking.recording import LoopRecording
from compaware_flight.tracking.references import LiveReference, ReferenceShaper, reference
from compaware_flight.tracking.tick import Tick
from compaware_flight.tracking.timeline import FlightClock, Moment
from compaware_flight.tracking.trajectory import Chain, Target
from compaware_flight.tracking.tuning import Tuning

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel
    from numpy.typing import ArrayLike

    from compaware_flight.tracking.barriers.filter import BarrierFilter

_NO_ACCELEROMETER = "there was no accelerometer reading, so the disturbance was measured from the velocity alone"
_TURNS_TOO_FAST = "the reference's yaw turns faster than safety.attitude_slew allows, so the heading fell behind it"


def reference_source(trajectory: object) -> str:
    """Return what a run's summary calls a user's trajectory: `config` if there is none, `live` or `function`.

    Raises:
        InputError: If it is none of these.
    """
    if trajectory is None or isinstance(trajectory, Smooth):
        return "config"
    if isinstance(trajectory, LiveReference):
        return "live"
    if not callable(trajectory) or isinstance(trajectory, type):
        raise InputError(f"trajectory should be a function of time or a LiveReference, not {type(trajectory).__name__}")
    return "function"


class Tracker(Stateful):
    """Turns each state of a flying multirotor into the attitude and throttle that follow a trajectory.

    Enter it before arming, since starting the learner takes seconds. Then call `step` at about `config.mission.rate`
    while the vehicle is in the air. The world is z-up and the body forward-left-up, in SI units.

    Args:
        config: Its `mass`, `controller`, `learner`, `barriers`, `barrier_filter`, `mission.rate` and the tilt and
            throttle limits of `safety` count. The barriers are in the frame of the trajectory.
        hover_throttle: The throttle that holds the vehicle up. Thrust is taken as proportional to throttle.
        trajectory: A `LiveReference`, or a function from a time in s to a `Target` or a `4 × 3` array of position,
            velocity, acceleration and jerk, in the frame and on the clock of the states. It is also read a little
            ahead, and smoothed where it jumps. By default it is `config.reference`, moved to start at the first state.
        heading: The yaw to hold until the trajectory gives one, in rad. By default that of the first state.
        law: Flies in place of the configured law, which still chooses the learner: see `Law` and `ControlLaw`.
        kernel: Any GPyTorch kernel, in place of the learner's own.
        filters: Applied in turn to the law's force: see `SafetyFilter`.
        body_rates: Whether the vehicle adds `Setpoint.body_rates` to its attitude loop. Only then are they given.
        lockstep: Whether `step` waits for the learner, which suits a simulation. On a vehicle pass `False`, and the
            learner gets a process of its own.
        checkpoint_path: A file in which the learner keeps its checkpoint. By default that of `record`, or none.
        record: A new or empty folder, in which the `with` block leaves a run for `compaware report` and `replay`.

    Attributes:
        config: The config, with `controller.law` resolved.
        hover_throttle: As given. Like `trajectory`, `heading` and `body_rates` it may be changed.
        fastest_rate: The cap on body rates, in rad/s. Lower it to `Link.fastest_rate` if you send them by a link.
        barriers: The filter of `config.barriers`, which acts last, or `None` if there are none.
        last: The newest decision, or `None` before the first.
        notes: Sentences about what the flight had to do without.
        undoes_errors: Whether a step that raises is undone. A loop that stops at its first error can clear it, and save
            a tenth of each step.

    Raises:
        InputError: If an argument, the device, the checkpoint to start from or the folder cannot be used.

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
        config: TrackerConfig,
        hover_throttle: float = 0.5,
        trajectory: Path | LiveReference | None = None,
        *,
        heading: float | None = None,
        law: Law | None = None,
        kernel: Kernel | None = None,
        filters: Sequence[SafetyFilter] = (),
        body_rates: bool = False,
        lockstep: bool = True,
        checkpoint_path: pathlib.Path | str | None = None,
        record: pathlib.Path | str | None = None,
    ) -> None:
        if not 0 < hover_throttle <= 1:
            raise InputError(f"hover_throttle should be above 0 and at most 1, not {hover_throttle}")
        reference_source(trajectory)  # refuses what is no trajectory
        self.notes, config = choice_notes(config), resolve_law(config)
        self.config, self.hover_throttle, self.trajectory, self.heading = config, hover_throttle, trajectory, heading
        self.body_rates, self.filters = body_rates, list(filters)
        self.fastest_rate = math.radians(config.safety.attitude_slew)
        self.last: Tick | None = None
        self.barriers: BarrierFilter | None = None
        if config.barriers:
            # This loads torch, which the baselines do without.
            from compaware_flight.tracking.barriers import filter as barriers

            self.barriers = barriers.BarrierFilter(config.barriers, config.barrier_filter)
        self._gains = fixed_gains(config)
        self._law, self._climb_law = make_law(config, law), Nominal(self._gains, config.mass)
        has_readers = bool(law is not None or self.filters or self.barriers)
        self._folder = None if record is None else pathlib.Path(record)
        checkpoint_path = checkpoint_path or (self._folder and self._folder / runs.CHECKPOINT)
        checkpoint_path = None if checkpoint_path is None else pathlib.Path(checkpoint_path)
        self._forecaster = make_forecaster(config, kernel, lockstep, checkpoint_path, always=has_readers)
        self._estimator = Estimator(config, self._gains.thrust_lag, self._forecaster.lags, always=has_readers)
        self._timeline = FlightClock(1 / config.mission.rate)
        self._shaper = ReferenceShaper(None, config.safety, config.reference)
        self._turn = HeadingFollower(config.safety)
        self._unstored, self._own_law = unstored(law=law, kernel=kernel), None if law is None else type(law).__name__
        self._recording: LoopRecording | None = None
        self._sent: Setpoint | None = None
        self._filtered_at = -math.inf
        self._resources: ExitStack | None = None
        self.undoes_errors = True
        self._all_or_nothing = Rollback(self)

    def __enter__(self) -> Tracker:
        with ExitStack() as resources:
            if self._folder:
                self._recording = LoopRecording(self._folder, self.config, reference_source(self.trajectory))
                resources.push(self._end_recording)
            if self.config.controller.learns and self._forecaster.learner:
                self.notes += resources.enter_context(self._forecaster.learner).notes
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        resources, self._resources = self._resources, None
        if resources:
            resources.__exit__(*error)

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
            RuntimeError: If the tracker has a learner or records, and is used outside its `with` block.
        """
        if self._resources is None and (self.config.controller.learns or self._folder):
            raise RuntimeError("nothing learns or records yet: call step inside `with Tracker(...) as tracker:`")
        began, state, sent = clock.perf_counter(), checked_state(state), self._sent
        if not self._timeline.is_new(state.time) and self.last:
            return self.last.setpoint
        with self._all_or_nothing if self.undoes_errors else nullcontext():
            self.last = self._tick(state, self._timeline.advance(state.time), climbing=nominal)
            self._sent = self.last.setpoint
        self._take_notes()
        if self._recording:
            self._recording.complete(sent, self.thrust)
            seconds = clock.perf_counter() - began
            self._recording.add(state, self.last, nominal, seconds, self.notes, learner=self.learner_failure)
        return self.last.setpoint

    def _tick(self, state: State, moment: Moment, climbing: bool) -> Tick:
        """Run the stages: reference, estimate, forecast, gains, law, filters and limits, heading, setpoint."""
        law, filters = (self._climb_law, ()) if climbing else (self._law, self.filters)
        estimator, forecaster, actuator = self._estimator, self._forecaster, self._actuator
        now, ahead, goal = self._read_reference(state, moment, law.preview(self.tuning))
        if self.barriers:
            self.barriers.begin(moment, state.position, climbing)

        # The estimate and the forecast of the disturbance. The last tick's forecast helps this one's estimate.
        rate = [share * each for share, each in zip(law.forecast_share, forecaster.rate, strict=True)]
        estimate = estimator.update(state, moment, self._sent, self.hover_throttle, rate, climbing)
        expected = Expectation(estimate.measured)
        if not climbing:
            expected = forecaster.update(estimate, now, ahead, self._filtered_at)
            estimator.retune(law.guard, busy=expected.scored is not None)  # not in a tick that scores a label

        # The law's force, and then the filters, barriers and limits on it.
        demand = self._demand(state, now, ahead, estimate, expected, actuator)
        wanted = finite("the law's force", law.force(demand), (3,))
        force, filtered, saturated = apply_filters(demand, wanted, filters, self.barriers, expected.scored)
        if filtered:
            self._filtered_at, force_rate = moment.time, None  # the vehicle is leaving its reference on purpose
        else:
            law.watch(demand, force)
            force_rate = law.force_rate(demand)
        limit = demand.envelope.limit(wanted) if saturated else None

        # The heading, and the attitude and throttle that give the force.
        asked, heading = self._head(state, now, ahead, estimate.elapsed, limit in ("max_throttle", "min_throttle"))
        setpoint = actuator.setpoint(force, force_rate, heading, state.attitude, self.tuning)
        return Tick(
            setpoint=setpoint,
            target=now,
            force=force,
            forecast=expected.forecast,
            scored=expected.scored,
            filtered=filtered,
            barrier=self.barriers.last if self.barriers else None,
            wanted=wanted,
            saturated=saturated,
            oscillations=self._oscillations,
            limit="max_throttle" if setpoint.throttle == actuator.limits.max_throttle else limit,
            heading=asked,
            goal=goal,
            time=moment.time,
        )

    def move_barrier(self, name: str, time: float, position: ArrayLike, velocity: ArrayLike | None = None) -> None:
        """Report where a barrier is, at any rate and from any thread. Its margin grows until the next report.

        Args:
            name: Its `name` in `config.barriers`.
            time: When it was there, in s, on the clock of the states.
            position: `3`, its `centre` or `point`, or the middle of a room, in m, in the frame of the states.
            velocity: `3`, in m/s. Without it, the velocity is estimated from the positions.

        Raises:
            InputError: If no barrier has that name, a shape is wrong or a number is not finite.
        """
        if not self.barriers:
            raise InputError(f"no barrier has the name {name!r}; the config has no barriers")
        self.barriers.move(name, time, position, velocity)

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
        for stage in (self._timeline, self._shaper, self._turn):
            stage.interrupt()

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
        """Return `own_law`, `learning_time`, `learner_failure`, `tuning` and `barriers`, as in `summary.json`."""
        learner, tuning = self._forecaster.learner, self.tuning.summary() | {"oscillations": self._oscillations}
        return {
            "own_law": self._own_law,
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
        return Actuator(config.safety, config.mass, self.hover_throttle, self.fastest_rate if takes_rates else 0.0)

    def _read_reference(self, state: State, moment: Moment, preview: float) -> tuple[Target, Target, Array | None]:
        """Return the target now and `preview` s later, and `Tick.goal`."""
        if self.trajectory is None:
            self.trajectory = self._configured_path(state, moment)
        path, stamp, shaper = self.trajectory, moment.stamp, self._shaper
        if isinstance(path, Smooth):
            return path.curve(stamp), path.curve(stamp + preview), None
        shaper.path = path
        shaper.advance(state if stamp == state.time else replace(state, time=stamp), self.hover_throttle)
        return shaper(stamp), shaper(stamp + preview), shaper.goal.position if shaper.is_shaping else None

    def _configured_path(self, state: State, moment: Moment) -> Smooth:
        """Return the config's reference, moved with the barriers so that it starts at a state."""
        path, timeline = reference(self.config.reference), self._timeline
        origin = state.position - path.at(0.0).position
        placed = Chain([path]).placed(moment.stamp - timeline.jumped, origin)
        self.notes += [note for note in path.notes if note not in self.notes]
        if self.barriers:
            self.barriers.origin = origin
        return Smooth(lambda time: placed(time - timeline.jumped))

    def _head(self, state: State, now: Target, ahead: Target, elapsed: float, saturated: bool) -> tuple[float, float]:
        """Return the heading that is asked for, and the one to command."""
        if now.yaw is not None:
            self.heading = now.yaw
        elif self.heading is None:
            self.heading = geometry.heading(state.attitude)
        goal, rate = (self.heading, 0.0) if now.yaw is None or ahead.yaw is None else (ahead.yaw, ahead.yaw_rate)
        if not math.isfinite(self.heading + goal + rate):
            finite("the heading, the one ahead and its rate", (self.heading, goal, rate), (3,))
        return self.heading, self._turn.follow(goal, rate, state.attitude, elapsed or self.tuning.period, saturated)

    def _take_notes(self) -> None:
        notes = [*self._shaper.notes, *(self.barriers.notes if self.barriers else ())]
        if self._estimator.is_blind and self.config.controller.reads_accelerometer:
            notes.append(_NO_ACCELEROMETER)
        if self._turn.is_outrun:
            notes.append(_TURNS_TOO_FAST)
        if notes:
            self.notes += [note for note in notes if note not in self.notes]

    def _end_recording(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        recording, self._recording = self._recording, None
        if recording:
            recording.complete(self._sent, self.thrust)
            source = reference_source(self.trajectory)
            own = unstored(trajectory=None if source == "config" else self.trajectory, filter=self.filters)
            notes = self.notes + self._unstored + own
            facts = {"reference": source, "hover_throttle": self.hover_throttle, "notes": notes}
            recording.close(error, self.summary() | facts)

    def _demand(
        self, state: State, now: Target, ahead: Target, estimate: Estimate, expected: Expectation, actuator: Actuator
    ) -> Demand:
        mass, velocity = actuator.mass, estimate.velocity
        errors = (state.position - now.position).tolist(), (velocity - now.velocity).tolist()
        # The attitude lags, so the horizontal acceleration is read ahead.
        acceleration = *ahead.acceleration.tolist()[:2], now.acceleration.item(2) + GRAVITY
        nominal, slope = sliding_terms(self._gains, mass, errors, acceleration)
        return Demand(
            state=state,
            thrust=estimate.thrust,
            nominal=nominal,
            slope=slope,
            envelope=actuator.envelope,
            mass=mass,
            velocity=velocity,
            target=now,
            ahead=ahead,
            tuning=self.tuning,
            disturbance=expected.forecast,
            measured=expected.measured,
            drift=estimate.drift,
            corrections=estimate.corrections,
            time=estimate.state.time,
            elapsed=estimate.elapsed,
        )
