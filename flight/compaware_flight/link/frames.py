"""Between the autopilot's frames and ours.

MAVLink's world is north-east-down and its body forward-right-down. Ours are north-west-up and forward-left-up. Both
pairs differ by half a turn about x, so each conversion is its own inverse.
"""

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.state import Array

_VECTOR = np.array([1.0, -1.0, -1.0])
_ATTITUDE = np.array([1.0, 1.0, -1.0, -1.0])


def flip_vector(vector: ArrayLike) -> Array:
    """Convert `... × 3` world or body vectors, in either direction."""
    return _VECTOR * vector


def flip_attitude(attitude: ArrayLike) -> Array:
    """Convert `... × 4` quaternions, in either direction."""
    return _ATTITUDE * attitude
