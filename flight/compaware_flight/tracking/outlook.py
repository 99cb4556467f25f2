"""The disturbance that a command will meet: the one measured now, and a GP's forecast of its change until then.

No forecast of the present beats an accelerometer. But a command acts one lag late, and only a model knows what the
disturbance will be by then. The GP learns its rate of change ḋ along the motion (see `ChangePrior`), so that

    d(t + L) ≈ measured d + (L + filter's age) × ḋ,        σ = (L + filter's age) × σ of ḋ

The GP is read on the reference, which keeps it out of the feedback loop. Only while the vehicle is away from its
reference, or held back by a safety filter, is it read on the measured motion.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from compaware_control import CalibratedBound
from compaware_flight.geometry import ZERO, combine
from compaware_flight.learning.calibration import Calibration
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.forecast import Forecast, Scored
from compaware_flight.learning.labels import Label
from compaware_flight.learning.learner import Learner
from compaware_flight.learning.messages import Example
from compaware_flight.learning.response import predict_row
from compaware_flight.state import Vector
from compaware_flight.tracking.identification import Lag
from compaware_flight.tracking.sensing import Measurement
from compaware_flight.tracking.trajectory import Target
from compaware_flight.tracking.tuning import Tuning

_UNKNOWN_RATE = 3.0  # m/s³, the σ of ḋ without a belief
_LARGEST_RATE = 6.0  # m/s³; a faster change is an event, such as a dropped load, and not a feature of the place
_BETWEEN_FLIGHTS = 5.0  # s that a warm start adds to the `time` input
_CALM_WANDER = 0.02  # m/s²; at n times this wander of the estimate, an example is the mean of about the last n
_ERROR_MEMORY = 50  # labels
_LEAST_ERROR = 2e-3  # m/s²


class Outlook:
    """Cuts measurements into labels for the GP, forecasts with it, and scores each forecast when its time comes.

    Args:
        config: The learner's settings.
        mass: Nominal mass in kg.
        learner: The GP, with a `ChangePrior`. Without it the disturbance is expected to stay as it is.
    """

    def __init__(self, config: LearnerConfig, mass: float, learner: Learner | None) -> None:
        self._config, self._mass, self._learner = config, mass, learner
        self._bound, self._first_clock = CalibratedBound(config.coverage), 0.0
        if learner and learner.start:
            self._bound = replace(learner.start.calibration.bound, coverage=config.coverage)
            self._first_clock = learner.start.calibration.clock + _BETWEEN_FLIGHTS
        self._first_time = math.inf
        self._mean_square: Vector = (0.2**2,) * 3
        self._weight = 2.0
        self._calibrated()
        self._labels: deque[tuple[Label, list[float]]] = deque(maxlen=3)
        self._forecasts: deque[tuple[float, Forecast]] = deque()
        self.interrupt()

    def interrupt(self) -> None:
        """Drop the label under way, and take no difference across this moment."""
        self._labels.clear()
        self._forecasts.clear()
        self._start = self._time = math.inf
        self._smooth: list[float] = []
        self._sums = [0.0] * 18  # the integrals of the disturbance, the thrust and the motion

    def observe(self, time: float, measured: Measurement, motion: Target, tuning: Tuning) -> Scored | None:
        """Take a measurement, and return the label that it completes with the forecast made one lag before it.

        Args:
            time: In s, later than the last.
            measured: The forces at that time.
            motion: The vehicle's motion then.
            tuning: Gives the lag, and is kept in the checkpoint.
        """
        self._first_time = min(self._first_time, time)
        elapsed, self._time = time - self._time, time
        if elapsed < 0:
            self._start = time
            return None
        values = measured.raw.tolist() + measured.thrust.tolist() + _columns(motion)
        self._sums = [total + elapsed * value for total, value in zip(self._sums, values, strict=True)]
        length, period = time - self._start, 1 / self._config.rate
        if length < period - min(elapsed / 2, period / 4):
            return None
        means = [total / length for total in self._sums]
        force, thrust = combine((self._mass, means[:3])), combine((self._mass, means[3:6]))
        label = Label(self._start, time, np.array(force), np.array(thrust))
        self._labels.append((label, means[6:]))
        self._start, self._sums = time, [0.0] * 18
        scored = self._score(label, tuning)
        if self._learner and len(self._labels) == 3:
            self._learner.host.submit(self._example(tuning))
        return scored

    def forecast(self, measured: Measurement, motion: Target, tuning: Tuning) -> tuple[Measurement, Forecast]:
        """Return the last measurement with its rate of change, and the forecast for when a command sent now acts.

        Args:
            measured: The measurement last given to `observe`.
            motion: The motion expected `tuning.preview` after it.
            tuning: Gives the lag.
        """
        rate, rate_std, believed = self._rate(motion)
        age, lead, filtered = measured.age.tolist(), tuning.lead.tolist(), measured.filtered.tolist()
        mean, std = [], []
        for axis in range(3):
            horizon = age[axis] + lead[axis]
            mean.append(self._mass * (filtered[axis] + horizon * rate[axis]))
            std.append(self._mass * horizon * rate_std[axis])
        forecast = Forecast(np.array(mean), np.array(std), self._noise, self._beta, "belief" if believed else "nominal")
        self._forecasts.append((self._time, forecast))
        return replace(measured, rate=np.array(rate)), forecast

    def _rate(self, motion: Target) -> tuple[Vector, Vector, bool]:
        """Return the mean and σ of ḋ in m/s³, and whether they come from a fresh belief."""
        learner = self._learner
        update = learner.host.newest(self._time) if learner else None
        if learner is None or update is None:
            return ZERO, (_UNKNOWN_RATE,) * 3 if learner else ZERO, False
        mean, std = predict_row(update, [self._clock(self._time), *_columns(motion)], self._config.sigma)
        mean = _clipped(mean)
        if stale := learner.staleness(self._time - update.time):
            given_up = [abs(rate) + _UNKNOWN_RATE for rate in mean]
            return combine((1 - stale, mean)), combine((1, std), (stale, given_up)), False
        return mean, std, True

    def _example(self, tuning: Tuning) -> Example:
        """The slope across three labels has a quarter of the noise power of the step between two."""
        (before, _), (middle, motion), (after, _) = self._labels
        span = (after.start + after.end - before.start - before.end) / 2
        rate = _clipped(combine((1 / (self._mass * span), (after.force - before.force).tolist())))
        clock = self._clock((middle.start + middle.end) / 2)
        lags = _numbers(tuning.attitude), _numbers(tuning.thrust)
        # The slope of a noisy estimate is far noisier than its own mean, and a GP that takes that noise for white
        # learns slowly. The kernel is nearly linear in the motion, so both sides can be smoothed alike.
        newest, share = [*rate, *motion], _CALM_WANDER / max(tuning.wander, _CALM_WANDER)
        self._smooth = [
            new + (1 - share) * (old - new) for old, new in zip(self._smooth or newest, newest, strict=True)
        ]
        row, calibration = np.array([clock, *self._smooth[3:]]), Calibration(self._bound, clock=clock)
        return Example(after.end, row, np.array(self._smooth[:3]), calibration, lags)

    def _score(self, label: Label, tuning: Tuning) -> Scored | None:
        made_by = min(label.start, (label.start + label.end) / 2 - tuning.lead.item(0)) + 1e-9
        forecasts = self._forecasts
        while len(forecasts) > 1 and forecasts[1][0] <= made_by:
            forecasts.popleft()
        if len(self._labels) < 2 or not forecasts or forecasts[0][0] > made_by:
            return None
        forecast = forecasts[0][1]
        errors, label_std = (label.force - forecast.mean).tolist(), forecast.label_std
        self._bound = self._bound.updated(errors, label_std.tolist())
        self._weight = min(self._weight + 1, _ERROR_MEMORY)
        squares = [(error / self._mass) ** 2 for error in errors]
        self._mean_square = combine((1 - 1 / self._weight, self._mean_square), (1 / self._weight, squares))
        self._calibrated()
        return Scored(label, forecast.mean, label_std, forecast.beta, self._labels[-2][0].force)

    def _calibrated(self) -> None:
        self._noise = np.array([self._mass * math.sqrt(square + _LEAST_ERROR**2) for square in self._mean_square])
        self._beta = np.empty(3)
        self._beta[:] = self._config.beta or self._bound.value

    def _clock(self, time: float) -> float:
        return self._first_clock + (time - self._first_time)


def _numbers(lag: Lag) -> tuple[float, float, float]:
    return lag.total, lag.delay, lag.spread


def _columns(motion: Target) -> list[float]:
    return motion.position.tolist() + motion.velocity.tolist() + motion.acceleration.tolist() + motion.jerk.tolist()


def _clipped(rates: Vector) -> Vector:
    return [min(max(rate, -_LARGEST_RATE), _LARGEST_RATE) for rate in rates]
