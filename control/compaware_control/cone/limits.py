"""The inputs that the actuators can deliver."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from torch import Tensor

_MAX_VERTEX_CANDIDATES = 200_000  # enough for a box of 10 inputs, whose faces meet in 184,756 ways


@dataclass(frozen=True, eq=False)
class InputSet:
    """The polytope {u : matrix u ≤ bound}. Make one with `box` or `polytope`, which check it.

    Attributes:
        matrix: `faces × m`.
        bound: `faces`.

    Examples:
        >>> InputSet.box([-1, 1], [1, 2]).vertices().tolist()
        [[1.0, 2.0], [1.0, 1.0], [-1.0, 2.0], [-1.0, 1.0]]
    """

    matrix: Tensor
    bound: Tensor

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "InputSet":
        """Return {u : lower ≤ u ≤ upper} for two vectors of length m. An infinite entry is no limit.

        Args:
            lower: `m`, in the units of the inputs.
            upper: `m`, in the same units.

        Raises:
            ValueError: If the lengths differ, or the box is empty.
        """
        low, high = as_double(lower).reshape(-1), as_double(upper).reshape(-1)
        if low.shape != high.shape or not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise ValueError(f"A box needs lower ≤ upper, of one length; got {low.tolist()} and {high.tolist()}.")
        axes, bound = torch.ones_like(low).diag(), torch.cat([high, -low])
        return cls(torch.cat([axes, -axes])[bound.isfinite()], bound[bound.isfinite()])

    @classmethod
    def polytope(cls, matrix: ArrayLike, bound: ArrayLike) -> "InputSet":
        """Return {u : matrix u ≤ bound}.

        Args:
            matrix: `faces × m`.
            bound: `faces`.

        Raises:
            ValueError: If the shapes do not agree, a number is not finite, or the set is empty.
        """
        limits = cls(as_double(matrix), as_double(bound))
        if limits.matrix.ndim != 2 or limits.bound.shape != limits.matrix.shape[:1]:
            shapes = f"{tuple(limits.matrix.shape)} and {tuple(limits.bound.shape)}"
            raise ValueError(f"A polytope needs a faces × m matrix and one bound per face; got shapes {shapes}.")
        if not (limits.matrix.isfinite().all() and limits.bound.isfinite().all()):
            raise ValueError("The matrix and bound of a polytope must be finite.")
        if not limits._has_minimum(np.zeros(limits.dim)):
            raise ValueError("The polytope is empty: no input meets all its limits.")
        return limits

    @property
    def dim(self) -> int:
        """m, the number of inputs."""
        return self.matrix.shape[-1]

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "InputSet":
        """Return the same set on another device or in another precision.

        Args:
            device: Where to keep the matrix and the bound.
            dtype: Their precision.
        """
        return InputSet(self.matrix.to(device, dtype), self.bound.to(device, dtype))

    def vertices(self) -> Tensor:
        """Return the `vertices × m` corners. One at which more than m faces meet appears more than once.

        Raises:
            ValueError: If the set is unbounded, or has too many faces for its corners to be listed.
        """
        if not all(self._has_minimum(sign * axis) for axis in np.eye(self.dim) for sign in (1, -1)):
            raise ValueError("The input set must be bounded in every direction.")
        if math.comb(len(self.bound), self.dim) > _MAX_VERTEX_CANDIDATES:
            raise ValueError(f"{len(self.bound)} faces in {self.dim} dimensions are too many to list the corners.")
        faces = self.bound.new_tensor(list(itertools.combinations(range(len(self.bound)), self.dim)), dtype=torch.long)
        corners, singular = torch.linalg.solve_ex(self.matrix[faces], self.bound[faces].unsqueeze(-1))
        corners = corners.squeeze(-1)[singular == 0]
        rounding = 64 * torch.finfo(corners.dtype).eps * self.bound.abs().max()
        return corners[(corners @ self.matrix.mT <= self.bound + rounding).all(-1)]

    def _has_minimum(self, cost: np.ndarray) -> bool:
        return linprog(cost, self.matrix.numpy(force=True), self.bound.numpy(force=True), bounds=(None, None)).success


def as_double(values: ArrayLike) -> Tensor:
    """Return numbers as a float64 tensor of the same shape.

    Args:
        values: A tensor, which keeps its device and its autograd graph, or any other array, which goes to the CPU.
    """
    return torch.as_tensor(values, dtype=torch.float64, device=values.device if isinstance(values, Tensor) else "cpu")
