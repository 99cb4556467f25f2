"""Disturbance observers of several speeds, of which each entry of ẋ uses the one that has lately predicted best.

An observer is a moving average of the measured error of the model, and of the point (x, [1; u]) at which it was
measured: its anchor. With μ the GP's mean, it predicts

    error(x, u) = average error + μ(x, u) − μ(anchor).

The fastest takes the last measurement as it is, which suits clean and frequent measurements. The last never moves
from zero, and so leaves all to the GP, which suits noisy ones.
"""

import numpy as np

from compaware_control.arrays import Array
from compaware_control.online.saving import Saved

OBSERVERS = 5  # the gains of the four that move are then about a factor of four apart at 500 Hz
_MEMORY = 0.02  # the weight of a new error in an observer's score: about 50 are needed to tell a tenth in variance


class Observers(Saved):
    """A bank of observers.

    Args:
        state_dim: n.
        input_dim: m.
        decay: The share by which the fastest barrier lets its value fall in one period. The slowest observer has half.

    Attributes:
        best: `n`, the index of the observer that each entry uses.
    """

    SAVED = ("_averages", "best", "_scores", "_count")

    def __init__(self, state_dim: int, input_dim: int, decay: float) -> None:
        self._gains = np.r_[np.geomspace(1, min(decay, 0.25) / 2, OBSERVERS - 1), 0][:, None]
        self._n, self._width, self._none = state_dim, 1 + input_dim, np.zeros(OBSERVERS)
        self._averages = np.zeros((OBSERVERS, 2 * (state_dim + self._width) + OBSERVERS))  # errors, anchors, mix
        self._scores, self._restart = np.zeros((OBSERVERS, state_dim)), np.eye(self._width + OBSERVERS)[self._width :]
        self.best, self._count = np.zeros(state_dim, np.int64), 0

    @property
    def errors(self) -> Array:
        """`observers × n`, the average errors."""
        return self._averages[:, : self._n]

    @property
    def anchors(self) -> Array:
        """`observers × (n + 1 + m)`."""
        return self._averages[:, self._n : 2 * self._n + self._width]

    @property
    def mix(self) -> Array:
        """Each anchor as a sum of the parts of w, and of the anchors at `restart_mix`, where the GP was asked."""
        return self._averages[:, 2 * self._n + self._width :]

    def restart_mix(self) -> None:
        """Make each anchor its own value."""
        self.mix[:] = self._restart

    def update(self, point: Array, error: Array, misses: Array) -> None:
        """Take the `n` error measured at a point, and the `observers × n` amounts by which it was mispredicted."""
        self._count += 1
        gains = self._gains
        if self._count * gains[-2, 0] < 1:  # a plain mean, until there are enough to forget some
            gains = np.maximum(gains, (gains > 0) / self._count)
        self._averages += gains * (np.concatenate([error, point, point[self._n :], self._none]) - self._averages)
        if self._count > 1:  # the first was predicted from no measurement, or from one before an interruption
            self._scores += _MEMORY * (misses * misses - self._scores)
            self.best = self._scores.argmin(0)

    def interrupt(self) -> None:
        """Start the averages again at the next measurement."""
        self._count = 0
