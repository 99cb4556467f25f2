"""The running figures that turn the GP's unitless output into newtons and a bound.

β follows adaptive conformal prediction (Gibbs and Candès 2021), in `CalibratedBound`. The volatility is an
exponentially weighted RMS of the change from label to label.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compaware_control import CalibratedBound
from compaware_flight.state import Array

_MEMORY = 100  # labels, which give the volatility to 7 %
_LEAST_VOLATILITY = 2e-3
"""In m/s². A perfectly steady label must not make the next ripple look enormous."""


@dataclass(frozen=True)
class Calibration:
    """What the control loop learns for itself, at each label.

    Attributes:
        bound: β for each axis.
        mean_square: `3`, the running mean square of the change from the last label, in (m/s²)².
        weight: How many labels that mean stands for.
        clock: The `time` input of the newest example, in s.
    """

    bound: CalibratedBound
    mean_square: tuple[float, ...] = (0.01, 0.01, 0.01)
    weight: float = 0.3
    clock: float = 0.0

    @cached_property
    def volatility(self) -> Array:
        """`3`, in m/s². Half of it is shared by the axes, since one that has been quiet may not stay so."""
        return np.sqrt((np.array(self.mean_square) + sum(self.mean_square) / 3) / 2 + _LEAST_VOLATILITY**2)

    def with_change(self, change: Array) -> "Calibration":
        """Return the calibration after one more label, which differs from the last by `change`: `3`, in m/s²."""
        weight = self.weight * (1 - 1 / _MEMORY) + 1
        mean_square = self.mean_square + (change**2 - self.mean_square) / weight
        return Calibration(self.bound, tuple(mean_square.tolist()), weight, self.clock)
