"""The forces that the vehicle may be asked for."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from compaware_flight.state import Array

_SIDES = 8
_DIRECTIONS = [(math.cos(side * math.tau / _SIDES), math.sin(side * math.tau / _SIDES)) for side in range(_SIDES)]


class Pyramid(NamedTuple):
    """An upturned pyramid of forces with eight sides, cut off at both ends.

    Attributes:
        slope: The horizontal distance of each side from the axis, over the height.
        bottom: The least vertical force, in N.
        top: The greatest, in N.
    """

    slope: float
    bottom: float
    top: float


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

    @property
    def pyramid(self) -> Pyramid:
        """The pyramid that lies within the limits, for a solver that needs flat faces."""
        top = max(self.max_thrust * math.cos(self.max_tilt), self.min_thrust)
        return Pyramid(math.tan(self.max_tilt) * math.cos(math.pi / _SIDES), self.min_thrust, top)

    def polytope(self) -> tuple[Array, Array]:
        """Return `pyramid` as the `10 × 3` matrix and `10` bounds of matrix × force ≤ bound: sides, top and bottom."""
        slope, bottom, top = self.pyramid
        sides = [(x, y, -slope) for x, y in _DIRECTIONS]
        return np.array([*sides, (0.0, 0.0, 1.0), (0.0, 0.0, -1.0)]), np.array([*[0.0] * _SIDES, top, -bottom])
