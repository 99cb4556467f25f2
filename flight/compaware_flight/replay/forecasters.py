"""Causal forecasts of a label several labels ahead: two simple filters to beat, and the learner's own.

Each takes the `n` steps of a replay in order. Row i of its result is made at the start of label i, from earlier labels
only, and is meant for label i + lead − 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compaware_flight.learning.forecast import Scored
from compaware_flight.state import Array

_FACTORS = np.array([1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05, 0.02])[:, None]
_FORGETTING = 0.998
_ORDER = 6
_OUTLIER = 5.0  # standard deviations


@dataclass(frozen=True)
class Steps:
    """The labels of a replay, and what was known at the start of each. Forces are for each kg, in m/s².

    Attributes:
        label: `n × 3`.
        last: `n × 3`, the label before each.
        mean: `n × 3`, the GP's forecast.
        scale: `n × 3`, the running RMS of the change from label to label.
        history: `n × signals × 3`, the GP's linear inputs.
        stretch: `n`, the same number for labels that follow one another without a gap.
    """

    label: Array
    last: Array
    mean: Array
    scale: Array
    history: Array
    stretch: np.ndarray

    @classmethod
    def of(cls, scored: Sequence[Scored], mass: float) -> "Steps":
        """Return the steps of a learner's scored labels.

        Args:
            scored: `n`, in order of time.
            mass: Nominal mass in kg.
        """
        forces = np.array([[each.label.force, each.last, each.mean] for each in scored]).swapaxes(0, 1) / mass
        starts, ends = np.array([[each.label.start, each.label.end] for each in scored]).T
        queries = [each.query for each in scored if each.query is not None]
        scale, history = np.array([each.scale for each in queries]), np.array([each.history for each in queries])
        return cls(forces[0], forces[1], forces[2], scale, history, np.cumsum(starts != np.roll(ends, 1)))

    def pairs(self, lead: int) -> np.ndarray:
        """Return the steps whose forecast for `lead` labels ahead meets a label without a gap between.

        Args:
            lead: At least 1, which stands for a step's own label.

        Returns:
            Increasing indices. The forecast at step `i` is for the label at `i + lead − 1`.
        """
        return np.flatnonzero(self.stretch[: max(len(self.stretch) - lead + 1, 0)] == self.stretch[lead - 1 :])


def moving_average(steps: Steps, lead: int) -> Array:
    """Return, for each axis, the exponential moving average whose factor has so far done best at this lead.

    Args:
        steps: The replay.
        lead: How many labels ahead, from 1.
    """
    averages = np.empty((len(steps.last), len(_FACTORS), 3))
    average, losses, forecasts = steps.last[0], np.zeros((len(_FACTORS), 3)), np.empty_like(steps.last)
    for i, last in enumerate(steps.last):
        if i >= lead and steps.stretch[i - lead] == steps.stretch[i - 1]:
            losses = _FORGETTING * losses + (steps.label[i - 1] - averages[i - lead]) ** 2
        averages[i] = average = average + _FACTORS * (last - average)
        forecasts[i] = average[losses.argmin(axis=0), range(3)]
    return forecasts


def autoregression(steps: Steps, lead: int) -> Array:
    """Return the forecasts of a sixth-order autoregression with a mean, fitted by recursive least squares.

    Args:
        steps: The replay.
        lead: How many labels ahead, from 1.
    """
    count = np.arange(len(steps.last))
    first = np.searchsorted(steps.stretch, steps.stretch)
    earlier = [steps.last[np.maximum(count - lag, first)] for lag in range(1, _ORDER)]
    mean = np.cumsum(steps.last, axis=0) / (count + 1)[:, None]
    inputs = (np.stack([*earlier, mean], axis=1) - steps.last[:, None]) / steps.scale[:, None]
    return regression(steps, lead, steps.last, inputs, np.full((_ORDER, 3), 0.3), _FORGETTING)


def look_ahead(steps: Steps, lead: int, deviations: Array, average: Array) -> Array:
    """Return the forecasts of the linear part of the learner's GP, solved exactly in weight space for this lead.

    Args:
        steps: The replay.
        lead: In labels.
        deviations: `signals × 3`, the prior standard deviations of the weights.
        average: `n × 3`, the moving average for this lead. The prior mean is halfway from it to the next forecast.
    """
    inputs = np.concatenate([steps.history, ((steps.mean - average) / steps.scale)[:, None]], axis=1)
    deviations = np.vstack([deviations.reshape(-1, 3), np.full(3, 0.3)])
    return regression(steps, lead, (average + steps.mean) / 2, inputs, deviations)


def regression(
    steps: Steps, lead: int, prior: Array, inputs: Array, deviations: Array, forgetting: float = 1.0
) -> Array:
    """Return the forecasts of a Bayesian linear regression for each axis, updated by the Kalman filter's recursion.

    Args:
        steps: The replay.
        lead: In labels.
        prior: `n × 3`, the forecasts at zero weights, in m/s².
        inputs: `n × k × 3`. Weights times inputs is in units of the steps' scale.
        deviations: `k × 3`, the prior standard deviations of the weights.
        forgetting: What a label's weight is multiplied by at each later one.
    """
    inputs = inputs.swapaxes(1, 2)
    weights, covariance = np.zeros_like(inputs[0]), deviations.T[:, None] ** 2 * np.eye(len(deviations))
    ceiling = np.trace(covariance, axis1=1, axis2=2)
    outputs, mean_square, seen = np.empty_like(prior), np.full(3, 0.5 * lead), 3
    for i, now in enumerate(inputs):
        if i >= lead and steps.stretch[then := i - lead] == steps.stretch[i - 1]:
            target = (steps.label[i - 1] - prior[then]) / steps.scale[then]
            direction = (covariance @ inputs[then, :, :, None])[..., 0]
            # The errors of successive forecasts overlap, so `lead` of them are worth about one.
            variance = lead * mean_square + (direction * inputs[then]).sum(axis=1)
            limit = _OUTLIER * np.sqrt(variance)
            error = (target - (weights * inputs[then]).sum(axis=1)).clip(-limit, limit)
            weights = weights + direction * (error / variance)[:, None]
            covariance = covariance - direction[:, :, None] * direction[:, None] / variance[:, None, None]
            # Forgetting stops at the prior, or the covariance would grow without bound while the inputs are still.
            covariance /= np.where(np.trace(covariance, axis1=1, axis2=2) < ceiling, forgetting, 1)[:, None, None]
            seen = min(seen + 1, 200)
            mean_square = np.maximum(
                mean_square + (lead * mean_square * error**2 / variance - mean_square) / seen, 1e-4
            )
        outputs[i] = (weights * now).sum(axis=1)
    return prior + steps.scale * outputs
