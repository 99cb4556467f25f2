"""The solve for training: the answers of `solve`, with gradients from cvxpylayers, which is imported on first use.

The layer gives no status, one infeasible problem can spoil its batch, and it is inaccurate on badly scaled numbers. So
it never decides an input. It receives each problem in units taken from the known answer: with v the step from the
reference in the weight's metric, s the slacks, and each constraint divided by the size of its terms,

    minimise ‖[effort · v; s]‖    subject to    affine_cᵀ[1; v] + Σ_k ‖cones_ck [1; v]‖ ≤ give_c · s_c,

where ‖v‖ and the cost are both 1 at the answer. The units do not change the answer, so no gradient flows through them.
"""

import importlib.util
import sys
import warnings
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from compaware_control.cone.direct import solve
from compaware_control.cone.problem import ConeConstraint, ConeProblem, Solution, Status, weight_root

_SOLVER = {
    "solve_method": "Clarabel",
    "n_jobs_forward": 1,
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
}
_DERIVATIVE = {"n_jobs_backward": 1}  # diffcp rejects this unless it is asked for a derivative
_AGREEMENT = 1e-2  # the share by which the layer's answer may differ from ours, and still give gradients
_GIVE = 1e-3  # how readily an infeasible hard constraint takes slack, relative to its slope
_TINY = 1e-300  # keeps a row of zeros from being divided by zero


def solve_differentiably(problem: ConeProblem) -> Solution:
    """Solve a batch so that gradients flow from `Solution.input` to every tensor of the problem.

    Args:
        problem: Any batch of problems.

    Returns:
        The inputs, statuses and margins of `solve`. Where the layer's own answer is more than 1 % from that input,
        no gradient flows through the solve, and a `RuntimeWarning` says so.

    Raises:
        ImportError: If cvxpylayers is not installed.
    """
    require_layer()
    solution = solve(problem)
    affine, cones, penalties, reference = (part.cpu().double() for part in problem.stacked())
    m = reference.shape[-1]
    root = torch.eye(m, device="cpu").double() if problem.weight is None else weight_root(problem.weight.cpu().double())
    if problem.limits is not None:
        faces = torch.cat([-problem.limits.bound.unsqueeze(-1), problem.limits.matrix], -1).to(affine)
        affine = torch.cat([affine, faces.expand(len(affine), -1, -1)], 1)
    data = affine, cones, penalties, reference, root
    if not (torch.is_grad_enabled() and any(part.requires_grad for part in data)):
        return solution

    known, status = solution.input.reshape(-1, m).to(affine), solution.status.reshape(-1).cpu()
    # Zero times the data keeps `backward` possible where the reference is already the answer.
    inputs = reference + sum(0 * part.nan_to_num(0.0, 0.0, 0.0).sum() for part in data)
    moved = (known != reference.to(solution.input.dtype)).any(-1) & (status != Status.FAILED)
    if moved.any():
        infeasible = status[moved] == Status.INFEASIBLE
        found = _through_layer(affine[moved], cones[moved], penalties, reference[moved], root, known[moved], infeasible)
        inputs = inputs.index_put((moved,), found)
    inputs = inputs.nan_to_num(0.0, 0.0, 0.0)
    return replace(
        solution, input=solution.input + (inputs - inputs.detach()).to(solution.input).view_as(solution.input)
    )


def require_layer() -> None:
    """Raise an ImportError that explains what the differentiable layer needs, if that is missing."""
    if any(importlib.util.find_spec(name) is None for name in ("cvxpy", "cvxpylayers")):
        raise ImportError(
            "The differentiable controller needs cvxpy and cvxpylayers, which need Python 3.11 or later (this is "
            f"{sys.version_info.major}.{sys.version_info.minor}). There, run: pip install cvxpy cvxpylayers. "
            "On aarch64, such as a Jetson, that compiles C++, so first: sudo apt install build-essential python3-dev. "
            "differentiable=False gives the same inputs without gradients, and needs neither."
        )


