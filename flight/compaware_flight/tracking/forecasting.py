"""The forecast stage of a tick. Its implementations are in `forecasters`, which loads torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from compaware_flight.geometry import ZERO
from compaware_flight.rollback import Stateful
from compaware_flight.tracking.estimation import Estimate
from compaware_flight.tracking.observer import Measurement
from compaware_flight.tracking.trajectory import Target

if TYPE_CHECKING:
    from compaware_flight.learning.checkpoint import Lags
    from compaware_flight.learning.forecast import Forecast, Scored
    from compaware_flight.learning.learner import Learner


class Expectation(NamedTuple):
    """What is known of the disturbance at one tick. A part that nothing reads is `None`.

    Attributes:
        measured: The present forces, with the rate of change that the learner expects.
        forecast: The disturbance that this tick's command will meet.
        scored: The label that this tick completed.
    """

    measured: Measurement | None
    forecast: Forecast | None = None
    scored: Scored | None = None


class Forecaster(Stateful):
    """Feeds a learner, and forecasts from its newest belief. This base class forecasts nothing.

    Attributes:
        learner: The front end to the GP, for the caller to enter.
        rate: `3`, how fast the disturbance was last expected to change, in m/s³.
    """

    def __init__(self, learner: Learner | None = None) -> None:
        self.learner, self.rate = learner, ZERO

    @property
    def lags(self) -> Lags | None:
        """The vehicle's lags in the checkpoint that the learner starts from, if there are any."""
        return self.learner.start.lags if self.learner and self.learner.start else None

    def update(self, estimate: Estimate, now: Target, ahead: Target, filtered_at: float) -> Expectation:
        """Return what to expect at a new state.

        Args:
            estimate: The estimator's.
            now: The reference at the state's time.
            ahead: The reference one preview later.
            filtered_at: The flight time at which a safety filter last kept the vehicle from its reference, in s.
        """
        return Expectation(estimate.measured)
