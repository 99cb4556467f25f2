"""Derivatives of functions on NumPy arrays by central differences, and such functions as differentiable torch code."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import Array, as_array

VectorFunction = Callable[[Array], Array]

_EPSILON = float(np.finfo(float).eps)
STEP = 2.0**-13
"""ε^¼, which balances rounding against truncation in a second derivative. Adding a power of two is mostly exact."""

_LONGER_STEPS = (2.0**-10, 2.0**-8, 2.0**-6)  # the last is ε^¼ of float32, for functions that compute in it
_AGREEMENT = 0.01  # the share by which derivatives may differ between two steps, and still be used
_SLOPE_BITS = 32  # a difference at `STEP` has about 39 good ones


def step_for(dtype: torch.dtype) -> float:
    """Return the step for differences of a torch function that computes in a dtype."""
    return STEP if dtype == torch.float64 else _LONGER_STEPS[-1]


@cache
def generic_direction(size: int) -> Array:
    """Return `size` numbers of magnitude ½ to 1, in no simple ratio, so that effects along them do not cancel."""
    index = np.arange(1, size + 1)
    direction = (-1.0) ** (index // 2) * (1 + np.sqrt(2 * index**3 + math.e) % 1) / 2
    direction.flags.writeable = False
    return direction


def central(function: VectorFunction, point: Array, columns: Iterable[int], step: float) -> Array:
    """Return some columns of a function's Jacobian, `values × columns`. There must be at least one."""
    found = []
    for column in columns:
        ahead, behind = point.copy(), point.copy()
        ahead[column] += step
        behind[column] -= step
        found.append(function(ahead) - function(behind))
    return np.array(found).T / (2 * step)


class Differences:
    """The Jacobian of a function from a vector to a vector, at little cost where most of it is constant.

    A robot's limits and kinematics are affine in most entries of the state. Their columns are remembered, and one
    evaluation with all those entries moved at once shows whether they still hold. The others are differenced anew.

    Attributes:
        curved: The columns that have been seen to vary.
    """

    def __init__(self, function: VectorFunction, step: float = STEP) -> None:
        self._function, self._step = function, step
        self.curved: list[int] = []
        self._slopes = np.empty((0, 0))

    def __call__(self, point: Array, value: Array | None = None) -> Array:
        """Return the `values × entries` Jacobian, which must not be written to. `value` saves one evaluation."""
        value = self._function(point) if value is None else value
        if len(value) != len(self._slopes) or not self._still_affine(point, value):
            return self._survey(point, value)
        if not self.curved:
            return self._slopes
        jacobian = self._slopes.copy()
        jacobian[:, self.curved] = central(self._function, point, self.curved, self._step)
        return jacobian

    def change(self, point: Array, velocity: Array) -> Array:
        """Return the rate at which the Jacobian changes as the point moves, just after a call at that point."""
        rate = np.zeros(self._slopes.shape)
        if self.curved:
            direction = np.zeros(len(point))
            direction[self.curved] = velocity[self.curved]
            columns = _along(
                lambda at: central(self._function, at, self.curved, self._step), point, direction, self._step
            )
            rate[:, self.curved] = columns
        return rate

    def _still_affine(self, point: Array, value: Array) -> bool:
        if self.curved:  # moving these first shows a product of one of them and another entry
            value = self._function(point + self._curved_shift)
        error = abs(self._function(point + self._shift) - value - self._rise)
        return bool((error <= self._rounding @ (abs(point) + 1) + 16 * _EPSILON * abs(value)).all())

    def _survey(self, point: Array, value: Array) -> Array:
        """Return the whole Jacobian, and find which of its columns vary."""
        everywhere, shift = range(len(point)), self._step * generic_direction(len(point))
        here, near = (central(self._function, at, everywhere, self._step) for at in (point, point + shift))
        rounding = 16 * _EPSILON * (abs(value) + abs(here) @ abs(point)) / self._step
        varies = np.array((abs(near - here) > rounding[:, None]).any(0))
        varies[self.curved] = True
        self.curved = np.flatnonzero(varies).tolist()
        # Dropping the rounding error makes a remembered slope the same wherever it was found.
        fraction, exponent = np.frexp(here)
        self._slopes = np.where(varies, 0.0, np.ldexp(np.round(fraction * 2**_SLOPE_BITS), exponent - _SLOPE_BITS))
        self._shift, self._curved_shift, self._rise = shift, shift * varies, self._slopes @ shift
        self._rounding = abs(self._slopes) * (16 * _EPSILON + self._step * 2.0**-_SLOPE_BITS)
        return np.where(varies, here, self._slopes)


class _Given:
    """A Jacobian that the user gave, with the interface of `Differences`."""

    def __init__(self, jacobian: VectorFunction, step: float) -> None:
        self._jacobian, self._step = jacobian, step

    def __call__(self, point: Array, value: Array | None = None) -> Array:
        return self._jacobian(point)

    def change(self, point: Array, velocity: Array) -> Array:
        return _along(self._jacobian, point, velocity, self._step)


def _along(function: VectorFunction, point: Array, velocity: Array, step: float) -> Array:
    """Return the rate of change of a function as the point moves."""
    time = step / (float(abs(velocity).max()) or 1.0)
    return (function(point + time * velocity) - function(point - time * velocity)) / (2 * time)


