"""Forecasting the disturbance itself, label by label, for replays and for the `explicit` and `socp` laws."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from gpytorch.kernels import Kernel

from compaware_flight.learning.checkpoint import with_stored_inputs
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.features import Features, Query
from compaware_flight.learning.forecast import PRIOR_STD, Forecast, Scored, in_newtons
from compaware_flight.learning.jolts import JoltFilter
from compaware_flight.learning.kernel_prior import KernelPrior
from compaware_flight.learning.labels import Label, Labeller
from compaware_flight.learning.learner import Learner
from compaware_flight.learning.prior import Prior
from compaware_flight.learning.response import Response
from compaware_flight.state import Array, State
from gpytorch_compaware import ControlAffineKernel

_OUTLIER = 5.0
"""Targets are clipped at this many of their usual size, so that one glitch does not rewrite the model."""
_LEAST_BETA = 2.0
"""What counts as a jolt must not shrink with a narrow interval that the config asks for."""


@dataclass(frozen=True)
class _Question:
    """What was asked and forecast at the start of a label's interval, and the label that ended there."""

    query: Query
    forecast: Forecast
    last: Array

    def scored(self, label: Label) -> Scored:
        return Scored(label, self.forecast.mean, self.forecast.label_std, self.forecast.beta, self.last, self.query)


class OnlineLearner(Learner):
    """Turns states into labels for the learner, and the learner's newest belief into forecasts.

    Args:
        config: The learner's settings.
        mass: Nominal mass in kg.
        lockstep: Whether the flight's clock stands still while the learner works, as in a replay.
        checkpoint_path: Where the learner keeps its checkpoint.
        kernel: Any GPyTorch kernel on the rows of `features`, in place of the default.
        filter_jolts: Whether to keep jolts out of the history and the volatility. That forecasts better, but a
            control law must answer a lasting step, such as a dropped load, at once and with a wide σ.

    Attributes:
        features: Makes the rows.

    Raises:
        InputError: If the kernel, the device or the checkpoint to start from cannot be used.
    """

    _BETWEEN_FLIGHTS = 60.0  # s; more, since the disturbance itself does not last from one flight to the next

    def __init__(
        self,
        config: LearnerConfig,
        mass: float,
        lockstep: bool,
        checkpoint_path: Path | None = None,
        kernel: Kernel | None = None,
        filter_jolts: bool = False,
    ) -> None:
        config = with_stored_inputs(config)
        super().__init__(config, _prior(config, kernel), mass, lockstep, checkpoint_path)
        self._mass = mass
        self._labeller, self.features = Labeller(mass, config.rate), Features(config)
        self._jolts = JoltFilter(self._labeller) if filter_jolts and self.features.relative else None
        self._question: _Question | None = None
        self._forecast = Forecast(np.zeros(3), np.full(3, PRIOR_STD * mass), np.zeros(3), self.beta, "nominal")
        self._forecast_time = -np.inf

    def observe(
        self, state: State, thrust: float, command: float | None = None, mean_specific_force: Array | None = None
    ) -> Scored | None:
        """Take the newest airborne state, and return the label that it completes with the forecast made for it.

        The first label after a gap has no forecast and is not returned.

        Args:
            state: The measured state.
            thrust: The thrust commanded since the previous state, along body z, in N.
            command: The thrust commanded from this state on, in N. A log knows it; a flight has yet to choose it.
            mean_specific_force: `3`, the accelerometer's mean since the previous state, body frame, in m/s².
        """
        label = self._labeller.observe(state, thrust, mean_specific_force)
        if label is None:
            return None
        question = self._question if self._labeller.count > 1 else None
        if question is not None:
            self._learn(label, question, command)
        query = self._query(state, command)
        self._predict(query, state.time)
        self._question = _Question(query, self._forecast, label.force)
        return None if question is None else question.scored(label)

    def interrupt(self) -> None:
        """Make the next state start afresh, as after a gap. What has been learned is kept."""
        self._labeller.interrupt()

    def forecast(self) -> Forecast:
        """Return the forecast at the newest state. Just after a gap, it is the last one from before the gap."""
        state = self._labeller.state
        if state is not None and self._labeller.count and state.time > self._forecast_time:
            self._predict(self._query(state), state.time)
        return self._forecast

    def _predict(self, query: Query, now: float) -> None:
        (update, stale), mass, beta = self.newest(now), self._mass, self.beta
        if update is None:
            forecast = Forecast(mass * query.baseline, mass * query.scale, np.zeros(3), beta, "nominal")
        else:
            response = Response.of(update, query.row, self.config.sigma)
            forecast = in_newtons(response, query, self._labeller.thrust, mass, beta)
        self._forecast = forecast.faded(stale, mass) if stale else forecast
        self._forecast_time = now

    def _query(self, state: State, command: float | None = None) -> Query:
        return self.features.query(self._labeller, self.calibration.volatility, self.clock(state.time), command)

    def _learn(self, label: Label, question: _Question, command: float | None) -> None:
        """Calibrate on a label, and hand it to the learner unless its row is disturbed by a jolt."""
        forecast, query, disturbance = question.forecast, question.query, label.force / self._mass
        self.calibrate((label.force - forecast.mean).tolist(), forecast.label_std.tolist())
        change = disturbance - query.last
        if self._jolts is not None:
            change = self._jolts.clipped(change, self.calibration.volatility)
        self.calibration = self.calibration.with_change(change)
        half_width = np.maximum(forecast.beta, _LEAST_BETA) * forecast.label_std
        if self._jolts is not None and self._jolts.judge(label, forecast.mean, half_width, command):
            return
        row, target = query.row, (disturbance - query.baseline) / query.scale
        if self.config.thrust_gain:
            row = np.append(row, query.thrust_input(label.thrust / self._mass))
        self.learn(label.end, row, target.clip(-_OUTLIER, _OUTLIER))


def _prior(config: LearnerConfig, kernel: Kernel | None) -> KernelPrior:
    """Return the default prior, or one with a user's kernel in place of the part that does not depend on the thrust."""
    default = Prior(config)
    if kernel is None:
        return default
    if isinstance(affine := default.kernel, ControlAffineKernel) and isinstance(kernel, Kernel):
        kernel = ControlAffineKernel(kernel, list(affine.input_kernels), affine.state_dim)
    return KernelPrior(kernel, default.width, noise=float(default.noise.detach().mean().sqrt()))
