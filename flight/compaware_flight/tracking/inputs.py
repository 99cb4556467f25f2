"""Checks on what a user hands to a `Tracker`: states, references and forces."""

import math
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.errors import InputError
from compaware_flight.state import Array, Setpoint, State
from compaware_flight.tracking.trajectory import Curve, Target

Path = Callable[[float], ArrayLike | Target]
"""From a time in s to a `4 × 3` array of position, velocity, acceleration and jerk, or to a `Target`."""


@dataclass(frozen=True)
class Smooth:
    """A `Path` that was built here and cannot jump, so that a tick need not watch it."""

    curve: Curve

    def __call__(self, time: float) -> Target:
        """Return the target at a time in s."""
        return self.curve(time)


_Value = TypeVar("_Value")

_QUATERNION_TOLERANCE = 0.01  # Rounding to two decimals stays within it, and Euler angles by mistake seldom do.
_LARGEST = 1e12  # m, and m/s. More can only be garbage, and its squares would overflow in the filters and stay there.


class NonFiniteError(InputError, FloatingPointError):
    """A number that should be finite is not."""


def checked_state(state: State) -> State:
    """Return the state with float arrays and a unit quaternion. An accelerometer reading that is not finite is dropped.

    Args:
        state: As a user's loop gave it. Its vectors may be any sequences of numbers.

    Raises:
        InputError: If a shape is wrong, a number is not finite, the position or the velocity is over 10¹², or the
            quaternion's length is more than 1 % from 1.
    """
    if not isinstance(state, State):
        raise InputError(f"expected a compaware_flight.state.State, not {type(state).__name__}")
    time = state.time
    if not (isinstance(time, float) and math.isfinite(time)):
        time = float(finite("state.time", time, ()))
    position, velocity = finite("state.position", state.position, (3,)), finite("state.velocity", state.velocity, (3,))
    if math.hypot(*position.tolist(), *velocity.tolist()) > _LARGEST:
        raise InputError(f"state.position and state.velocity should be under {_LARGEST:g}, not {position}, {velocity}")
    attitude = finite("state.attitude", state.attitude, (4,))
    length = math.hypot(*attitude.tolist())
    if abs(length - 1) > _QUATERNION_TOLERANCE:
        raise InputError(f"state.attitude should be a unit quaternion w, x, y, z, but its length is {length:.4g}")
    force = None if state.specific_force is None else _array("state.specific_force", state.specific_force, (3,))
    if force is not None and not math.isfinite(sum(force.tolist())):
        force = None
    return State(time, position, velocity, attitude / length, force)


def target_at(path: Path, time: float) -> Target:
    """Return the reference at one time.

    Args:
        path: The user's trajectory.
        time: In s, on the clock of the states.

    Raises:
        InputError: If the path gives anything but a finite `Target` or `4 × 3` array.
    """
    value = path(time)
    name = "the trajectory's position, velocity, acceleration and jerk"
    if not isinstance(value, Target):
        return Target(*finite(name, value, (4, 3)))
    parts = value.position, value.velocity, value.acceleration, value.jerk
    if _are_usable(parts, 12):
        return value
    position, velocity, acceleration, jerk = finite(name, parts, (4, 3))
    return Target(position, velocity, acceleration, jerk, value.yaw, value.yaw_rate)


def checked_setpoint(setpoint: Setpoint) -> Setpoint:
    """Return a setpoint with float arrays.

    Raises:
        InputError: If a shape is wrong or a number is not finite.
    """
    if setpoint.body_rates is None and _are_usable((setpoint.attitude,), 4) and 0 <= setpoint.throttle <= 1:
        return setpoint
    rates = None if setpoint.body_rates is None else finite("setpoint.body_rates", setpoint.body_rates, (3,))
    throttle = float(finite("setpoint.throttle", setpoint.throttle, ()))
    return Setpoint(finite("setpoint.attitude", setpoint.attitude, (4,)), throttle, rates)


def private_copy(value: _Value) -> _Value:
    """Return a value whose arrays, however deep in dataclasses, are copies that a user's code may change freely."""
    if isinstance(value, np.ndarray | list):
        return cast("_Value", value.copy())
    if not hasattr(value, "__dataclass_fields__"):
        return value
    twin = object.__new__(type(value))
    vars(twin).update({name: private_copy(part) for name, part in vars(value).items()})
    return twin


def finite(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return a checked copy of a value as a float array.

    Args:
        name: What to call it in an error.
        value: Any nested sequence of numbers.
        shape: The shape that it must have.

    Raises:
        InputError: Naming `name`, unless it has that shape and every entry is finite.
    """
    array = _array(name, value, shape)
    if not math.isfinite(sum(array.ravel().tolist())):
        raise NonFiniteError(f"{name} should be finite, not {array.tolist()}")
    return array


def level_or_full(name: str, value: Any) -> Array:
    """Return a checked copy of a vector that has x and y, and perhaps z."""
    return finite(name, value, (2,) if isinstance(value, Sized) and len(value) == 2 else (3,))


def _are_usable(vectors: tuple[Any, ...], size: int) -> bool:
    """Return whether some vectors are arrays of `size` finite numbers in all, in a fraction of the time of a copy."""
    numbers: list[float] = []
    for vector in vectors:
        if type(vector) is not np.ndarray or vector.ndim != 1:
            return False
        numbers += vector.tolist()
    return len(numbers) == size and math.isfinite(sum(numbers))


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """It is copied, because a caller may fill the same array anew at each tick."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} should be numbers of shape {shape}: {error}") from error
    if array.shape != shape:
        raise InputError(f"{name} should have shape {shape}, not {array.shape}")
    return array