@dataclass(frozen=True, eq=False)
class ArrayFunction:
    """A function from one float64 vector to another, which torch can call on a batch and differentiate to any order.

    Attributes:
        values: The function.
        given_jacobian: From the same vector to `values × entries`, or None for finite differences.
        step: That of the differences, in the units of the entries.
    """

    values: VectorFunction
    given_jacobian: VectorFunction | None = None
    step: float = STEP

    def __call__(self, points: Tensor) -> Tensor:
        """Return `points × values` for `points × entries`, in their dtype and on their device."""
        return _Call.apply(points, self)

    def jacobian(self) -> Differences | _Given:
        """Return the Jacobian as a function. It remembers what it has seen, so each thread needs its own."""
        return (
            Differences(self.values, self.step)
            if self.given_jacobian is None
            else _Given(self.given_jacobian, self.step)
        )

    def checked(self, name: str, points: Array, order: int) -> "ArrayFunction":
        """Return the function with the shortest step, from its own up, at which its derivatives can be trusted.

        Args:
            name: What an error calls the function.
            points: `points × entries`, where to try it. It may have a kink or no value at fewer than half of them.
            order: The highest derivative that will be taken: 1 or 2.

        Raises:
            ValueError: If it is too noisy for any step, or a given Jacobian is not its own.
        """
        order = 1 if self.given_jacobian else order
        for step in (self.step, *(each for each in _LONGER_STEPS if each > self.step)):
            if _mostly(self._is_resolved(point, step, order) for point in points):
                break
        else:
            raise ValueError(
                f"{name} is too noisy or too sharp for finite differences: its derivatives change with the step. "
                "Compute it in float64, or give its `jacobian`, or a `step` that suits the units of the state."
            )
        if self.given_jacobian is not None:
            _require_jacobian(name, self.values, self.given_jacobian, points, step)
        return replace(self, step=step)

    def _is_resolved(self, point: Array, step: float, order: int) -> bool:
        """Return whether derivatives along one line agree between a step and its double."""
        shift = step * generic_direction(len(point))
        line = np.array([self.values(point + multiple * shift) for multiple in range(-2, 3)])
        slope, fourth = abs(line[3] - line[1]) / 2, abs(np.diff(line, 4, 0)[0])  # the fourth difference is mostly noise
        # A second derivative is judged beside the first, as if the function bent once in each unit of the state.
        size = slope if order == 1 else abs(np.diff(line[1:4], 2, 0)[0]) + step * slope
        return not (fourth > _AGREEMENT * size + 64 * _EPSILON * abs(line[2])).any()


@dataclass(frozen=True, eq=False)
class OneState:
    """A torch function of batches, as a function of the arrays of one state. It runs in this dtype on this device."""

    function: Callable[..., Tensor]
    dtype: torch.dtype
    device: torch.device

    @torch.no_grad()
    def __call__(self, *arguments: ArrayLike) -> Array:
        """Return the flattened result."""
        batches = (torch.tensor(each, dtype=self.dtype, device=self.device).unsqueeze(0) for each in arguments)
        return as_array(self.function(*batches)).flatten()


def _mostly(flags: Iterable[bool]) -> bool:
    return bool(np.mean(list(flags)) >= 0.5)


def _require_jacobian(
    name: str, function: VectorFunction, jacobian: VectorFunction, points: Array, step: float
) -> None:
    """Refuse a Jacobian that lies outside a function's one-sided differences, between which a kink's slopes lie too."""
    for point in points:
        value, given, shifts = function(point), jacobian(point), step * np.eye(len(point))
        ahead, behind = (
            np.array([function(point + sign * each) - value for each in shifts]).T / step for sign in (1, -1)
        )
        slopes = (ahead - behind) / 2
        allowed = (
            abs(ahead + behind) + _AGREEMENT * abs(slopes).max(1, keepdims=True) + _EPSILON**0.5 * abs(value)[:, None]
        )
        for row, column in np.argwhere(abs(given - slopes) > allowed)[:1]:
            raise ValueError(
                f"The jacobian does not belong to {name[0].lower()}{name[1:]}: at {point.round(3).tolist()} its entry "
                f"[{row}, {column}] is {given[row, column]:.4g}, and finite differences give {slopes[row, column]:.4g}."
            )


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, function: ArrayFunction) -> Tensor:
        ctx.save_for_backward(points)
        ctx.function = function
        rows = as_array(points) if len(points) else np.zeros((1, points.shape[1]))
        # A barrier repeats each state for each of its values. A state that is not finite could make a simulator reset.
        distinct = {row.tobytes(): row for row in rows}
        found = {key: function.values(row) for key, row in distinct.items() if np.isfinite(row).all()}
        missing = math.nan * (next(iter(found.values())) if found else function.values(np.zeros(points.shape[1])))
        values = np.array([found.get(row.tobytes(), missing) for row in rows])
        return torch.from_numpy(values[: len(points)]).to(points)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        (points,), jacobian = ctx.saved_tensors, ctx.function.jacobian()
        slopes = ArrayFunction(lambda point: jacobian(point).ravel(), step=ctx.function.step)(points)
        return (weights.unsqueeze(-1) * slopes.view(*weights.shape, points.shape[1])).sum(-2), None
