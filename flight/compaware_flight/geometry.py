"""Rotations as unit quaternions w, x, y, z that turn body into world.

Every function takes leading batch dimensions unless it says otherwise. Euler angles are roll, pitch and yaw in rad,
applied about the body's z, then y, then x.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.state import Array

IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])
IDENTITY.flags.writeable = False


def _split(values: ArrayLike) -> list:
    """Return the components along the last axis: plain floats for one value, which are much faster."""
    array = np.asarray(values, dtype=np.float64)
    return array.tolist() if array.ndim == 1 else list(np.moveaxis(array, -1, 0))


def _join(*components: ArrayLike) -> Array:
    stacked = np.array(components)
    return stacked if stacked.ndim == 1 else np.moveaxis(stacked, 0, -1)


def normalise(attitude: ArrayLike) -> Array:
    """Return `... × 4` quaternions scaled to unit length.

    Args:
        attitude: `... × 4` quaternions of any length but zero.
    """
    w, x, y, z = _split(attitude)
    norm = (w * w + x * x + y * y + z * z) ** 0.5
    return _join(w / norm, x / norm, y / norm, z / norm)


def conjugate(attitude: ArrayLike) -> Array:
    """Return the inverse rotations, from world to body, `... × 4`.

    Args:
        attitude: `... × 4` unit quaternions.
    """
    w, x, y, z = _split(attitude)
    return _join(w, -x, -y, -z)


def multiply(outer: ArrayLike, inner: ArrayLike) -> Array:
    """Return the Hamilton products `outer ⊗ inner`, `... × 4`.

    Args:
        outer: `... × 4`, the rotations that are applied to a vector second.
        inner: `... × 4`, those that are applied first.
    """
    a, b, c, d = _split(outer)
    w, x, y, z = _split(inner)
    return _join(
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


def body_z(attitude: ArrayLike) -> Array:
    """Return the body's z axis, which is the direction of thrust, as `... × 3` unit vectors in the world frame.

    Args:
        attitude: `... × 4` unit quaternions.
    """
    w, x, y, z = _split(attitude)
    return _join(2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y))


def rotation_matrix(attitude: ArrayLike) -> Array:
    """Return `... × 3 × 3` matrices whose columns are the body's axes in the world frame.

    Args:
        attitude: `... × 4` unit quaternions. Those of another length do not give a rotation.
    """
    w, x, y, z = _split(attitude)
    entries = _join(
        *(1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        *(2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        *(2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    )
    return entries.reshape(*entries.shape[:-1], 3, 3)


def tilt(attitude: ArrayLike) -> Array:
    """Return the angle between the body's z axis and the world's, `...`, from 0 to π rad.

    Args:
        attitude: `... × 4` quaternions. Their length does not matter.
    """
    w, x, y, z = _split(attitude)
    return 2 * np.arctan2((x * x + y * y) ** 0.5, (w * w + z * z) ** 0.5)


def yaw(attitude: ArrayLike) -> Array:
    """Return the heading of the body's x axis, `...`, from −π to π rad, counted from the world's x towards its y.

    Args:
        attitude: `... × 4` unit quaternions. The heading is undefined where the body's x axis is vertical.
    """
    w, x, y, z = _split(attitude)
    return np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def to_euler(attitude: ArrayLike) -> Array:
    """Return roll, pitch and yaw, `... × 3`, in rad. Pitch is within ±π/2, and the others within ±π.

    Args:
        attitude: `... × 4` unit quaternions. At a pitch of ±π/2 (gimbal lock), roll and yaw are not reliable.
    """
    w, x, y, z = _split(attitude)
    roll = np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
    pitch = np.arcsin(np.minimum(1.0, np.maximum(-1.0, 2 * (w * y - x * z))))
    return _join(roll, pitch, yaw(attitude))


def from_euler(roll: ArrayLike, pitch: ArrayLike, yaw: ArrayLike) -> Array:
    """Return the `... × 4` quaternions of Euler angles.

    Args:
        roll: `...`, in rad.
        pitch: `...`, in rad.
        yaw: `...`, in rad.
    """
    halves = [np.multiply(angle, 0.5) for angle in (roll, pitch, yaw)]
    cr, cp, cy = map(np.cos, halves)
    sr, sp, sy = map(np.sin, halves)
    return _join(
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    )


def from_thrust_direction(direction: ArrayLike, yaw: float) -> Array:
    """Return the one attitude with a given thrust direction and heading.

    Args:
        direction: `3`, world frame, of any positive length, pointing above the horizon.
        yaw: Heading in rad.

    Returns:
        `4`, with `body_z` along `direction`.
    """
    x, y, z = _split(direction)
    forward = math.cos(yaw) * x + math.sin(yaw) * y
    left = math.cos(yaw) * y - math.sin(yaw) * x
    return from_euler(math.atan2(-left, math.hypot(forward, z)), math.atan2(forward, z), yaw)
