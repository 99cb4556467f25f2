"""Inputs that were sent and have yet to act, and the state to which they lead: a Smith predictor."""

import math
from collections.abc import Callable

import numpy as np

from compaware_control.arrays import Array
from compaware_control.online.saving import Saved


class DelayLine(Saved):
    """The last inputs, for a delay of any number of `periods`, whole or not.

    Attributes:
        periods: As given.
    """

    SAVED = ("_sent", "_known")

    def __init__(self, first: Array, periods: float) -> None:
        count = math.ceil(round(periods, 6))  # 0.03 / 0.01 is three periods, whatever the rounding
        self.periods, self._overlap = periods, max(count - periods, 0.0)
        self._sent, self._known = np.tile(first, (count + 1, 1)), 0

    @property
    def last(self) -> Array:
        """`m`, the newest input, as a view that can be written to."""
        return self._sent[-1]

    @property
    def acting(self) -> Array:
        """`m`, the mean input on the robot in the period that starts when the newest is sent."""
        oldest = self._sent[0]
        return oldest + self._overlap * (self._sent[1] - oldest) if self._overlap else oldest

    @property
    def is_known(self) -> bool:
        """Whether all of `acting` was sent since the last interruption."""
        return self._known == len(self._sent)

    def send(self, inputs: Array) -> None:
        """Add the `m` input of this period."""
        self._sent = np.concatenate([self._sent[1:], inputs[None]])
        self._known = min(self._known + 1, len(self._sent))

    def interrupt(self) -> None:
        """Doubt the inputs on their way, which a reset may have dropped and a gap has used up."""
        self._known = 0

    def ahead(self, state: Array, model: Callable[[Array], Array], period: float) -> Array:
        """Return the state at which the next input will begin to act, given [f g] as a function of the state."""
        for index, inputs in enumerate(self._sent[1:]):
            slopes = model(state)
            state = state + period * (1 if index else 1 - self._overlap) * (slopes[:, 0] + slopes[:, 1:] @ inputs)
        return state
