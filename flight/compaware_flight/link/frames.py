"""Between the autopilot's frames and ours.

MAVLink's world is north-east-down and its body forward-right-down. Ours are north-west-up and forward-left-up. Both
pairs differ by half a turn about x, so each conversion is its own inverse. The last two functions serve the
control tick, in plain floats.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.state import Array, Vector

_VECTOR = np.array([1.0, -1.0, -1.0])
_ATTITUDE = np.array([1.0, 1.0, -1.0, -1.0])


def flip_vector(vector: ArrayLike) -> Array:
    """Return `... × 3` vectors in the other convention: NED to ours, or ours to NED."""
    return _VECTOR * vector


def flip_attitude(attitude: ArrayLike) -> Array:
    """Return `... × 4` quaternions in the other convention: the autopilot's to ours, or ours to the autopilot's."""
    return _ATTITUDE * attitude


def flip_xyz(x: float, y: float, z: float) -> Vector:
    """Return one vector in the other convention, as `flip_vector` does."""
    return x, -y, -z


def flip_wxyz(w: float, x: float, y: float, z: float) -> list[float]:
    """Return one attitude in the other convention, as `flip_attitude` does, and scaled to unit length."""
    length = math.hypot(w, x, y, z)
    return [w / length, *flip_xyz(x / length, y / length, z / length)]
