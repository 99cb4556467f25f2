"""The solve for training: the same program through cvxpylayers, which is imported on first use."""

import importlib.util
import sys
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from compaware_control.cone.direct import TOLERANCES, solve_with
from compaware_control.cone.layout import Layout
from compaware_control.cone.problem import ConeProblem, Solution
from compaware_control.cone.program import DIFFERENTIABLE, Program

_SOLVER = {"solve_method": "Clarabel", "n_jobs_forward": 1, **TOLERANCES}
_AGREEMENT = 1e-2
_DERIVATIVE = {"n_jobs_backward": 1}  # diffcp rejects this unless it is asked for a derivative


def solve_differentiably(problem: ConeProblem) -> Solution:
    """Solve a batch so that gradients flow from `Solution.input` to every tensor of the problem.

    cvxpylayers gives no status, and one infeasible problem can spoil its batch. So Clarabel screens the batch first,
    and the layer sees only what is known to have an answer. The inputs are those of `solve`.

    Raises:
        ImportError: If cvxpylayers is not installed.
    """
    require_layer()
    return solve_with(problem, DIFFERENTIABLE, _through_layer)


def require_layer() -> None:
    """Explain what the differentiable layer needs, if that is missing."""
    if any(importlib.util.find_spec(name) is None for name in ("cvxpy", "cvxpylayers")):
        raise ImportError(
            "The differentiable controller needs cvxpy and cvxpylayers, which need Python 3.11 or later (this is "
            f"{sys.version_info.major}.{sys.version_info.minor}). There, run: pip install cvxpy cvxpylayers. "
            "differentiable=False gives the same inputs without gradients, and needs neither."
        )


@lru_cache(maxsize=32)
def cone_layer(layout: Layout) -> torch.nn.Module:
    """Return the layer that maps a program's matrix and effort to v.

    It is kept here and not in a controller, because it cannot be deep-copied.
    """
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    matrix, effort = cvxpy.Parameter(layout.shape), cvxpy.Parameter()
    step, rest = cvxpy.Variable(layout.inputs), cvxpy.Variable(layout.constraints + layout.cones)
    rows = matrix @ cvxpy.hstack([1.0, step, rest])
    starts = range(layout.linear, layout.shape[0], 1 + layout.cone_rows)
    cones = [cvxpy.SOC(rows[start], rows[start + 1 : start + 1 + layout.cone_rows]) for start in starts]
    cost = cvxpy.norm(cvxpy.hstack([effort * step, rest[: layout.constraints]]))
    statement = cvxpy.Problem(cvxpy.Minimize(cost), [rows[: layout.linear] >= 0, *cones])
    return CvxpyLayer(statement, parameters=[matrix, effort], variables=[step], solver_args=_SOLVER)


def _through_layer(program: Program, screened: np.ndarray) -> Tensor:
    """Return Clarabel's answers, which are the more accurate, with the layer's gradient wherever the two agree."""
    steps = torch.from_numpy(screened)
    solvable = steps.ne(0).any(-1)
    if not solvable.any():
        return steps + 0 * program.matrix[:, :1, 0].nan_to_num(0.0, 0.0, 0.0)  # keeps `backward` possible
    matrix, effort = program.matrix[solvable], torch.from_numpy(program.effort)[solvable]
    with torch.device("cpu"):
        (solved,) = cone_layer(program.layout)(matrix, effort, solver_args=_DERIVATIVE if matrix.requires_grad else {})
    expected = steps[solvable]
    agrees = (solved - expected).norm(dim=-1, keepdim=True) <= _AGREEMENT * expected.norm(dim=-1, keepdim=True)
    return steps.index_put((solvable,), expected + torch.where(agrees, solved - solved.detach(), 0.0))
