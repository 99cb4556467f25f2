"""Where each part of a problem sits in its standard form.

Rows: one for each constraint, one for each face of the limits, then each cone as its length t above its own rows.
Columns: the constant, the inputs, a slack for each constraint, then the lengths t.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np
from torch import Tensor

from compaware_control.cone.problem import ConeProblem

Rows = TypeVar("Rows", np.ndarray, Tensor)


@dataclass(frozen=True)
class Layout:
    """The sizes that fix a program's structure."""

    inputs: int
    constraints: int
    faces: int
    cones_each: int
    cone_rows: int

    @cached_property
    def linear(self) -> int:
        """The number of leading rows, which must be non-negative."""
        return self.constraints + self.faces

    @cached_property
    def cones(self) -> int:
        """The number of second-order cones."""
        return self.constraints * self.cones_each

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return self.linear + self.cones * (1 + self.cone_rows), 1 + self.inputs + self.constraints + self.cones

    @cached_property
    def owners(self) -> np.ndarray:
        """For each row, the linear row that it belongs to."""
        owned = np.arange(self.constraints).repeat(self.cones_each * (1 + self.cone_rows))
        return np.concatenate([np.arange(self.linear), owned])

    @cached_property
    def skeleton(self) -> np.ndarray:
        """`1 × rows × columns`, the entries that hold no data: each t heads its cone and is charged to its owner."""
        matrix = np.zeros((1, *self.shape))
        heads = np.arange(self.linear, self.shape[0], 1 + self.cone_rows)
        lengths = np.arange(self.shape[1] - self.cones, self.shape[1])
        matrix[0, heads, lengths], matrix[0, self.owners[heads], lengths] = 1, -1
        return matrix

    def split_cones(self, rows: Rows) -> Rows:
        """Return a `batch × constraints × cones × (1 + r) × ...` view of the cones in `batch × rows × ...`."""
        shape = (len(rows), self.constraints, self.cones_each, 1 + self.cone_rows, *rows.shape[2:])
        return rows[:, self.linear :].reshape(shape)

    def cone_lengths(self, squares: np.ndarray) -> np.ndarray:
        """Return the summed length of each linear row's cones, given the `batch × rows` squares of their entries."""
        lengths = np.zeros((len(squares), self.linear))
        lengths[:, : self.constraints] = np.sqrt(self.split_cones(squares).sum(-1)).sum(-1)
        return lengths


_shared_layout = lru_cache(maxsize=32)(Layout)


def layout_of(problem: ConeProblem) -> Layout:
    """Return a problem's layout."""
    cones_each, cone_rows, width = problem.constraints[0].cones.shape[-3:]
    faces = 0 if problem.limits is None else problem.limits.bound.shape[0]
    return _shared_layout(width - 1, len(problem.constraints), faces, cones_each, cone_rows)
