"""All that a law is told about the vehicle beyond its state: its lags, and the disturbance on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from compaware_flight.state import HOVER, Setpoint, State
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.drift import Drift
from compaware_flight.tracking.identification import Lag
from compaware_flight.tracking.oscillation import OscillationGuard
from compaware_flight.tracking.sensing import SLOW_VEHICLE, Measurement, Sensing
from compaware_flight.tracking.trajectory import Target
from compaware_flight.tracking.tuning import tune

if TYPE_CHECKING:
    from compaware_flight.config import FlightConfig
    from compaware_flight.learning.forecast import Forecast, Scored
    from compaware_flight.learning.learner import Learner
    from compaware_flight.learning.online import OnlineLearner
    from compaware_flight.tracking.outlook import Outlook

_RETUNE_STEP = 0.035  # s
_REMEMBERED_SPREAD = 0.15  # of a lag from a checkpoint, since the load or the link may have changed
_NEAR_REFERENCE = 0.25  # m


@dataclass(frozen=True)
class Estimate:
    """What is known of the disturbance at one tick. A part that nothing reads is `None`.

    Attributes:
        measured: The present forces.
        forecast: The disturbance that this tick's command will meet.
        scored: The label that this tick completed.
    """

    measured: Measurement | None = None
    forecast: Forecast | None = None
    scored: Scored | None = None


class Estimator:
    """Runs those of the lag fits, the measurement and the learners that the law and the filters need.

    Args:
        config: A resolved config.
        learner: That of its law.
        everything: Whether to measure and forecast even if the configured law does not ask for it.

    Attributes:
        tuning: The newest lags and gains.
        guard: Watches the feedback for oscillation.
        drift: Follows the estimator's corrections. It is for the caller to update, since every law needs it.
    """

    def __init__(self, config: FlightConfig, learner: Learner | None, everything: bool) -> None:
        # The gains and lags of a law that does not tune itself are settings of that law, and say nothing here.
        self._config = config.controller if config.controller.tunes_itself else ControllerConfig()
        self._period = 1 / config.mission.rate
        self.guard, self._retune_at, self._stage = OscillationGuard(), -math.inf, -1
        self._labelled = False
        predictive, measures = config.controller.law == "predictive", config.controller.tunes_itself or everything
        self._forecaster = None if predictive else cast("OnlineLearner | None", learner)

        lags = SLOW_VEHICLE
        if learner and learner.start and learner.start.lags:
            attitude, thrust = (
                Lag(total, delay, max(spread, _REMEMBERED_SPREAD * total, 1e-3))
                for total, delay, spread in learner.start.lags
            )
            lags = attitude, thrust
        self.drift = Drift(config.controller.drift_time, with_rate=config.controller.tunes_itself)
        self._sensing = Sensing(self._config, self.drift, lags)
        self._measures, self._rate = measures, [0.0, 0.0, 0.0]
        self._outlook: Outlook | None = None
        if predictive or (everything and not learner):
            from compaware_flight.tracking import outlook  # Loads torch, which the baselines do without.

            self._outlook = outlook.Outlook(config.learner, config.mass, learner)
        self.tuning = tune(self._config, self._sensing.attitude.lag, self._sensing.thrust.lag, self._period)

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        for part in (self._sensing, self._outlook, self._forecaster):
            if part:
                part.interrupt()

    def update(
        self, state: State, sent: Setpoint, hover: float, thrust: float, targets: tuple[Target, Target], held: bool
    ) -> Estimate:
        """Return the estimate at a new state.

        Args:
            state: Finite, and later than the last.
            sent: The setpoint in force since the last state.
            hover: The throttle that holds the vehicle up.
            thrust: The nominal thrust since the last state by `controller.thrust_lag`, for the forecaster, in N.
            targets: The reference now, and `tuning.preview` later.
            held: Whether a safety filter is keeping the vehicle from its reference.
        """
        measured = self._sensing.update(state, sent, hover, self.tuning, self._rate) if self._measures else None
        estimate = self._forecast(state, measured, thrust, targets, held)
        if estimate.measured:
            self._rate = estimate.measured.rate.tolist()
        # A tick that completes a label has enough to do, unless every tick does.
        labelled_before, self._labelled = self._labelled, estimate.scored is not None
        if measured and (labelled_before or not self._labelled):
            self._retune(state.time)
        return estimate

    def _forecast(
        self, state: State, measured: Measurement | None, thrust: float, targets: tuple[Target, Target], held: bool
    ) -> Estimate:
        if self._forecaster:
            scored = self._forecaster.observe(state, thrust)
            return Estimate(measured, self._forecaster.forecast(), scored)
        if not (self._outlook and measured):
            return Estimate(measured)
        now, ahead = targets
        if held or math.dist(state.position.tolist(), now.position.tolist()) > _NEAR_REFERENCE:
            acceleration, preview = measured.thrust + measured.filtered - HOVER, self.tuning.preview
            motion = Target(state.position, state.velocity, acceleration)
            ahead = Target(state.position + preview * state.velocity, state.velocity, acceleration)
        else:
            motion = now
        scored = self._outlook.observe(state.time, measured, motion, self.tuning)
        return Estimate(*self._outlook.forecast(measured, ahead, self.tuning), scored)

    def _retune(self, time: float) -> None:
        """Do the next of the five parts of retuning, if it is due. They are spread out to keep every tick short."""
        attitude, thrust, guard = self._sensing.attitude, self._sensing.thrust, self.guard
        self._retune_at = max(self._retune_at, time - 5 * _RETUNE_STEP)
        while self._retune_at <= time:
            self._retune_at, self._stage = self._retune_at + _RETUNE_STEP, (self._stage + 1) % 5
            match self._stage:
                case 0:
                    attitude.score()
                case 1:
                    attitude.refresh()
                case 2:
                    thrust.score()
                case 3:
                    thrust.refresh(longest=attitude.lag.total)  # The attitude waits for the same link and motors.
                case _:
                    self.tuning = tune(
                        self._config,
                        attitude.lag,
                        thrust.lag,
                        self._period,
                        guard.back_off,
                        guard.smoothing,
                        self.drift.wander,
                    )
