"""The solve for a control loop: Clarabel, called directly."""

import math
from collections.abc import Callable
from functools import lru_cache

import clarabel
import numpy as np
import torch
from scipy.sparse import csc_matrix
from torch import Tensor

from compaware_control.cone.problem import ConeProblem, Solution, Status
from compaware_control.cone.program import Attempt, Layout, Program, standard_form
from compaware_control.prediction import homogeneous

TOLERANCES = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_RECHECK = 1e-6  # the violation, relative to a constraint's terms, that counts as rounding
_ANSWERED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)

Refiner = Callable[[Program, Tensor], Tensor]


@torch.no_grad()
def solve(problem: ConeProblem) -> Solution:
    """Solve each problem of a batch on its own. No gradient flows; for that use `solve_differentiably`.

    The solver runs on the CPU in float64. The answer has the device and dtype of the problem.
    """
    return solve_with(problem, lambda _, steps: steps)


def solve_with(problem: ConeProblem, refine: Refiner) -> Solution:
    """Solve and recheck a batch, passing each program and Clarabel's answers to it through `refine`."""
    usual = standard_form(problem)
    inputs = _inputs(usual, refine(usual, _steps(usual, usual.needed)))
    solution = _rechecked(problem, usual, inputs)
    has_slack = any(constraint.penalty is not None for constraint in problem.constraints)
    for attempt in [Attempt.SATURATED, Attempt.SOFTENED] if has_slack else [Attempt.SOFTENED]:
        unsolved = solution.status.reshape(-1) >= Status.INFEASIBLE
        if not unsolved.any():
            break
        program = standard_form(problem, attempt)
        retried = _inputs(program, refine(program, _steps(program, unsolved)))
        inputs = torch.where(unsolved.unsqueeze(-1), retried, inputs)
        solution = _rechecked(problem, usual, inputs)
    return solution


def _steps(program: Program, wanted: Tensor) -> Tensor:
    """Return the `batch × m` scaled inputs: zero where they are not wanted, NaN where Clarabel has no answer."""
    matrices, efforts = program.matrix.numpy(force=True), program.effort.tolist()
    steps = np.zeros((len(matrices), program.layout.inputs))
    for index in np.flatnonzero(wanted.numpy(force=True)):
        steps[index] = _clarabel(matrices[index], efforts[index], program.layout)
    return torch.from_numpy(steps).to(wanted.device)


def _clarabel(matrix: np.ndarray, effort: float, layout: Layout) -> list[float] | float:
    if not np.isfinite(matrix).all():
        return math.nan
    slopes = matrix[:, 1:].T
    columns, rows = slopes.nonzero()
    starts = np.searchsorted(columns, np.arange(len(slopes) + 1))
    sparse = csc_matrix((-slopes[columns, rows], rows, starts), shape=slopes.T.shape)
    cost, cones, settings = _structure(layout, effort)
    result = clarabel.DefaultSolver(cost, [0.0] * len(slopes), sparse, matrix[:, 0].tolist(), cones, settings).solve()
    return result.x[: layout.inputs] if result.status in _ANSWERED else math.nan


@lru_cache(maxsize=32)
def _structure(layout: Layout, effort: float) -> tuple[csc_matrix, list[object], clarabel.DefaultSettings]:
    cost = csc_matrix(np.diag([effort**2] * layout.inputs + [1.0] * layout.constraints + [0.0] * layout.cones))
    cones = [clarabel.NonnegativeConeT(layout.linear)] + [
        clarabel.SecondOrderConeT(1 + layout.cone_rows)
    ] * layout.cones
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for name, tolerance in TOLERANCES.items():
        setattr(settings, name, tolerance)
    return cost, cones, settings


def _inputs(program: Program, steps: Tensor) -> Tensor:
    """Return the inputs at scaled steps. A missing answer stays NaN without reaching the gradient of the others."""
    missing = steps.isnan()
    inputs = (program.chart * homogeneous(steps.masked_fill(missing, 0.0)).unsqueeze(-2)).sum(-1)
    return inputs.masked_fill(missing, math.nan)


def _rechecked(problem: ConeProblem, program: Program, inputs: Tensor) -> Solution:
    """Return the verdict on `batch × m` inputs, judged from the problem's own data."""
    like = problem.constraints[0].affine
    if problem.limits is not None:  # the solver may end a rounding error outside a face
        matrix, bound = problem.limits.matrix.to(inputs), problem.limits.bound.to(inputs)
        excess = (inputs @ matrix.mT - bound).clamp_min(0) / matrix.square().sum(-1).clamp_min(1e-300)
        inputs = inputs - (excess @ matrix).detach()
    inputs = inputs.to(like.dtype).view(*like.shape[:-1], program.layout.inputs)
    margin = torch.stack([constraint.margin(inputs.detach()) for constraint in problem.constraints], -1).detach()
    price = [Status.INFEASIBLE if each.penalty is None else Status.RELAXED for each in problem.constraints]
    violated = margin < -_RECHECK * program.scale.view(margin.shape)
    status = (violated * like.new_tensor(price, dtype=torch.long)).masked_fill(~margin.isfinite(), Status.FAILED)
    return Solution(inputs, status.amax(-1), margin)
