"""A function of one state, reduced to plain data that can be run on boxes.

Its atoms are the constant 1, the entries of the state, and the results of each nonlinear step. Every other value is a
linear combination of the atoms before it, so all linear work between two steps is one matrix.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from compaware_control.enclosure.affine import Enclosure
from compaware_control.enclosure.curves import CURVES, STAIRS, angle, power, stairs

_ROUNDING = 16  # units in the last place that are given away for each term of a linear combination
_MOST_JUMPS = 4  # each doubles the cost of `Expression.ranges`


@dataclass(frozen=True, eq=False)
class Operation:
    """One nonlinear operation, which makes `size` new atoms. All but the inverse are elementwise.

    Attributes:
        operation: An exponent, a name from `CURVES` or `STAIRS`, `"product"`, `"angle"` or `"inverse"`.
        operands: For each, an `atoms × size` matrix. Later atoms than it has rows for do not enter.
        constants: Further `size` arguments of the operation's rule, such as the limits of a clamp.
    """

    operation: str | float
    operands: tuple[Tensor, ...]
    constants: tuple[Tensor, ...] = ()

    @property
    def size(self) -> int:
        """How many atoms it makes."""
        return self.operands[0].shape[1]

    def __call__(self, atoms: Enclosure, sides: Iterator[bool] | None = None) -> Enclosure:
        """Return the `boxes × size` new atoms. Stairs take from `sides`, if given, which side of a jump to enclose."""
        first, *others = (_combine(atoms, matrix) for matrix in self.operands)
        match self.operation:
            case "product":
                return first * others[0]
            case "angle":
                return angle(first, others[0])
            case "inverse":
                side = math.isqrt(self.size)
                return first.shaped(side, side).inverse().shaped(self.size)
            case str(name) if name in STAIRS:
                return stairs(name, first, None if sides is None else list(itertools.islice(sides, self.size)))
            case str(name):
                return first.through(*CURVES[name](first.centre, first.width, *self.constants))
            case exponent:
                return first.through(*power(first.centre, first.width, exponent, *self.constants))


@dataclass(frozen=True, eq=False)
class Expression:
    """A function of a state.

    Attributes:
        inputs: n, the number of entries in the state.
        steps: The nonlinear operations, in order.
        result: The `atoms × size` matrix that gives the flattened value.
    """

    inputs: int
    steps: tuple[Operation, ...]
    result: Tensor

    def __call__(self, centres: Tensor, halves: Tensor) -> Enclosure:
        """Return the `boxes × size` values over boxes with `boxes × n` centres and half-widths."""
        return self._run(Enclosure.of_states(centres, halves))

    def at(self, states: Tensor) -> Enclosure:
        """Return the `points × size` values at single states. Their radius covers rounding, or a jump at that state."""
        return self._run(Enclosure(states, states.new_zeros(0, *states.shape), torch.zeros_like(states)))

    def ranges(self, centres: Tensor, halves: Tensor) -> tuple[Tensor, Tensor]:
        """Return `boxes × size` lower and upper bounds on the values over boxes.

        The two sides of a jump are bounded separately. Otherwise the square of a wrapped angle would seem to reach 0 in
        a box around ±π.

        Args:
            centres: `boxes × n`, the centres of the boxes.
            halves: `boxes × n`, their half-widths.
        """
        jumps = sum(step.size for step in self.steps if step.operation in STAIRS)
        choices = map(iter, itertools.product((False, True), repeat=jumps)) if jumps <= _MOST_JUMPS else [None]
        states = Enclosure.of_states(centres, halves)
        found = [self._run(states, sides) for sides in choices]
        centre, width = torch.stack([each.centre for each in found]), torch.stack([each.width for each in found])
        return (centre - width).amin(0), (centre + width).amax(0)

    def spans(self) -> list[tuple[Operation, slice]]:
        """Return each step with the atoms that it makes."""
        ends = itertools.accumulate((step.size for step in self.steps), initial=1 + self.inputs)
        return [(step, slice(*span)) for step, span in zip(self.steps, itertools.pairwise(ends), strict=True)]

    def pruned(self) -> "Expression":
        """Return the program without the atoms that its result does not need, whose poles would spoil its bounds."""
        count = 1 + self.inputs + sum(step.size for step in self.steps)
        needed = torch.arange(count, device=self.result.device) <= self.inputs
        needed[: len(self.result)] |= (self.result != 0).any(1)
        for step, span in reversed(self.spans()):
            if step.operation == "inverse":
                needed[span] = needed[span].any()
            for matrix in step.operands:
                needed[: len(matrix)] |= (matrix[:, needed[span]] != 0).any(1)

        def kept(step: Operation, columns: Tensor) -> Operation:
            operands = tuple(matrix[needed[: len(matrix)]][:, columns] for matrix in step.operands)
            return Operation(step.operation, operands, tuple(each[columns] for each in step.constants))

        steps = tuple(kept(step, needed[span]) for step, span in self.spans() if needed[span].any())
        return Expression(self.inputs, steps, self.result[needed[: len(self.result)]])

    def equals(self, other: "Expression") -> bool:
        """Return whether two programs have exactly the same steps and coefficients.

        Args:
            other: The program to compare with. NaN equals nothing, so a program that holds one differs from itself.
        """
        operations, tensors = ([step.operation for step in each.steps] for each in (self, other)), self._tensors()
        return next(operations) == next(operations) and all(map(torch.equal, tensors, other._tensors()))

    def is_finite(self) -> bool:
        """Return whether all coefficients are finite. The limits of a clamp may be infinite, but not NaN."""
        matrices = [self.result, *(matrix for step in self.steps for matrix in step.operands)]
        return all(each.isfinite().all() for each in matrices) and self.equals(self)

    def _tensors(self) -> list[Tensor]:
        return [self.result, *(each for step in self.steps for each in (*step.operands, *step.constants))]

    def _run(self, states: Enclosure, sides: Iterator[bool] | None = None) -> Enclosure:
        ones = states.centre.new_ones(len(states.centre), 1)
        atoms = _join(Enclosure(ones, states.slopes[..., :1] * 0, ones * 0), states)
        for step in self.steps:
            atoms = _join(atoms, step(atoms, sides))
        return _combine(atoms, self.result)


def _combine(atoms: Enclosure, matrix: Tensor) -> Enclosure:
    centre, slopes, radius = (part[..., : len(matrix)] for part in vars(atoms).values())
    radius = radius.add(centre.abs(), alpha=_ROUNDING * torch.finfo(matrix.dtype).eps)
    return Enclosure(centre @ matrix, slopes @ matrix, radius @ matrix.abs())


def _join(first: Enclosure, second: Enclosure) -> Enclosure:
    return Enclosure(*(torch.cat(pair, -1) for pair in zip(vars(first).values(), vars(second).values(), strict=True)))
