"""The solve without gradients: `ConeSolver` on NumPy arrays, for a control loop, and `solve` on a `ConeProblem`.

It keeps an order of priority: the limits, the hard constraints, and last the soft ones.

1. The hard constraints are solved without the soft ones, which therefore have no say in whether they can be met.
2. If they cannot be, the input is the allowed one that violates them least, and each is loosened to that violation.
3. If a soft constraint is violated at that input, the whole problem is solved.
4. The status comes from the problem's own numbers at the final input, each constraint in its own units.

Each step is a projection by the active-set method of `compaware_control.cone.active_set`, on the CPU in float64.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.cone import projection
from compaware_control.cone.active_set import INFEASIBLE, SOLVED
from compaware_control.cone.limits import InputSet, as_double
from compaware_control.cone.problem import ConeProblem, Solution, Status, weight_root
from gpytorch_compaware import compiled

_ROUNDING = 1e-10  # the share of a constraint's own terms by which it may be missed and still count as held
_ROOM = 1e-11  # the share by which an infeasible constraint is loosened beyond its least violation
_GIVE = 1e-6  # its softness over its slope while that is sought: a penalty of 10¹² on the distance to it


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
        loops = compiled.choose("cone") or projection
        self._normalise, self._project, self._evaluate = loops.normalise, loops.project, loops.evaluate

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
        affine, cones, softness = self._rows(affine, cones, penalties)
        matrix, bound = self._no_limits if limits is None else map(as_array, limits)
        reference, m = as_array(reference), len(self._chart)
        if reference.shape != (m,) or bound.ndim != 1 or matrix.shape != (len(bound), m):
            shapes = f"{reference.shape}, {matrix.shape} and {bound.shape}"
            raise ValueError(f"reference and limits must be {m}, faces × {m} and faces; got shapes {shapes}.")
        rows, curved = np.empty((len(affine) + len(bound), 1 + m)), np.empty(cones.shape)
        scales, inputs = np.empty(len(rows)), np.empty(m)
        finite = self._normalise(affine, cones, matrix, bound, rows, curved, scales) and math.isfinite(
            sum(reference.tolist())
        )
        if not (finite and self._minimise(rows, curved, softness, scales, reference, inputs)):
            inputs.fill(math.nan)
        if self._dtype != torch.float64:
            inputs = as_array(torch.from_numpy(inputs).to(self._dtype))
        return self._recheck(affine, cones, softness, inputs)

    def recheck(self, inputs: ArrayLike, affine: ArrayLike, cones: ArrayLike, penalties: ArrayLike) -> Answer:
        """Return the status and margins of any input.

        Args:
            inputs: `m`.
            affine: `constraints × (1 + m)`.
            cones: `constraints × k × r × (1 + m)`.
            penalties: `constraints`, infinite where hard.
        """
        inputs = as_array(inputs)
        if inputs.shape != self._chart.shape[:1]:
            raise ValueError(f"inputs must have shape {self._chart.shape[:1]}, got {inputs.shape}.")
        return self._recheck(*self._rows(affine, cones, penalties), inputs)

    def _rows(
        self, affine: ArrayLike, cones: ArrayLike | None, penalties: ArrayLike | None
    ) -> tuple[Array, Array, list[float]]:
        """Return the constraints and each one's softness, 1/√penalty. The loops check no index, so this checks all."""
        affine, width = as_array(affine), 1 + len(self._chart)
        count = len(affine)
        cones = np.zeros((count, 0, 0, width)) if cones is None else as_array(cones)
        if affine.shape != (count, width) or cones.ndim != 4 or cones.shape[::3] != affine.shape:
            shapes = f"{affine.shape} and {cones.shape}"
            raise ValueError(f"affine must be c × {width} and cones c × k × r × {width}; got shapes {shapes}.")
        if penalties is None:
            return affine, cones, [0.0] * count
        penalties = as_array(penalties)
        softness = [penalty**-0.5 for penalty in penalties.ravel().tolist() if penalty > 0]
        if penalties.shape != (count,) or len(softness) != count:
            raise ValueError(f"penalties must be {count} positive numbers, got {penalties.tolist()}.")
        return affine, cones, softness

    def _minimise(
        self, rows: Array, cones: Array, softness: list[float], scales: Array, reference: Array, inputs: Array
    ) -> bool:
        """Write the answer for the normalised constraints and faces into `inputs`. False if none was found."""
        faces = [0.0] * (len(rows) - len(cones))
        hard = np.array([math.inf if soft else 0.0 for soft in softness] + faces)
        outcome = self._project(rows, cones, hard, hard, self._chart, reference, inputs)
        if outcome != SOLVED and not self._loosen(rows, cones, hard, reference, inputs, outcome == INFEASIBLE):
            return False
        if any(softness):
            values, _ = self._values(rows, cones, inputs)
            if any(soft and value > 0 for soft, value in zip(softness, values.tolist(), strict=True)):
                stated, whole = np.minimum(scales * (softness + faces), 1e150), np.empty(len(inputs))
                if self._project(rows, cones, stated, hard, self._chart, reference, whole) == SOLVED:
                    inputs[:] = whole
        return True

    def _loosen(self, rows: Array, cones: Array, hard: Array, reference: Array, inputs: Array, proved: bool) -> bool:
        """Find the allowed input that violates the hard rows least, and loosen them to it. False if there is none.

        A violation is measured as a distance in the inputs, so that the units of a row do not decide a conflict. Unless
        the rows were `proved` infeasible, an input that still violates them is no answer.
        """
        count = len(cones)
        slopes = np.abs(rows[:count, 1:] @ self._chart).sum(-1) + np.abs(cones[..., 1:] @ self._chart).sum((1, 2, 3))
        softened, faces = hard.copy(), hard.copy()
        softened[:count] += np.where(slopes > 0, _GIVE * slopes, math.inf)
        faces[:count] = math.inf
        if self._project(rows, cones, softened, faces, self._chart, reference, inputs) != SOLVED:
            return False
        values, terms = self._values(rows, cones, inputs)
        violated = (hard[:count] == 0) & (values > 0)
        rows[:count, 0] -= violated * (values + _ROOM * terms)
        return proved or not (violated & (values > _ROOM * terms)).any()

    def _values(self, rows: Array, cones: Array, inputs: Array) -> tuple[Array, Array]:
        """Return each constraint's value at an input, and the size of its terms there."""
        values, terms = np.empty(len(cones)), np.empty(len(cones))
        self._evaluate(rows, cones, inputs, values, terms)
        return values, terms

    def _recheck(self, affine: Array, cones: Array, softness: list[float], inputs: Array) -> Answer:
        values, terms = self._values(affine, cones, inputs)
        status = Status.SATISFIED
        for value, size, soft in zip(values.tolist(), terms.tolist(), softness, strict=True):
            if not math.isfinite(value):
                return Answer(np.full_like(inputs, math.nan), Status.FAILED, -values)
            if value > self._tolerance * size:
                status = max(status, Status.RELAXED if soft else Status.INFEASIBLE)
        return Answer(inputs, status, -values)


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
    """Return input limits as a `ConeSolver` takes them: the `faces × m` matrix and the `faces` bounds, in float64.

    Args:
        limits: The allowed inputs. None allows any, and gives None.
    """
    return None if limits is None else (as_array(limits.matrix), as_array(limits.bound))
