"""The model's error at one state, for every input: the observers' measurement, plus the change that the GP predicts."""

from typing import NamedTuple

import numpy as np
import torch

from compaware_control.arrays import Array
from compaware_control.online.learner import GAIN_ERROR, ErrorLearner
from compaware_control.online.observer import OBSERVERS, Observers
from compaware_control.online.saving import Saved


class ErrorForecast(NamedTuple):
    """The error as an affine function of w = [1; u], and how unsure that is.

    Attributes:
        mean: `n × (1 + m)`, by each entry's best observer.
        rivals: `observers × n`, what each observer would add to that.
        covariance: `n × p × p`, of the GP's p values, times β².
        anchors: `n × p`, the anchor of each entry's best observer, as a mix of those values.
    """

    mean: Array
    rivals: Array
    covariance: Array
    anchors: Array

    def hedge(self, weights: Array) -> Array:
        """Return the `n` values of β σ, for the change in the error from the anchor to this state and w."""
        change = self.anchors.copy()
        change[:, : len(weights)] -= weights
        return np.sqrt(np.abs(change[:, None] @ self.covariance @ change[..., None])).ravel()


class ErrorForecaster(Saved):
    """Asks the GP for p values together: f and the columns of g at the state, and the error at each anchor.

    Args:
        state_dim: n.
        input_dim: m.
        every: For how many calls one answer serves. Meanwhile the anchors move among its values.
        agnostic: Take an unfinished solve for a finished one: act on its mean, with the exact σ.
    """

    SAVED = ("_means", "_covariance", "_age")

    def __init__(self, state_dim: int, input_dim: int, every: int, agnostic: bool) -> None:
        self._every, self._agnostic, self._entries, width = every, agnostic, np.arange(state_dim), 1 + input_dim
        self._points = np.zeros((width + OBSERVERS, 2 * state_dim + width))  # the GP's rows [x, w, y]
        self._points[:width, state_dim : state_dim + width] = np.eye(width)
        self._means, self._covariance = (np.zeros((state_dim, *[len(self._points)] * axes)) for axes in (1, 2))
        self._age = every

    @property
    def was_busy(self) -> bool:
        """Whether the last call asked the GP, although others need not."""
        return self._age == 1 < self._every

    def __call__(
        self, state: Array, model: Array, observers: Observers, learner: ErrorLearner, actions: int
    ) -> ErrorForecast:
        """Return the forecast at a state where the nominal [f g] is `model`, from so many of the GP's actions."""
        if self._age >= self._every:
            self._ask(state, model, observers.anchors, learner, actions)
            observers.restart_mix()
        self._age += 1
        mean, offsets = self._means[:, : model.shape[1]].copy(), observers.errors - observers.mix @ self._means.T
        chosen = offsets[observers.best, self._entries]
        mean[:, 0] += chosen
        return ErrorForecast(mean, offsets - chosen, self._covariance, observers.mix[observers.best])

    def interrupt(self) -> None:
        """Ask the GP at the next call."""
        self._age = self._every

    def _ask(self, state: Array, model: Array, anchors: Array, learner: ErrorLearner, actions: int) -> None:
        (n, width), stream, points, self._age = model.shape, learner.stream, self._points, 0
        points[:width, :n], points[width:, : n + width] = state, anchors
        self._means[:], self._covariance[:] = 0.0, 0.0
        if stream is None:  # all that is known is that each entry of g may be wrong, by as much as a fit first assumes
            inputs = points[:, n + 1 : n + width]
            self._covariance[:] = (inputs * np.square(2 * GAIN_ERROR * model[:, None, 1:])) @ inputs.T
            return
        means, covariance = stream.joint(torch.from_numpy(points), actions)
        if self._agnostic:
            covariance = stream.joint(torch.from_numpy(points))[1]
        mean, spread = means.numpy(), np.square(learner.beta)[:, None, None] * covariance.numpy()
        if actions < len(stream) and not self._agnostic:
            # An unfinished mean can give g the wrong sign, which no margin makes up for. It only widens the margin.
            mean, spread = 0 * mean, spread + mean[:, :, None] * mean[:, None]
        self._means[learner.outputs], self._covariance[learner.outputs] = mean, spread
