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
    """Return `... × 3` vectors in the other convention: NED to ours, or ours to NED.

    Args:
        vector: `... × 3`, in the world frame or the body frame, in any unit.
    """
    return _VECTOR * vector


def flip_attitude(attitude: ArrayLike) -> Array:
    """Return `... × 4` attitudes in the other convention: the autopilot's to ours, or ours to the autopilot's.

    Args:
        attitude: `... × 4` quaternions w, x, y, z that turn body into world.
    """
    return _ATTITUDE * attitude
