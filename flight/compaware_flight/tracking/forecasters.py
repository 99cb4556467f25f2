"""The disturbance that a command will meet: the one measured now, and a GP's forecast of its change until then.

No forecast of the present beats an accelerometer. But a command acts one lag late, and only a model knows what the
disturbance will be by then. The GP learns its rate of change ḋ along the motion (see `ChangePrior`), so that

    d(t + L) ≈ measured d + (L + filter's age) × ḋ,        σ = (L + filter's age) × σ of ḋ

The GP is read on the reference, which keeps it out of the feedback loop. Only while the vehicle is away from its
reference, or held back by a safety filter, is it read on the measured motion.
"""

import math

import numpy as np

from compaware_flight.geometry import ZERO, combine
from compaware_flight.learning.forecast import Forecast, Scored
from compaware_flight.learning.labels import Label, is_complete
from compaware_flight.learning.learner import Learner
from compaware_flight.learning.online import OnlineLearner
from compaware_flight.learning.response import predict_row
from compaware_flight.state import HOVER, Array, Vector
from compaware_flight.tracking.estimation import Estimate
from compaware_flight.tracking.forecasting import Expectation, Forecaster
from compaware_flight.tracking.observer import Measurement
from compaware_flight.tracking.trajectory import Target
from compaware_flight.tracking.tuning import Tuning

_LARGEST_RATE = 6.0  # m/s³; a faster change is an event, such as a dropped load, and not a feature of the place
_UNKNOWN_RATE = _LARGEST_RATE / 2  # the σ of ḋ without a belief, so that two σ hold every label
_CALM_CORRECTIONS = 0.02  # m/s²; when the estimator's are n times this, an example is the mean of about the last n
_ERROR_MEMORY = 50  # labels, which give the RMS error to a tenth
_FIRST_ERROR, _LEAST_ERROR = 0.2, 2e-3  # m/s²; that of gusty air, and a floor that keeps β finite on exact data
_NEAR_REFERENCE = 0.25  # m, a third of the field's lengthscale in `ChangePrior`
_HELD_TIME = 0.5  # s for which the vehicle counts as held back after a filter has acted: a couple of lags


class LevelForecaster(Forecaster):
    """The paper's forecast, for the `explicit` and `socp` laws: a GP on the disturbance itself, as in a replay."""

    learner: OnlineLearner

    def update(self, estimate: Estimate, now: Target, ahead: Target, filtered_at: float) -> Expectation:
        """Label the state, and forecast the next label."""
        if not estimate.elapsed:
            self.learner.interrupt()
        scored = self.learner.observe(estimate.state, estimate.thrust)
        return Expectation(estimate.measured, self.learner.forecast(), scored)


