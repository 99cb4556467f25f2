"""An energy that is computed on NumPy arrays, one state at a time.

It is treated as a function of one flat vector: the state, then the time and the parameters if it takes them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.certificates.branches import OutdatedError, own_rows
from compaware_control.certificates.context import Needs
from compaware_control.certificates.kinks import Floor
from compaware_control.differences import STEP, ArrayFunction, central, generic_direction

_CLEARANCE = 3  # steps between a floor and where derivatives are taken: a second difference spans two
_ASIDE = (12, -12, 30, -30, 75, -75)  # steps to try in turn: 12 clears one floor, and the rest serve for several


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
        if self.floors and len(states):  # which only a function of the state alone has
            depths = self.depths()
            found = (self.mirror(*each, depths) for each in zip(as_array(states), as_array(values), strict=True))
            shifts, rows = (values.new_tensor(np.array(part)) for part in zip(*found, strict=True))
            aside = self(states + shifts) if shifts.any() else values
            values = rows + values.new_tensor(self.signs) * (aside - aside.detach())[:, self.columns]
        return own_rows(values, range(values.shape[1]))

    def slopes(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """Return the values at flat points, and their slopes along directions in the state, by short differences."""
        step = self.step**2 * 16  # short enough to see a kink sharply, and long enough for three good digits
        shifts = np.pad(step * directions, [(0, 0), (0, points.shape[1] - directions.shape[1])])
        here, ahead = (np.array([self._values(point) for point in each]) for each in (points, points + shifts))
        return here, (ahead - here) / step

    def depths(self) -> Array:
        """Return the least value at each floor, read anew so that it follows a change of the user's limits.

        Raises:
            OutdatedError: If a floor has moved.
        """
        depths, state, values = [], None, np.empty(0)
        for floor in self.floors:
            if floor.state is not state:
                state, values = floor.state, self._values(floor.state)
            depths.append(depth := values[floor.value])
            if depth != floor.depth and not floor.is_in_place(self._values):
                raise OutdatedError
        return np.array(depths)

    def mirror(self, state: Array, values: Array, depths: Array) -> tuple[Array, Array]:
        """Return how far from a state to take derivatives, so that they straddle no floor, and the rows' values.

        A row's derivatives are those of the value in its entry of `columns`, times its entry of `signs`.
        """
        floored, shift = self.columns[self.count :], np.zeros(len(state))
        heights = values[floored] - depths
        if (heights < self._reach).any():
            for multiple in _ASIDE:
                shift = multiple * self.step * generic_direction(len(state))
                if (self._values(state + shift)[floored] - depths >= self._reach).all():
                    break
            # Where the shift may cross a floor, the two rows may have changed places. Both then take the greater value.
            heights = np.where(heights * _CLEARANCE < abs(multiple) * self._reach, -heights, heights)
        return shift, np.concatenate([values, depths - heights])

    @cached_property
    def columns(self) -> np.ndarray:
        """`owners` as an array."""
        return np.array(self.owners)

    @cached_property
    def signs(self) -> Array:
        """For each row, 1, or −1 if it mirrors a value."""
        return np.repeat([1.0, -1.0], [self.count, len(self.floors)])

    @cached_property
    def _reach(self) -> Array:
        return _CLEARANCE * self.step * np.array([floor.slope for floor in self.floors])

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
