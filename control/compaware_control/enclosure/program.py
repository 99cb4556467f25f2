"""A function of one state, reduced to plain data that can be run on boxes.

Its atoms are the constant 1, the entries of the state, and the results of each nonlinear step. Every other value is a
linear combination of the atoms before it, so all linear work between two steps is one matrix.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from compaware_control.enclosure.affine import Enclosure
from compaware_control.enclosure.curves import CURVES, power


@dataclass(frozen=True, eq=False)
class Step:
    """One elementwise nonlinear operation.

    Attributes:
        operation: The name of a curve, `"product"`, or an exponent.
        operands: For each, an `atoms so far × size` matrix.
    """

    operation: str | float
    operands: tuple[Tensor, ...]

    def __call__(self, atoms: Enclosure) -> Enclosure:
        """Return the new atoms."""
        first, *others = (_combine(atoms, matrix) for matrix in self.operands)
        if self.operation == "product":
            return first * others[0]
        if isinstance(self.operation, str):
            return first.through(*CURVES[self.operation](first.centre, first.width))
        return first.through(*power(first.centre, first.width, self.operation))


@dataclass(frozen=True, eq=False)
class Program:
    """Steps, and the `atoms × size` matrix that gives the flattened result."""

    steps: tuple[Step, ...]
    result: Tensor

    def __call__(self, centres: Tensor, halves: Tensor) -> Enclosure:
        """Return the `boxes × size` values over boxes with `boxes × n` centres and half-widths."""
        ones = centres.new_ones(len(centres), 1)
        states = Enclosure.of_states(centres, halves)
        atoms = _join(Enclosure(ones, states.slopes[..., :1] * 0, ones * 0), states)
        for step in self.steps:
            atoms = _join(atoms, step(atoms))
        return _combine(atoms, self.result)


def _combine(atoms: Enclosure, matrix: Tensor) -> Enclosure:
    known = len(matrix)
    radius = atoms.radius[..., :known] @ matrix.abs()
    return Enclosure(atoms.centre[..., :known] @ matrix, atoms.slopes[..., :known] @ matrix, radius)


def _join(first: Enclosure, second: Enclosure) -> Enclosure:
    return Enclosure(*(torch.cat(pair, -1) for pair in zip(vars(first).values(), vars(second).values(), strict=True)))
