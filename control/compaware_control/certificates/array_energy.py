"""An energy that is computed on NumPy arrays, one state at a time.

It is treated as a function of one flat vector: the state, then the time and the parameters if it takes them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.certificates.branches import OutdatedError, own_rows
from compaware_control.certificates.context import Needs
from compaware_control.certificates.kinks import Floor
from compaware_control.differences import STEP, ArrayFunction, central


@dataclass(frozen=True, eq=False)
class ArrayEnergy:
    """A function of arrays that is called like a barrier's torch function, and gives `points × values`.

    Attributes:
        function: From one state, and then the time and the parameters if it `needs` them, to one value or several.
        jacobian: From the same arguments to the `values × n` derivatives by the state. None takes differences.
        needs: Which further arguments both take.
        step: That of the differences.
        count: The number of values, once `checked`.
        floors: The values that are least at a kink, as |s| − d is. Each gets a second row, −|s| − d.
    """

    function: Callable[..., ArrayLike]
    jacobian: Callable[..., ArrayLike] | None
    needs: Needs
    step: float = STEP
    count: int = 0
    floors: tuple[Floor, ...] = ()

    def __call__(self, states: Tensor, *context: Tensor) -> Tensor:
        """Return `points × values` for `points × n` states, and the times and parameters that go with them."""
        return self.flat(join(states, *context))

    @property
    def flat(self) -> ArrayFunction:
        """The function of the flat vector."""
        return ArrayFunction(self._values, self.jacobian and self._jacobian, self.step)

    @property
    def owners(self) -> tuple[int, ...]:
        """For each row, the index of its value."""
        return (*range(self.count), *(floor.value for floor in self.floors))

    def checked(self, name: str, points: Tensor, order: int) -> "ArrayEnergy":
        """Return the energy with its `count`, and with the step that `ArrayFunction.checked` finds at flat `points`."""
        probes = as_array(points)
        return replace(self, step=self.flat.checked(name, probes, order).step, count=len(self._values(probes[0])))

    def each_row(self, states: Tensor, *context: Tensor) -> Tensor:
        """Return one number for each state, as `Branches.each_row` does."""
        values = self(states, *context)
        if values.shape[1] != self.count:
            raise OutdatedError
        if self.floors:
            columns, *parts = self.mirror(as_array(values))
            signs, offsets, sloping = (values.new_tensor(part) for part in parts)
            values = signs * torch.where(sloping > 0, values[:, columns], values[:, columns].detach()) + offsets
        return own_rows(values, range(values.shape[1]))

    def slopes(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """Return the values at flat points, and their slopes along directions in the state, by short differences."""
        step = self.step**2 * 16  # short enough to see a kink sharply, and long enough for three good digits
        shifts = np.pad(step * directions, [(0, 0), (0, points.shape[1] - directions.shape[1])])
        here, ahead = (np.array([self._values(point) for point in each]) for each in (points, points + shifts))
        return here, (ahead - here) / step

    def mirror(self, values: Array) -> tuple[list[int], Array, Array, Array]:
        """Return how the rows follow from `... × count` values: row = sign · values[column] + offset.

        Returns:
            The columns, the signs and the offsets, and `... × rows` flags that are false so near a floor that a
            difference would straddle it. Those rows are deep in the safe set, and count as flat.
        """
        columns, mirrored = list(self.owners), slice(self.count, None)
        signs, offsets, sloping = (
            np.ones(len(columns)),
            np.zeros(len(columns)),
            np.ones((*values.shape[:-1], len(columns))),
        )
        # The depths are read anew, so that they follow a change of the user's limits.
        depths = np.array([self._values(floor.state)[floor.value] for floor in self.floors])
        signs[mirrored], offsets[mirrored] = -1.0, 2 * depths
        reach = [3 * self.step * floor.slope for floor in self.floors]  # a second difference spans two steps
        sloping[..., mirrored] = sloping[..., columns[mirrored]] = abs(values[..., columns[mirrored]] - depths) > reach
        return columns, signs, offsets, sloping

    def _arguments(self, point: Array) -> list[Any]:
        if not self.needs:
            return [point.copy()]
        example = self.needs.parameters
        first = len(point) - (0 if example is None else example.numel())
        time = [float(point[first - 1])] if self.needs.time else []
        parameters = [] if example is None else [point[first:].reshape(self.needs.shape).copy()]
        return [point[: first - len(time)].copy(), *time, *parameters]

    def _values(self, point: Array) -> Array:
        values = np.array(self.function(*self._arguments(point)), float, ndmin=1)
        if values.ndim > 1 or not len(values):
            raise ValueError(f"For one state it must return a number or a vector of them, got shape {values.shape}.")
        return values

    def _jacobian(self, point: Array) -> Array:
        assert self.jacobian is not None
        arguments = self._arguments(point)
        found, n = np.array(self.jacobian(*arguments), float, ndmin=2), len(arguments[0])
        if found.shape[1:] != (n,):
            raise ValueError(
                f"The jacobian must be values × {n}, a column for each entry of the state; got {found.shape}."
            )
        return (
            np.hstack([found, central(self._values, point, range(n, len(point)), self.step)]) if self.needs else found
        )


def join(states: Tensor, *context: Tensor) -> Tensor:
    """Return the flat vector of each state, with its time and its parameters."""
    return torch.cat([states, *(each.unsqueeze(-1).flatten(1) for each in context)], 1)
