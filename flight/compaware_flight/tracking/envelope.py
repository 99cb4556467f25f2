"""The forces that the vehicle may be asked for."""

import math
from dataclasses import dataclass

import numpy as np

from compaware_flight.state import Array

_SIDES = 8


@dataclass(frozen=True)
class Envelope:
    """Thrust forces within a tilt and a range of magnitudes.

    Attributes:
        min_thrust: In N. Positive.
        max_thrust: In N.
        max_tilt: In rad.
    """

    min_thrust: float
    max_thrust: float
    max_tilt: float

    def clip(self, force: Array) -> Array:
        """Return an allowed force, `3` in N, that keeps the vertical part first and then the horizontal direction.

        Args:
            force: `3`, the thrust force asked for, in the world frame with z up, in N.

        Returns:
            A new array, equal to `force` if that is allowed.
        """
        x, y, z = force.tolist()
        z = min(max(z, self.min_thrust), self.max_thrust)
        room = min(z * math.tan(self.max_tilt), math.sqrt(self.max_thrust**2 - z**2))
        sideways = math.hypot(x, y)
        share = room / sideways if sideways > room else 1.0
        return np.array([share * x, share * y, z])

    def polytope(self) -> tuple[Array, Array]:
        """Return the eight-sided pyramid within the limits, as `matrix` and `bound` of matrix × force ≤ bound."""
        angles = np.arange(_SIDES) * math.tau / _SIDES
        slope = math.tan(self.max_tilt) * math.cos(math.pi / _SIDES)
        sides = np.column_stack([np.cos(angles), np.sin(angles), np.full(_SIDES, -slope)])
        top = max(self.max_thrust * math.cos(self.max_tilt), self.min_thrust)
        return np.vstack([sides, [[0, 0, 1], [0, 0, -1]]]), np.array([*[0.0] * _SIDES, top, -self.min_thrust])
