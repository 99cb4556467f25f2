"""An error bound that is checked against each measurement, and widened at once when it falls short.

A barrier that is enforced with a margin b against an error ε moves, in one period T, as

    ψ ← (1 − γ) ψ + T (ε − b),        γ = rate · T.

So ψ stays negative as long as the moving average of b, with the weight γ, is above that of ε. That margin is the
*floor*, and it is set from the measured average. An error that lasts counts in full, and the noise of a differenced
measurement, which cancels from one period to the next, counts only as much as it can move the barrier.
"""

import numpy as np

from compaware_control.arrays import Array
from compaware_control.online.saving import Saved

_DEVIATIONS = (
    4.0  # the floor is at least so many times the recent RMS of the averaged error: 1 in 30,000 of a Gaussian,
)
_HEADROOM = 1.5  # at least so many times its recent peak, which a next peak of the same kind then stays below,
_RESERVE = 0.05  # and at least this share of the model's whole error, for a change that has no precedent
_MEMORY = 50.0  # "recent", in time constants of the barrier: some cycles of a motion that it can follow


class CheckedBound(Saved):
    """The floors of `size` errors, for a barrier whose γ is `decay`.

    Attributes:
        floor: `size`.
        error: `size`, the moving average of the errors.
        allowed: `size`, that of the floors with which they were met.
    """

    SAVED = ("floor", "error", "allowed", "_square", "_peak", "_count")

    def __init__(self, size: int, decay: float) -> None:
        self._decay, self._fading, self._count = decay, decay / _MEMORY, 0
        self.floor, self.error, self.allowed, self._square, self._peak = np.zeros((5, size))

    def score(self, errors: Array, sizes: Array) -> None:
        """Take the errors of a forecast, and the sizes of the model's own errors, which belong to the first entries."""
        self._count += 1
        self.error += self._decay * (errors - self.error)
        self.allowed += self._decay * (self.floor - self.allowed)
        self._square += max(self._fading, 1 / self._count) * (self.error * self.error - self._square)
        self._peak = peak = np.maximum(_HEADROOM * np.abs(self.error), (1 - self._fading) * self._peak)
        np.maximum(peak[: len(sizes)], _RESERVE * sizes, out=peak[: len(sizes)])
        self.floor = np.maximum(peak, _DEVIATIONS * np.sqrt(self._square))

    def raise_to(self, entries: list[int], floors: Array) -> None:
        """Start some entries with floors that are known from elsewhere. They fade like any other."""
        self._peak[entries] = self.floor[entries] = floors

    def interrupt(self) -> None:
        """Start the averages again, from a state at which no error has yet moved the barriers. The floor stays."""
        self.error, self.allowed = np.zeros((2, len(self.floor)))