class DisturbanceForecaster(Forecaster):
    """Cuts measurements into labels for the GP, forecasts with it, and scores each forecast when its time comes.

    Args:
        learner: With a `ChangePrior`, or with none, and then the disturbance is expected to stay as it is.
        mass: Nominal mass in kg.
    """

    learner: Learner

    def __init__(self, learner: Learner, mass: float) -> None:
        super().__init__(learner)
        self._mass, self._period = mass, 1 / learner.config.rate
        self._mean_square: Vector = (_FIRST_ERROR**2,) * 3
        self._weight = 2.0  # how many labels the mean square stands for
        self._noise = self._rms_error()
        self._restart(math.inf)

    def update(self, estimate: Estimate, now: Target, ahead: Target, filtered_at: float) -> Expectation:
        """Add the measurement to its label, and forecast for when a command sent now acts."""
        state, measured, tuning = estimate.state, estimate.measured, estimate.tuning
        assert measured is not None, "the estimator measures for every forecast of a change"
        is_held = state.time < filtered_at + _HELD_TIME
        if is_held or math.dist(state.position.tolist(), now.position.tolist()) > _NEAR_REFERENCE:
            acceleration = measured.thrust + measured.filtered - HOVER
            now = Target(state.position, state.velocity, acceleration)
            ahead = Target(state.position + tuning.preview * state.velocity, state.velocity, acceleration)
        if not estimate.elapsed:
            self._restart(state.time)
        scored = self._label(estimate, measured, now) if estimate.elapsed else None
        self.rate, forecast = self._forecast(state.time, measured, ahead, tuning)
        self._forecasts += ((state.time, forecast),)
        known = measured.thrust, measured.raw, measured.filtered, measured.lasting, measured.age
        return Expectation(Measurement(*known, np.array(self.rate)), forecast, scored)

    def _restart(self, time: float) -> None:
        self._labels: tuple[tuple[Label, list[float]], ...] = ()  # the last three, each with its mean motion
        self._forecasts: tuple[tuple[float, Forecast], ...] = ()
        self._smooth: list[float] = []
        self._start, self._sums = time, [0.0] * 18  # the integrals of the disturbance, the thrust and the motion

    def _label(self, estimate: Estimate, measured: Measurement, motion: Target) -> Scored | None:
        """Return the label that a measurement completes, with the forecast that was made one lag before it."""
        time, elapsed = estimate.state.time, estimate.elapsed
        values = measured.raw.tolist() + measured.thrust.tolist() + _columns(motion)
        self._sums = [total + elapsed * value for total, value in zip(self._sums, values, strict=True)]
        if not is_complete(length := time - self._start, elapsed, self._period):
            return None
        means = [total / length for total in self._sums]
        force, thrust = combine((self._mass, means[:3])), combine((self._mass, means[3:6]))
        label = Label(self._start, time, np.array(force), np.array(thrust))
        self._labels = (*self._labels[-2:], (label, means[6:]))
        self._start, self._sums = time, [0.0] * 18
        scored = self._score(label, estimate.tuning)
        if self.learner.has_gp and len(self._labels) == 3:
            self._learn(estimate.tuning)
        return scored

    def _forecast(self, time: float, measured: Measurement, motion: Target, tuning: Tuning) -> tuple[Vector, Forecast]:
        rate, rate_std, believed = self._rate(time, motion)
        age, lead, filtered = measured.age.tolist(), tuning.lead.tolist(), measured.filtered.tolist()
        mean, std = [], []
        for axis in range(3):
            horizon = age[axis] + lead[axis]
            mean.append(self._mass * (filtered[axis] + horizon * rate[axis]))
            std.append(self._mass * horizon * rate_std[axis])
        beta = self.learner.beta
        return rate, Forecast(np.array(mean), np.array(std), self._noise, beta, "belief" if believed else "nominal")

    def _rate(self, time: float, motion: Target) -> tuple[Vector, Vector, bool]:
        """Return the mean and σ of ḋ in m/s³, and whether they come from a fresh belief."""
        learner = self.learner
        if not learner.has_gp:
            return ZERO, ZERO, False
        clock, (update, stale) = learner.clock(time), learner.newest(time)
        if update is None:
            return ZERO, (_UNKNOWN_RATE,) * 3, False
        mean, std = predict_row(update, [clock, *_columns(motion)], learner.config.sigma)
        mean = _clipped(mean)
        if stale:
            given_up = [abs(rate) + _UNKNOWN_RATE for rate in mean]
            return combine((1 - stale, mean)), combine((1, std), (stale, given_up)), False
        return mean, std, True

    def _learn(self, tuning: Tuning) -> None:
        """The slope across three labels has a quarter of the noise power of the step between two."""
        (before, _), (middle, motion), (after, _) = self._labels
        span = (after.start + after.end - before.start - before.end) / 2
        rate = _clipped(combine((1 / (self._mass * span), (after.force - before.force).tolist())))
        # The slope of a noisy estimate is far noisier than its own mean, and a GP that takes that noise for white
        # learns slowly. The kernel is nearly linear in the motion, so both sides can be smoothed alike.
        newest, share = [*rate, *motion], _CALM_CORRECTIONS / max(tuning.corrections, _CALM_CORRECTIONS)
        self._smooth = [
            new + (1 - share) * (old - new) for old, new in zip(self._smooth or newest, newest, strict=True)
        ]
        row = np.array([self.learner.clock((middle.start + middle.end) / 2), *self._smooth[3:]])
        attitude, thrust = ((lag.total, lag.delay, lag.spread) for lag in (tuning.attitude, tuning.thrust))
        self.learner.learn(after.end, row, np.array(self._smooth[:3]), (attitude, thrust))

    def _score(self, label: Label, tuning: Tuning) -> Scored | None:
        made_by = min(label.start, (label.start + label.end) / 2 - tuning.lead.item(0)) + 1e-9
        in_time = sum(time <= made_by for time, _ in self._forecasts)
        self._forecasts = self._forecasts[max(in_time - 1, 0) :]
        if len(self._labels) < 2 or not in_time:
            return None
        forecast = self._forecasts[0][1]
        errors, label_std = (label.force - forecast.mean).tolist(), forecast.label_std
        self.learner.calibrate(errors, label_std.tolist())
        self._weight = min(self._weight + 1, _ERROR_MEMORY)
        squares = [(error / self._mass) ** 2 for error in errors]
        self._mean_square = combine((1 - 1 / self._weight, self._mean_square), (1 / self._weight, squares))
        self._noise = self._rms_error()
        return Scored(label, forecast.mean, label_std, forecast.beta, self._labels[-2][0].force)

    def _rms_error(self) -> Array:
        return np.array([self._mass * math.sqrt(square + _LEAST_ERROR**2) for square in self._mean_square])


def _columns(motion: Target) -> list[float]:
    return motion.position.tolist() + motion.velocity.tolist() + motion.acceleration.tolist() + motion.jerk.tolist()


def _clipped(rates: Vector) -> Vector:
    return [min(max(rate, -_LARGEST_RATE), _LARGEST_RATE) for rate in rates]
