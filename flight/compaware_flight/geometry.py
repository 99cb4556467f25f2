"""Rotations as unit quaternions w, x, y, z that turn body into world, and arithmetic on single vectors.

A function on arrays takes leading batch dimensions unless it says otherwise, and one on a `Vector` does not. Euler
angles are roll, pitch and yaw in rad, applied about the body's z, then y, then x.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.state import GRAVITY, Array, Vector

IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])
IDENTITY.flags.writeable = False

ZERO: Vector = (0.0, 0.0, 0.0)


def dot(first: Vector, second: Vector) -> float:
    """Return the scalar product of two vectors.

    Args:
        first: `3`.
        second: `3`.
    """
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def combine(*terms: tuple[float, Vector]) -> Vector:
    """Return a linear combination of vectors.

    Args:
        *terms: Each is a weight and a `3` vector.

    Examples:
        >>> combine((2, [1, 0, 0]), (-1, [0, 1, 0]))
        (2.0, -1.0, 0.0)
    """
    x = y = z = 0.0
    for weight, (a, b, c) in terms:
        x += weight * a
        y += weight * b
        z += weight * c
    return x, y, z


def slip(elapsed: float, start: tuple[Vector, Vector], end: tuple[Vector, Vector]) -> Vector:
    """Return the change of position that the velocity does not explain, Δp − mean(v) Δt, in m.

    Args:
        elapsed: Δt, in s.
        start: The position in m and the velocity in m/s before it.
        end: Those after it.
    """
    (p, v), (q, w), half = start, end, elapsed / 2
    return q[0] - p[0] - half * (v[0] + w[0]), q[1] - p[1] - half * (v[1] + w[1]), q[2] - p[2] - half * (v[2] + w[2])


def unexplained_acceleration(elapsed: float, start: Vector, end: Vector, thrust: Vector) -> Vector:
    """Return the disturbance for each kg that a change of velocity shows, Δv / Δt − g − thrust, in m/s².

    Args:
        elapsed: Δt, in s.
        start: The velocity before it, in m/s.
        end: The velocity after it.
        thrust: The mean thrust for each kg meanwhile, world frame, in m/s².
    """
    x, y, z = (end[0] - start[0]) / elapsed, (end[1] - start[1]) / elapsed, (end[2] - start[2]) / elapsed
    return x - thrust[0], y - thrust[1], z + GRAVITY - thrust[2]


def to_world(attitude: Sequence[float], vector: Vector) -> Vector:
    """Return a body vector in the world frame.

    Args:
        attitude: `4`, a unit quaternion.
        vector: `3`, body frame.
    """
    (w, x, y, z), (a, b, c) = attitude, vector
    p, q, r = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return a + w * p + y * r - z * q, b + w * q + z * p - x * r, c + w * r + x * q - y * p


def to_body(attitude: Sequence[float], vector: Vector) -> Vector:
    """Return a world vector in the body frame.

    Args:
        attitude: `4`, a unit quaternion.
        vector: `3`, world frame.
    """
    w, x, y, z = attitude
    return to_world((w, -x, -y, -z), vector)


def hamilton_product(outer: Iterable, inner: Iterable) -> tuple:
    """Return the four components of `outer ⊗ inner`. This is `multiply` without the arrays.

    Args:
        outer: The components w, x, y, z of the rotation that is applied to a vector second.
        inner: Those of the one that is applied first.
    """
    (a, b, c, d), (w, x, y, z) = outer, inner
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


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
    return _join(*hamilton_product(_split(outer), _split(inner)))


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
    arctan2: Callable = math.atan2 if isinstance(w, float) else np.arctan2
    return 2 * arctan2((x * x + y * y) ** 0.5, (w * w + z * z) ** 0.5)


def yaw(attitude: ArrayLike) -> Array:
    """Return the heading of the body's x axis, `...`, from −π to π rad, counted from the world's x towards its y.

    Args:
        attitude: `... × 4` unit quaternions. The heading is undefined where the body's x axis is vertical.
    """
    w, x, y, z = _split(attitude)
    return np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def heading(attitude: Array) -> float:
    """Return the turn about z that is left of one attitude once it is set upright the shortest way, in rad.

    It is from −π to π, and differs from `yaw` by about a quarter of the tilt's square at most.
    """
    w, _, _, z = attitude.tolist()
    return math.remainder(2 * math.atan2(z, w), math.tau)


def tilted(direction: Vector, heading: float) -> Array:
    """Return the attitude that has a `heading`, and the shortest turn from upright to a thrust direction.

    To hold the Euler yaw instead, a tilted vehicle would have to twist about its thrust, which its rotors do badly.

    Args:
        direction: `3`, world frame, of any positive length, not straight down.
        heading: In rad.
    """
    x, y, z = direction
    w = math.hypot(x, y, z) + z
    size = math.hypot(w, x, y)
    cosine, sine = math.cos(heading / 2) / size, math.sin(heading / 2) / size
    return np.array([w * cosine, x * sine - y * cosine, x * cosine + y * sine, w * sine])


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
    return _from_half_angles(map(np.cos, halves), map(np.sin, halves))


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
    halves = math.atan2(-left, math.hypot(forward, z)) / 2, math.atan2(forward, z) / 2, yaw / 2
    return _from_half_angles(map(math.cos, halves), map(math.sin, halves))


def _from_half_angles(cosines: Iterable, sines: Iterable) -> Array:
    """Return the quaternion of a roll, a pitch and a yaw, from the cosines and sines of half of each."""
    (cr, cp, cy), (sr, sp, sy) = cosines, sines
    return _join(
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    )
