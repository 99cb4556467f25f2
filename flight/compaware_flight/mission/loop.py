"""The control loop, from arming to disarming. It is the same for the simulator and for a vehicle."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

from compaware_flight.config import FlightConfig
from compaware_flight.link import Link, Shift, Telemetry
from compaware_flight.mission.guidance import Guidance, Step
from compaware_flight.mission.plan import Plan, check_thrust, thrust_problem
from compaware_flight.mission.planner import Planner
from compaware_flight.mission.process import short_collections
from compaware_flight.mission.status import FlightStatus, status_at
from compaware_flight.mission.takeoff import Takeoff, ThrottleSettings
from compaware_flight.safety.hazards import COMPLETED, Ending
from compaware_flight.safety.supervisor import Stage, Supervisor
from compaware_flight.state import GRAVITY, State
from compaware_flight.tracking import Tracker
from compaware_flight.tracking.metrics import Metrics
from compaware_flight.tracking.recorder import Recorder

STAYING = "staying"
"""The phase that `progress` reports while the program would exit, but an armed vehicle still depends on it."""

_GONE = 5.0  # s of silence after which the link is taken to be dead, and a position on poses is lost anyway


class Loop:
    """Each tick reads the link, lets the supervisor review, asks guidance for a setpoint, sends it and records.

    Args:
        config: The flight.
        plan: Its route.
        link: A link that has passed its checks.
        tracker: The controller, with its learner running.
        recorder: Takes the rows and events.
        signals: Grows when the process is asked to stop, which lands the vehicle.
        planner: Runs the user's callback.
    """

    def __init__(
        self,
        config: FlightConfig,
        plan: Plan,
        link: Link,
        tracker: Tracker,
        recorder: Recorder,
        signals: Sequence[str],
        planner: Planner | None = None,
    ) -> None:
        throttles = ThrottleSettings.read(link)
        check_thrust(plan, config, throttles.hover)
        self._takeoff = Takeoff(config, throttles)
        home = link.poll().state
        assert home is not None, "the checks pass only with a state"
        self._config, self._plan, self._link, self._tracker, self._recorder = config, plan, link, tracker, recorder
        self._period, tracker.undoes_errors = 1 / config.mission.rate, False  # An error in a step ends the flight.
        self._supervisor = Supervisor(config.safety, link, home, self._period, interrupted=lambda: bool(signals))
        self._guidance = Guidance(config, plan, home, tracker, self._takeoff, planner)
        self._metrics = Metrics(config.mass * GRAVITY)
        self._step = self._guidance.idle(Stage.ARMING.value)
        self._state_time = -math.inf
        self._handed_over = math.inf
        self._signals, self._leaving = signals, False
        self._texts = self._spent_signals = 0
        self._shift = Shift()
        self._home, self._newest = home.position, (home, self._step)
        if self._takeoff.ending:
            self._supervisor.end(self._takeoff.ending)

    @property
    def notes(self) -> list[str]:
        """What the user should know of a flight that is over, besides its outcome."""
        jump = _describe(self._shift)
        # The autopilot's hover throttle, by which the route was passed, may have been only the factory's guess.
        too_fast = thrust_problem(self._plan, self._config, self._takeoff.hover_throttle)
        notes = self._takeoff.notes + list(self._guidance.notes) + ([too_fast] if too_fast else [])
        return notes + ([f"{jump}, which was taken out; events.jsonl says when"] if jump else [])

    def progress(self) -> tuple[str, float]:
        """Return the phase, and the share of the route that has been flown."""
        phase = STAYING if self._leaving else self._step.phase
        return phase, min(self._guidance.elapsed / self._plan.route.duration, 1.0)

    def status(self) -> FlightStatus | None:
        """Return the error and the margin at the newest state, while the tracker flies. Any thread may ask."""
        state, step = self._newest
        if step.tick is None:
            return None
        return status_at(step.tick, state.position, self._home, self._config.safety, floor=step.has_floor)

    @short_collections()
    def run(self) -> dict[str, Any]:
        """Fly until the vehicle is disarmed or no longer depends on us, and return the summary's figures.

        Returns:
            The outcome and the figures, under their keys in `summary.json`.
        """
        clock = self._link.clock
        began = due = previous = clock.now()
        while not self._is_over(telemetry := self._tick()):
            if self._supervisor.stage is Stage.FLYING:
                self._metrics.intervals.add(telemetry.time - previous)
            previous = telemetry.time
            due = max(due + self._period, clock.now())  # A late tick is not made up for with a burst.
            self._link.wait_until(due)

        ending = self._supervisor.ending or COMPLETED
        if ending is COMPLETED and telemetry.armed:
            ending = Ending("landing failed", "the vehicle was still armed after mission.landing_timeout")
        return {
            "outcome": ending.outcome,
            "detail": ending.detail,
            "armed": telemetry.armed,
            "duration": telemetry.time - began,
            "hover_throttle": self._takeoff.hover_throttle,
            **self._tracker.summary(),
            **self._metrics.summary(),
        }

    def _tick(self) -> Telemetry:
        started, supervisor = time.perf_counter(), self._supervisor
        telemetry = self._link.poll()
        supervisor.review(telemetry, self._guidance.course(self._step), self._step.has_floor)
        if self._signals:
            supervisor.end(Ending("interrupted", f"received {self._signals[0]}"))
        state = telemetry.state if telemetry.state and telemetry.state.time > self._state_time else None
        if state and supervisor.stage is Stage.FLYING:
            self._step = self._decide(state, telemetry)
            supervisor.hover_throttle = self._takeoff.hover_throttle
        if supervisor.stage is not Stage.FLYING:
            self._step = self._guidance.idle(supervisor.stage.value)
        supervisor.command(self._step.setpoint)
        self._guidance.apply(supervisor.sent)

        self._note_changes(telemetry)
        if state and supervisor.stage is not Stage.ARMING:
            self._state_time, step, sent = state.time, self._step, supervisor.sent
            thrust = self._guidance.thrust if supervisor.stage is Stage.FLYING else 0.0
            self._newest = state, step
            if step.tick and step.phase == "tracking":
                self._metrics.track(state, step.tick)
            seconds = time.perf_counter() - started
            self._recorder.row(state, step.phase, step.tick, sent, step.cut(sent), thrust, seconds)
        if supervisor.stage is Stage.FLYING:
            self._metrics.ticks.add(time.perf_counter() - started)
        return telemetry

    def _decide(self, state: State, telemetry: Telemetry) -> Step:
        self._takeoff.spooled = telemetry.in_air or not self._link.autopilot.in_air_means_spooled
        try:
            if telemetry.shift.jumps > self._shift.jumps:
                self._shift = telemetry.shift
                self._tracker.interrupt()
            step = self._guidance.step(state)
        except Exception as error:  # Whatever went wrong, the vehicle must still be brought down.
            outcome = "non-finite" if isinstance(error, FloatingPointError) else "controller error"
            self._supervisor.end(Ending(outcome, f"{type(error).__name__}: {error}"))
            return self._step
        if step.ending:
            self._supervisor.end(step.ending)
        return step

    def _note_changes(self, telemetry: Telemetry) -> None:
        ending = self._supervisor.ending
        self._recorder.changes(
            telemetry.time,
            self._step.tick,
            [*self._tracker.notes, *self._guidance.notes],
            ending="; ".join(filter(None, (ending.outcome, ending.detail))) if ending else None,
            phase=self._step.phase,
            mode=telemetry.mode_name,
            jump=_describe(self._shift),
            learner=self._tracker.learner_failure,
        )
        for text in self._link.texts[self._texts :]:
            self._recorder.event(telemetry.time, f"autopilot: {text}")
        self._texts = len(self._link.texts)

    def _is_over(self, telemetry: Telemetry) -> bool:
        stage, link = self._supervisor.stage, self._link
        # The signal that began a landing is spent.
        interrupted, self._spent_signals = len(self._signals) > self._spent_signals, len(self._signals)
        if stage in (Stage.ARMING, Stage.FLYING):
            return False
        self._handed_over = min(self._handed_over, telemetry.time)
        overdue = telemetry.time >= self._handed_over + self._config.mission.landing_timeout
        # Stopped motors need our idle setpoints until the autopilot disarms, which takes it 5 s.
        dismissed = interrupted and stage is Stage.RELEASED and not telemetry.motors_stopped
        if not (self._leaving or overdue or dismissed or stage is Stage.STOPPED):
            return False
        link.withdraw()
        # Poses may still get through a link that has fallen silent, so then only the user can tell us to go.
        waits_for_user = link.mocap is not None and not link.clock.lockstep and not self._signals
        if link.try_to_leave() or (telemetry.silence > _GONE and not waits_for_user):
            return True
        if not self._leaving:
            self._recorder.event(telemetry.time, f"{STAYING}: the vehicle is armed, and depends on this computer")
        self._leaving = True
        return False


def _describe(shift: Shift) -> str | None:
    """Say how far the estimate has jumped in all, to the nearest step that matters."""
    if not shift.jumps:
        return None
    sizes = (round(shift.position, 1), " m"), (round(shift.velocity, 1), " m/s"), (round(math.degrees(shift.yaw)), "°")
    text = " and ".join(f"{size}{unit}" for size, unit in sizes if size)
    return f"the autopilot's estimate jumped by {text}" if text else None
