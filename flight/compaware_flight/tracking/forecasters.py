"""The disturbance that a command will meet: the one measured now, and a GP's forecast of its change until then.

No forecast of the present beats an accelerometer. But a command acts one lag late, and only a model knows what the
disturbance will be by then. The GP learns its rate of change ḋ along the motion (see `ChangePrior`), so that

    d(t + L) ≈ measured d + (L + filter's age) × α ḋ,        σ = (L + filter's age) × √(σ² of ḋ + ((1 − α) ḋ)²)

The share α falls from 1 when the belief is stale, or has lately been wrong (see `Skill`). What is held back counts as a
bias, so σ is the root of the mean square error. Whether acting on α ḋ helps is for the law to judge.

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
from compaware_flight.state import AT_REST, HOVER, Array, Vector
from compaware_flight.tracking.estimation import Estimate
from compaware_flight.tracking.forecasting import Expectation, Forecaster
from compaware_flight.tracking.lag import MEMORY
from compaware_flight.tracking.observer import Measurement
from compaware_flight.tracking.skill import Skill
from compaware_flight.tracking.trajectory import Target
from compaware_flight.tracking.tuning import Tuning

_UNKNOWN_RATE = 3.0  # m/s³, the σ of ḋ without a belief: that of the prior at 2 m/s and 3.5 m/s²
_OUTLIER = 6.0  # σ; a label further from its forecast is an event, such as a dropped load, and not a feature of a place
_CALM_CORRECTIONS = 0.02  # m/s²; when the estimator's are n times this, an example is the mean of about the last n
_ERROR_MEMORY = 50  # labels, which give the RMS error to a tenth
_FIRST_ERROR, _LEAST_ERROR = 0.2, 2e-3  # m/s²; that of gusty air, and a floor that keeps β finite on exact data
_NEAR_REFERENCE = 0.25  # m, a third of the field's lengthscale in `ChangePrior`
_HELD_TIME = 0.5  # s for which the vehicle counts as held back after a filter has acted: a couple of lags
_SUMS = 21  # the integrals over a label of the disturbance, the thrust, the forecast of ḋ and the motion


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
        self._noise, self._skill = self._rms_error(), Skill()
        self._label_std: Vector = (_UNKNOWN_RATE,) * 3  # of ḋ, at the last forecast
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
        coming, forecast = self._forecast(state.time, measured, ahead, tuning)
        self._forecasts += ((state.time, forecast),)
        known = measured.thrust, measured.raw, measured.filtered, measured.lasting, measured.age
        return Expectation(Measurement(*known, np.array(self.rate), np.array(coming)), forecast, scored)

    def _restart(self, time: float) -> None:
        self._labels: tuple[tuple[Label, list[float]], ...] = ()  # the last three, each with the GP's ḋ and the motion
        self._forecasts: tuple[tuple[float, Forecast], ...] = ()
        self._rates: tuple[tuple[float, Vector], ...] = ()  # the GP's ḋ, by the time that it is for, newest first
        self._smooth: list[float] = []
        self._start, self._sums = time, [0.0] * _SUMS

    def _label(self, estimate: Estimate, measured: Measurement, motion: Target) -> Scored | None:
        """Return the label that a measurement completes, with the forecast that was made one lag before it."""
        time, elapsed = estimate.state.time, estimate.elapsed
        if math.hypot(*motion.velocity.tolist()) < AT_REST:
            self.learner.pause(elapsed)
        values = *measured.raw.tolist(), *measured.thrust.tolist(), *self._rate_at(time), *self._columns(motion)
        self._sums = [total + elapsed * value for total, value in zip(self._sums, values, strict=True)]
        if not is_complete(length := time - self._start, elapsed, self._period):
            return None
        means = [total / length for total in self._sums]
        force, thrust = combine((self._mass, means[:3])), combine((self._mass, means[3:6]))
        label = Label(self._start, time, np.array(force), np.array(thrust))
        self._labels = (*self._labels[-2:], (label, means[6:]))
        self._start, self._sums = time, [0.0] * _SUMS
        scored = self._score(label, estimate.tuning)
        if self.learner.has_gp and len(self._labels) == 3:
            self._learn(estimate.tuning)
        return scored

    def _forecast(self, time: float, measured: Measurement, motion: Target, tuning: Tuning) -> tuple[Vector, Forecast]:
        """Set `rate`, and return ḋ one preview ahead along each axis, and the forecast of d."""
        mean, std, fresh = self._predict(time, motion)
        rates = self._rates[:-1] if self._rates and self._rates[-1][0] < time - MEMORY else self._rates
        self._rates = ((time + tuning.preview, mean), *rates)
        age, lead, filtered = measured.age.tolist(), tuning.lead.tolist(), measured.filtered.tolist()
        x, y, z = shares = [fresh * share for share in self._skill.shares]
        u, v, _ = self._rate_at(time - age[0] / 2)  # in the middle of the filter's delay
        self.rate = x * u, y * v, z * self._rate_at(time - age[2] / 2)[2]
        coming = x * mean[0], y * mean[1], z * self._rate_at(time + tuning.vertical_preview)[2]
        forces, stds = [], []
        for axis, share in enumerate(shares):
            forces.append(self._mass * (filtered[axis] + age[axis] * self.rate[axis] + lead[axis] * coming[axis]))
            stds.append(self._mass * (age[axis] + lead[axis]) * math.hypot(std[axis], (1 - share) * mean[axis]))
        beta = self.learner.beta
        return coming, Forecast(
            np.array(forces), np.array(stds), self._noise, beta, "belief" if fresh == 1 else "nominal"
        )

    def _predict(self, time: float, motion: Target) -> tuple[Vector, Vector, float]:
        """Return the GP's mean and σ of ḋ in m/s³, and how fresh its belief is, from 0 to 1."""
        learner = self.learner
        if not learner.has_gp:
            return ZERO, ZERO, 0.0
        clock, (update, stale) = learner.clock(time), learner.newest(time)
        if update is None:
            return ZERO, (_UNKNOWN_RATE,) * 3, 0.0
        mean, std = predict_row(update, [clock, *self._columns(motion)], learner.config.sigma)
        self._label_std = list(map(math.hypot, std, update.noise))
        return mean, [each + stale * _UNKNOWN_RATE for each in std], 1 - stale

    def _rate_at(self, time: float) -> Vector:
        """Return the GP's ḋ for a recent time, between the forecasts that were made for the times around it."""
        later, after = self._rates[0]
        for earlier, before in self._rates:
            if earlier <= time:
                share = (time - earlier) / (later - earlier) if later > time else 0.0
                return [old + share * (new - old) for old, new in zip(before, after, strict=True)]
            later, after = earlier, before
        return after

    def _learn(self, tuning: Tuning) -> None:
        """The slope across three labels has a quarter of the noise power of the step between two."""
        (before, _), (middle, means), (after, _) = self._labels
        span = (after.start + after.end - before.start - before.end) / 2
        slope = combine((1 / (self._mass * span), (after.force - before.force).tolist()))
        # The slope of a noisy estimate is far noisier than its own mean, and a GP that takes that noise for white
        # learns slowly. The kernel is nearly linear in the motion, so both sides can be smoothed alike.
        newest, share = [*slope, *means], _CALM_CORRECTIONS / max(tuning.corrections, _CALM_CORRECTIONS)
        self._smooth = [
            new + (1 - share) * (old - new) for old, new in zip(self._smooth or newest, newest, strict=True)
        ]
        slope, expected, motion = self._smooth[:3], self._smooth[3:6], self._smooth[6:]
        rate = [
            min(max(seen, mean - _OUTLIER * std), mean + _OUTLIER * std)
            for seen, mean, std in zip(slope, expected, self._label_std, strict=True)
        ]
        self._skill.score(expected, rate, span / 2)
        row = np.array([self.learner.clock((middle.start + middle.end) / 2), *motion])
        attitude, thrust = ((lag.total, lag.delay, lag.spread) for lag in (tuning.attitude, tuning.thrust))
        self.learner.learn(after.end, row, np.array(rate), (attitude, thrust))

    def _columns(self, motion: Target) -> list[float]:
        """Return a row of `ChangePrior`, but for its time."""
        (x, y, z), (a, b, c) = motion.position.tolist(), self.learner.config.origin
        return [x + a, y + b, z + c, *motion.velocity.tolist(), *motion.acceleration.tolist(), *motion.jerk.tolist()]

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
