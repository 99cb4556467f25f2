"""The solve without gradients: `ConeSolver` on NumPy arrays, for a control loop, and `solve` on a `ConeProblem`.

Both run the loops of `cone.priorities`, on the CPU in float64.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.cone import priorities
from compaware_control.cone.limits import InputSet, as_double
from compaware_control.cone.problem import ConeProblem, Solution, Status, weight_root
from gpytorch_compaware import compiled

_ROUNDING = 1e-10  # the share of a constraint's own terms by which it may be missed and still count as held
_STATUSES = tuple(Status)


class Answer(NamedTuple):
    """What `ConeSolver` returns: the `m` input, its `Status`, and the `constraints` margins, as in a `Solution`."""

    input: Array
    status: Status
    margin: Array


class ConeSolver:
    """The problem of `ConeProblem` for one state, on NumPy arrays, in some microseconds.

    The compiled code is loaded when the solver is made, never in a call. Calls share no state, and their numbers of
    constraints and faces may differ.

    Args:
        input_dim: m.
        weight: `m × m`, positive definite: the metric of "nearest". None is the identity.
        dtype: The precision that the input is rounded to before it is rechecked.

    Attributes:
        precision: The machine epsilon of that dtype.

    Raises:
        ValueError: If the weight has another shape or is not positive definite.

    Examples:
        >>> solver = ConeSolver(2)
        >>> solver([[1.0, 1.0, 1.0]], reference=[0.0, 0.0]).input  # 1 + u₁ + u₂ ≤ 0
        array([-0.5, -0.5])
    """

    def __init__(self, input_dim: int, weight: ArrayLike | None = None, dtype: torch.dtype = torch.float64) -> None:
        self._chart = np.eye(input_dim)
        if weight is not None:
            metric = as_double(weight).detach().cpu()
            if metric.shape != self._chart.shape:
                raise ValueError(f"weight must have shape {self._chart.shape}, got {tuple(metric.shape)}.")
            self._chart = as_array(weight_root(metric).inverse())
        self.precision = torch.finfo(dtype).eps
        self._dtype, self._tolerance = dtype, max(_ROUNDING, self.precision)
        self._no_limits = np.zeros((0, input_dim)), np.zeros(0)
        self._loops = compiled.choose("cone") or priorities

    def __call__(
        self,
        affine: ArrayLike,
        cones: ArrayLike | None = None,
        *,
        reference: ArrayLike,
        penalties: ArrayLike | None = None,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Answer:
        """Return the input nearest the reference for which affine_cᵀ[1; u] + Σ_k ‖cones_ck [1; u]‖ ≤ 0 for each c.

        Args:
            affine: `constraints × (1 + m)`.
            cones: `constraints × k × r × (1 + m)`. None is no cones.
            reference: `m`.
            penalties: `constraints`, the cost of squared slack, with infinity for a hard one. None makes all hard.
            limits: A `faces × m` matrix and `faces` bounds, for matrix u ≤ bound. None allows any input.

        Raises:
            ValueError: If the shapes do not agree, or a penalty is not positive.
        """
        affine, cones, penalties = self._rows(affine, cones, penalties)
        matrix, bound = self._no_limits if limits is None else map(as_array, limits)
        reference, m = as_array(reference), len(self._chart)
        if reference.shape != (m,) or bound.ndim != 1 or matrix.shape != (len(bound), m):
            shapes = f"{reference.shape}, {matrix.shape} and {bound.shape}"
            raise ValueError(f"reference and limits must be {m}, faces × {m} and faces; got shapes {shapes}.")
        return self.unchecked(affine, cones, penalties, matrix, bound, reference)

    def unchecked(
        self, affine: Array, cones: Array, penalties: Array, matrix: Array, bound: Array, reference: Array
    ) -> Answer:
        """Return what a call does, for contiguous float64 arrays whose shapes the caller has made sure of.

        Args:
            affine: `constraints × (1 + m)`.
            cones: `constraints × k × r × (1 + m)`.
            penalties: `constraints`.
            matrix: `faces × m`.
            bound: `faces`.
            reference: `m`.
        """
        inputs, margins = np.empty(len(reference)), np.empty(len(affine))
        status = self._loops.answer(
            affine, cones, penalties, matrix, bound, self._chart, reference, self._tolerance, inputs, margins
        )
        if self._dtype is torch.float64 and status != priorities.BAD_PENALTY:
            return Answer(inputs, _STATUSES[status], margins)
        return self.recheck(torch.from_numpy(inputs).to(self._dtype), affine, cones, penalties)

    def recheck(self, inputs: ArrayLike, affine: ArrayLike, cones: ArrayLike, penalties: ArrayLike) -> Answer:
        """Return the status and margins of any input.

        Args:
            inputs: `m`.
            affine: `constraints × (1 + m)`.
            cones: `constraints × k × r × (1 + m)`.
            penalties: `constraints`, infinite where hard.
        """
        inputs = as_array(inputs).copy()
        if inputs.shape != self._chart.shape[:1]:
            raise ValueError(f"inputs must have shape {self._chart.shape[:1]}, got {inputs.shape}.")
        affine, cones, penalties = self._rows(affine, cones, penalties)
        margins = np.empty(len(affine))
        status = self._loops.recheck(affine, cones, penalties, self._tolerance, inputs, margins)
        if status == priorities.BAD_PENALTY:
            raise ValueError(f"penalties must be {len(affine)} positive numbers, got {penalties.tolist()}.")
        return Answer(inputs, _STATUSES[status], margins)

    def _rows(
        self, affine: ArrayLike, cones: ArrayLike | None, penalties: ArrayLike | None
    ) -> tuple[Array, Array, Array]:
        """Return the constraints as the loops take them. Those check no index, so this checks every shape."""
        affine, width = as_array(affine), 1 + len(self._chart)
        count = len(affine)
        cones = np.zeros((count, 0, 0, width)) if cones is None else as_array(cones)
        if affine.shape != (count, width) or cones.ndim != 4 or cones.shape[::3] != affine.shape:
            shapes = f"{affine.shape} and {cones.shape}"
            raise ValueError(f"affine must be c × {width} and cones c × k × r × {width}; got shapes {shapes}.")
        penalties = np.full(count, math.inf) if penalties is None else as_array(penalties)
        if penalties.shape != (count,):
            raise ValueError(f"penalties must be {count} positive numbers, got {penalties.tolist()}.")
        return affine, cones, penalties


def solve(problem: ConeProblem) -> Solution:
    """Solve each problem of a batch on its own. No gradient flows; for that use `solve_differentiably`.

    Args:
        problem: Any batch of problems.

    Returns:
        The inputs, statuses and margins, on the device and in the dtype of the problem.

    Examples:
        >>> from compaware_control import ConeConstraint
        >>> at_most_minus_one = ConeConstraint(torch.tensor([1.0, 1.0]), torch.zeros(0, 1, 2))
        >>> solve(ConeProblem([at_most_minus_one])).input
        tensor([-1.])
    """
    like, batch = problem.constraints[0].affine, problem.batch_shape
    solver = ConeSolver(like.shape[-1] - 1, problem.weight, like.dtype)
    affine, cones, penalties, references = map(as_array, problem.stacked())
    limits = limit_arrays(problem.limits)
    answers = [
        solver(*rows, reference=reference, penalties=penalties, limits=limits)
        for *rows, reference in zip(affine, cones, references, strict=True)
    ]
    return as_solution(answers, (*batch, len(penalties)), like.shape[-1] - 1, like)


def as_solution(answers: list[Answer], shape: tuple[int, ...], input_dim: int, like: Tensor) -> Solution:
    """Return the answers of a `ConeSolver` as one batched `Solution`.

    Args:
        answers: One for each problem of the flattened batch. There may be none.
        shape: That of the margins, `... × constraints`, where `...` is the batch.
        input_dim: m, the number of inputs.
        like: A tensor with the device and the dtype that the inputs and the margins should have.
    """
    inputs, statuses, margins = (np.array([answer[part] for answer in answers]) for part in range(3))
    return Solution(
        torch.from_numpy(inputs.reshape(*shape[:-1], input_dim)).to(like),
        torch.from_numpy(statuses.reshape(shape[:-1])).to(like.device, torch.int64),
        torch.from_numpy(margins.reshape(shape)).to(like),
    )


def limit_arrays(limits: InputSet | None) -> tuple[Array, Array] | None:
    """Return input limits as a `ConeSolver` takes them: the `faces × m` matrix and the `faces` bounds, in float64."""
    return None if limits is None else (as_array(limits.matrix), as_array(limits.bound))
