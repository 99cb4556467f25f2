"""The solve for a control loop: Clarabel, called directly."""

import math
from collections.abc import Callable
from functools import lru_cache

import clarabel
import numpy as np
import torch
from scipy.sparse import csc_matrix

from compaware_control.cone.layout import Layout
from compaware_control.cone.problem import ConeProblem, Solution, Status
from compaware_control.cone.program import PLAIN, Array, Arrays, Attempt, Program, standard_form

TOLERANCES = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_RECHECK = 1e-6  # the violation, relative to a constraint's terms, that counts as rounding
_OUT_OF_SCALE = 100  # a scaled slack this large drowns the rest of the answer, so another scaling is tried
_ANSWERED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def solve(problem: ConeProblem) -> Solution:
    """Solve each problem of a batch on its own. No gradient flows; for that use `solve_differentiably`.

    The solver runs on the CPU in float64. The answer has the device and dtype of the problem.
    """
    return solve_with(problem, PLAIN, lambda _, steps: steps)


@np.errstate(all="ignore")  # a non-finite problem is reported by its status
def solve_with(problem: ConeProblem, arrays: Arrays, refine: Callable[[Program, np.ndarray], Array]) -> Solution:
    """Solve and recheck a batch, passing each program and Clarabel's answers to it through `refine`."""

    def answer(program: Program, wanted: np.ndarray) -> Array:
        steps = _steps(arrays.to_numpy(program.matrix), program, wanted)
        known = refine(program, np.where(np.isnan(steps), 0.0, steps))  # NaN must not reach the others' gradients
        inputs = program.chart[..., 0] + (program.chart[..., 1:] @ known[..., None])[..., 0]
        return inputs + arrays.from_numpy(_inward(program, arrays.to_numpy(inputs)) + 0 * steps)

    usual = standard_form(problem, arrays)
    soft = np.array([constraint.penalty is not None for constraint in problem.constraints])
    inputs = answer(usual, usual.needed)
    status, margin = _recheck(usual, arrays.to_numpy(inputs), soft)
    for attempt in (Attempt.SATURATED, Attempt.SOFTENED):
        unsolved = status >= Status.INFEASIBLE.value
        if unsolved.any() and (attempt is Attempt.SOFTENED or soft.any()):
            rows = arrays.from_numpy(unsolved)
            inputs[rows] = answer(standard_form(problem, arrays, attempt), unsolved)[rows]
            status, margin = _recheck(usual, arrays.to_numpy(inputs), soft)

    like, batch = problem.constraints[0].affine, problem.batch_shape
    return Solution(
        arrays.to_tensor(inputs.reshape(*batch, usual.layout.inputs)).to(like),
        torch.from_numpy(status.reshape(batch)).to(like.device),
        torch.from_numpy(margin.reshape(*batch, len(soft))).to(like),
    )


def _steps(matrices: np.ndarray, program: Program, wanted: np.ndarray) -> np.ndarray:
    """Return the `batch × m` scaled inputs: zero where they are not wanted, NaN where Clarabel has no answer."""
    steps = np.zeros((len(matrices), program.layout.inputs))
    for index in wanted.nonzero()[0]:
        steps[index] = _clarabel(matrices[index], program.effort[index], program.layout)
    return steps


def _clarabel(matrix: np.ndarray, effort: float, layout: Layout) -> list[float] | float:
    if not math.isfinite(matrix.sum()):
        return math.nan
    slopes = matrix[:, 1:].T
    columns, rows = slopes.nonzero()
    starts = columns.searchsorted(np.arange(len(slopes) + 1))
    sparse = csc_matrix((-slopes[columns, rows], rows, starts), shape=slopes.T.shape)
    cost, cones, settings = _structure(layout, effort)
    result = clarabel.DefaultSolver(cost, [0.0] * len(slopes), sparse, matrix[:, 0].tolist(), cones, settings).solve()
    answer = result.x
    slack = max(map(abs, answer[layout.inputs : layout.inputs + layout.constraints]))
    return answer[: layout.inputs] if result.status in _ANSWERED and slack < _OUT_OF_SCALE else math.nan


@lru_cache(maxsize=32)
def _structure(layout: Layout, effort: float) -> tuple[csc_matrix, list[object], clarabel.DefaultSettings]:
    cost = csc_matrix(np.diag([effort**2] * layout.inputs + [1.0] * layout.constraints + [0.0] * layout.cones))
    cones = [clarabel.SecondOrderConeT(1 + layout.cone_rows)] * layout.cones
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for name, tolerance in TOLERANCES.items():
        setattr(settings, name, tolerance)
    return cost, [clarabel.NonnegativeConeT(layout.linear), *cones], settings


def _inward(program: Program, inputs: np.ndarray) -> np.ndarray:
    """Return the step back from any face of the limits that the solver has overshot by a rounding error."""
    faces = program.original[:, program.layout.constraints : program.layout.linear]
    normals = faces[..., 1:]
    excess = -(faces[..., :1] + normals @ inputs[..., None])
    return np.where(excess > 0, excess * normals / (normals * normals).sum(-1, keepdims=True), 0.0).sum(-2)


def _recheck(program: Program, inputs: np.ndarray, soft: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the status and the margins of `batch × m` inputs, from the problem's own numbers."""
    layout = program.layout
    values = program.original[..., 0] + (program.original[..., 1:] @ inputs[..., None])[..., 0]
    margin = (values[:, : layout.linear] - layout.cone_lengths(values * values))[:, : layout.constraints]
    violated = margin < -_RECHECK * program.scale[:, : layout.constraints]
    status = violated * np.where(soft, Status.RELAXED.value, Status.INFEASIBLE.value)
    return np.where(np.isfinite(margin), status, Status.FAILED.value).max(-1), margin