def _through_layer(
    affine: Tensor, cones: Tensor, penalties: Tensor, reference: Tensor, root: Tensor, known: Tensor, infeasible: Tensor
) -> Tensor:
    """Return the layer's `batch × m` inputs. The rows of `affine` past those of `cones` are the faces of the limits."""
    count, faces = len(penalties), affine.shape[1] - len(penalties)
    with torch.no_grad():
        expected = (known - reference) @ root.mT
        length = vector_norm(expected, dim=-1, keepdim=True)
        slack = ConeConstraint(affine[:, :count], cones).margin(known.unsqueeze(1)).neg().clamp_min(0)
    chart = torch.cat([reference.unsqueeze(-1), root.inverse() * length.unsqueeze(-1)], -1)  # u = chart [1; v]
    square = pad(chart, (0, 0, 1, 0))
    square[:, 0, 0] = 1
    affine, cones = affine @ square, cones @ square[:, None, None]

    with torch.no_grad():
        columns = affine.abs() + pad(vector_norm(cones, dim=-2).sum(-2), (0, 0, 0, faces))
        size, slope = columns.amax(-1) + _TINY, columns[:, :count, 1:].amax(-1)
        reach = torch.where(slope > 0, slope, size[:, :count]) / length
    softness = penalties.rsqrt().expand_as(reach)
    softened = torch.where(softness > 0, softness.maximum(reach), _GIVE * reach)
    softness = torch.where(infeasible.unsqueeze(-1), softened, softness)
    with torch.no_grad():
        cost = length.hypot(vector_norm(torch.where(softness > 0, slack / softness, 0.0), dim=-1, keepdim=True))

    parameters = [affine / size.unsqueeze(-1), softness * cost / size[:, :count], (length / cost)[:, 0]]
    if cones.numel():
        parameters.append((cones / size[:, :count, None, None, None]).flatten(1, 3))
    with torch.device("cpu"):
        (steps,) = _cone_layer(faces, *cones.shape[1:])(*parameters, solver_args=_DERIVATIVE)
    agrees = vector_norm(steps - expected / length, dim=-1, keepdim=True) <= _AGREEMENT
    if not agrees.all():
        warnings.warn(
            "cvxpylayers could not reproduce the answer at some states, so no gradient flows through the solve there. "
            "The inputs are not affected. A smaller penalty usually helps.",
            RuntimeWarning,
            stacklevel=3,
        )
    return torch.where(agrees, (chart @ pad(steps, (1, 0), value=1.0).unsqueeze(-1)).squeeze(-1), 0.0)


@lru_cache(maxsize=32)
def _cone_layer(faces: int, count: int, cones_each: int, cone_rows: int, width: int) -> torch.nn.Module:
    """Return the layer for one shape of problem. It is kept here, since a controller could not copy it."""
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    affine, give, effort = cvxpy.Parameter((count + faces, width)), cvxpy.Parameter(count), cvxpy.Parameter()
    step, slack = cvxpy.Variable(width - 1), cvxpy.Variable(count)
    point, parameters = cvxpy.hstack([1.0, step]), [affine, give, effort]
    rows = affine @ point
    values = rows[:count]
    if cones_each * cone_rows:
        parameters.append(cvxpy.Parameter((count * cones_each * cone_rows, width)))
        lengths = cvxpy.norm(cvxpy.reshape(parameters[-1] @ point, (count * cones_each, cone_rows), "C"), axis=1)
        values = values + cvxpy.sum(cvxpy.reshape(lengths, (count, cones_each), "C"), axis=1)
    constraints = [values <= cvxpy.multiply(give, slack), *([rows[count:] <= 0] if faces else [])]
    statement = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(cvxpy.hstack([effort * step, slack]))), constraints)
    return CvxpyLayer(statement, parameters=parameters, variables=[step], solver_args=_SOLVER)
