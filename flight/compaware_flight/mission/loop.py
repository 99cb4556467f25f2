"""The control loop, from arming to disarming. It is the same for the simulator and for a vehicle."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

from compaware_flight.config import FlightConfig
from compaware_flight.link import Link, Telemetry
from compaware_flight.mission.guidance import Guidance, Step
from compaware_flight.mission.metrics import Metrics
from compaware_flight.mission.plan import Plan
from compaware_flight.mission.process import short_collections
from compaware_flight.mission.recorder import Recorder
from compaware_flight.safety.hazards import COMPLETED, Ending
from compaware_flight.safety.supervisor import Stage, Supervisor
from compaware_flight.state import GRAVITY, State
from compaware_flight.tracking import Tracker


class Loop:
    """Each tick reads the link, lets the supervisor review, asks guidance for a setpoint, sends it and records.

    Args:
        config: The flight.
        plan: Its route.
        link: A link that has passed its checks.
        tracker: The controller, with its learner running.
        recorder: Takes the rows and events.
    """

    def __init__(self, config: FlightConfig, plan: Plan, link: Link, tracker: Tracker, recorder: Recorder) -> None:
        home = link.poll().state
        assert home is not None, "the checks pass only with a state"
        self._config, self._plan, self._link, self._tracker, self._recorder = config, plan, link, tracker, recorder
        self._period = 1 / config.mission.rate
        self._supervisor = Supervisor(config.safety, link, home, self._period)
        self._guidance = Guidance(config, plan, home, tracker)
        self._metrics = Metrics(config.mass * GRAVITY)
        self._step = self._guidance.neutral(Stage.ARMING.value)
        self._state_time = -math.inf
        self._handed_over = math.inf
        self._noted: dict[str, str | None] = {}
        self._texts = self._signals = 0

    def progress(self) -> tuple[str, float]:
        """Return the phase, and the share of the route that has been flown."""
        return self._step.phase, min(self._guidance.elapsed / self._plan.route.duration, 1.0)

    @short_collections()
    def run(self, signals: Sequence[str]) -> dict[str, Any]:
        """Fly until the vehicle is disarmed or out of our hands, and return the summary's figures.

        Args:
            signals: Grows when the process is asked to stop, which lands the vehicle.
        """
        clock = self._link.clock
        began = due = previous = clock.now()
        while not self._is_over(telemetry := self._tick(signals), len(signals)):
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
            "hover_throttle": self._guidance.hover_throttle,
            **self._tracker.summary(),
            **self._metrics.summary(),
        }

    def _tick(self, signals: Sequence[str]) -> Telemetry:
        started, supervisor = time.perf_counter(), self._supervisor
        telemetry = self._link.poll()
        supervisor.review(telemetry, self._step.target if self._guidance.climbed else None)
        if signals:
            supervisor.end(Ending("interrupted", f"received {signals[0]}"))
        state = telemetry.state if telemetry.state and telemetry.state.time > self._state_time else None
        if state and supervisor.stage is Stage.FLYING:
            self._step = self._decide(state)
        if supervisor.stage is not Stage.FLYING:
            self._step = self._guidance.neutral(supervisor.stage.value)
        supervisor.command(self._step.setpoint)
        self._guidance.apply(supervisor.sent)

        self._note_changes(telemetry)
        if state and supervisor.stage is not Stage.ARMING:
            self._state_time, throttle = state.time, supervisor.sent.throttle
            thrust = self._guidance.thrust if supervisor.stage is Stage.FLYING else 0.0
            self._measure(state, self._step)
            self._recorder.row(state, self._step, throttle, thrust, time.perf_counter() - started)
        if supervisor.stage is Stage.FLYING:
            self._metrics.ticks.add(time.perf_counter() - started)
        return telemetry

    def _decide(self, state: State) -> Step:
        try:
            step = self._guidance.step(state)
        except Exception as error:  # Whatever went wrong, the vehicle must still be brought down.
            self._supervisor.end(Ending("controller error", f"{type(error).__name__}: {error}"))
            return self._step
        if step.ending:
            self._supervisor.end(step.ending)
        return step

    def _measure(self, state: State, step: Step) -> None:
        if step.phase != "tracking" or step.target is None or step.force is None:
            return
        self._metrics.track(state.time, state.position - step.target, step.force)
        if scored := step.scored:
            self._metrics.cover(scored.label.force - scored.mean, scored.beta * scored.label_std)

    def _note_changes(self, telemetry: Telemetry) -> None:
        ending = self._supervisor.ending
        facts = {
            "ending": "; ".join(filter(None, (ending.outcome, ending.detail))) if ending else None,
            "phase": self._step.phase,
            "mode": telemetry.mode_name,
            "forecast": self._step.forecast.source if self._step.forecast else None,
            "learner": self._tracker.learner_failure,
            "note": self._tracker.notes[-1] if self._tracker.notes else None,
        }
        for name, value in facts.items():
            if value and value != self._noted.get(name):
                self._recorder.event(telemetry.time, f"{name}: {value}")
        for text in self._link.texts[self._texts :]:
            self._recorder.event(telemetry.time, f"autopilot: {text}")
        self._noted, self._texts = facts, len(self._link.texts)

    def _is_over(self, telemetry: Telemetry, signals: int) -> bool:
        stage = self._supervisor.stage
        interrupted, self._signals = signals > self._signals, signals  # The signal that began a landing is spent.
        if stage not in (Stage.LANDING, Stage.RELEASED):
            return stage is Stage.STOPPED
        self._handed_over = min(self._handed_over, telemetry.time)
        if telemetry.time < self._handed_over + self._config.mission.landing_timeout:
            return interrupted and stage is Stage.RELEASED
        # An autopilot that flies by the poses we forward needs them for as long as it is armed.
        relaying = self._link.mocap is not None and not self._link.clock.lockstep
        return interrupted or not relaying
