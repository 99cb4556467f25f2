"""The one statement of a `ConeProblem` that both solvers receive.

Near an equilibrium the raw numbers are far below any solver's tolerance. So the input is measured from the reference,
in the weight's metric and in units of the step it will need, and each constraint is divided by the size of its terms.
With v the scaled input, s the scaled slacks, and a variable in t for the length of each cone, what is left is

    minimise ‖[effort · v; s]‖    subject to    matrix [1; v; s; t]  in  (non-negative orthant) × (second-order cones).

The units do not change the answer, so no gradient flows through them.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from compaware_control.cone.problem import ConeProblem

_LEAST_STEP = 1e-3  # of a violated constraint's terms: a smaller unit would only magnify their rounding
_GIVE = 1e-3  # how readily a hard constraint takes slack once it has proved infeasible, relative to its slope
_TINY = 1e-300


class Attempt(Enum):
    """The forms of a problem that are tried in turn, until one has an answer.

    Attributes:
        USUAL: Scaled for an answer whose slack costs no more than its input.
        SATURATED: The same problem, scaled for an input that cannot do enough and leaves the rest to a costly slack.
        SOFTENED: Hard constraints give way too, at a steep price, which finds the input that violates them least.
    """

    USUAL = auto()
    SATURATED = auto()
    SOFTENED = auto()


@dataclass(frozen=True)
class Layout:
    """The sizes that fix a program's structure."""

    inputs: int
    constraints: int
    faces: int
    cones_each: int
    cone_rows: int

    @property
    def costed(self) -> int:
        """The length of [v; s]."""
        return self.inputs + self.constraints

    @property
    def cones(self) -> int:
        """The number of second-order cones, which is the length of t."""
        return self.constraints * self.cones_each

    @property
    def linear(self) -> int:
        """The number of leading rows that must be non-negative."""
        return self.constraints + self.faces

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return self.linear + self.cones * (1 + self.cone_rows), 1 + self.costed + self.cones


@dataclass(frozen=True, eq=False)
class Program:
    """A flat batch of problems in standard form, in float64.

    Attributes:
        layout: Their common structure.
        matrix: `batch × rows × columns`.
        effort: `batch`, the weight of v in the cost.
        chart: `batch × m × (1 + m)`. The input is this times [1; v].
        scale: `batch × constraints`, the size of each constraint's terms.
        needed: `batch`, false where the reference is already the answer.
    """

    layout: Layout
    matrix: Tensor
    effort: Tensor
    chart: Tensor
    scale: Tensor
    needed: Tensor


def standard_form(problem: ConeProblem, attempt: Attempt = Attempt.USUAL) -> Program:
    """Return the program of a problem, differentiable in all its data."""
    chart, linear, cones = _centred(problem)
    batch, count, cones_each, cone_rows, width = cones.shape
    layout = Layout(width - 1, count, linear.shape[1] - count, cones_each, cone_rows)
    softness = _softness(problem, linear)
    step, scale, softness = _units(linear.detach(), cones.detach(), softness, attempt)

    needed = step != 0
    step = torch.where(needed, step, 1.0)
    columns = pad(step.unsqueeze(-1).expand(batch, layout.inputs), (1, 0), value=1.0).unsqueeze(-2)
    matrix = _skeleton(layout, linear.device).repeat(batch, 1, 1)
    matrix[:, : layout.linear, :width] = linear * columns / -scale.unsqueeze(-1)
    scale = scale[:, :count]
    give, effort = softness * step.unsqueeze(-1) / scale, torch.ones_like(step)
    if attempt is not Attempt.USUAL:
        effort = torch.where(give > 0, give.detach(), 1.0).amin(-1).clamp_max(1)
        give = give / effort.unsqueeze(-1)
    matrix[:, :count, width : width + count] = give.diag_embed()
    blocks = matrix[:, layout.linear :].view(batch, count, cones_each, 1 + cone_rows, layout.shape[1])
    blocks[..., 1:, :width] = cones * (columns / scale.unsqueeze(-1))[:, :, None, None]
    return Program(layout, matrix, effort, chart * columns, scale, needed)


def _centred(problem: ConeProblem) -> tuple[Tensor, Tensor, Tensor]:
    """Return the map from [1; v] to u that makes the cost ‖v‖², and the linear rows and cones in terms of [1; v]."""
    first = problem.constraints[0]
    batch, width = first.affine.shape[:-1].numel(), first.affine.shape[-1]
    linear = torch.stack([each.affine for each in problem.constraints], -2).double().reshape(batch, -1, width)
    cones = torch.stack([each.cones for each in problem.constraints], -4).double()
    cones = cones.reshape(batch, *cones.shape[-4:])
    if problem.limits is not None:
        faces = torch.cat([-problem.limits.bound.unsqueeze(-1), problem.limits.matrix], -1).to(linear)
        linear = torch.cat([linear, faces.expand(batch, -1, -1)], 1)

    chart = torch.eye(width, dtype=linear.dtype, device=linear.device).repeat(batch, 1, 1)
    if problem.reference is not None:
        chart[:, 1:, 0] = problem.reference.reshape(-1, width - 1)
    if problem.weight is not None:
        chart[:, 1:, 1:] = torch.linalg.inv(weight_root(problem.weight.to(linear)))
    return chart[:, 1:], linear @ chart, (cones.flatten(1, 3) @ chart).view(cones.shape)


def weight_root(weight: Tensor) -> Tensor:
    """Return R with uᵀ weight u = ‖R u‖², refusing a weight that is not positive definite."""
    root, failed = torch.linalg.cholesky_ex((weight + weight.mT) / 2, upper=True)
    if failed:
        raise ValueError(f"weight must be positive definite, got {weight.tolist()}.")
    return root


def _softness(problem: ConeProblem, like: Tensor) -> Tensor:
    """Return 1/√penalty for each constraint: the slack that costs as much as a unit step of the input."""
    softness = like.new_zeros(len(problem.constraints))
    for index, constraint in enumerate(problem.constraints):
        if constraint.penalty is not None:
            softness[index] = constraint.penalty**-0.5
    return softness


def _units(linear: Tensor, cones: Tensor, softness: Tensor, attempt: Attempt) -> tuple[Tensor, Tensor, Tensor]:
    """Return a lower estimate of the step from the reference, the size of each linear row, and the softness."""
    count = cones.shape[1]
    faces = (0, linear.shape[1] - count)
    spread = pad(vector_norm(cones[..., 0], dim=-1).sum(-1), faces)
    slope = vector_norm(linear[..., 1:], dim=-1) + pad(vector_norm(cones[..., 1:], dim=(-3, -2, -1)), faces)
    violation, size = linear[..., 0] + spread, linear[..., 0].abs() + spread
    if attempt is Attempt.SOFTENED:
        reach = torch.where(slope > 0, slope, size)[:, :count]
        softness = torch.where(softness > 0, softness.maximum(reach), _GIVE * reach)
    slope = slope + pad(softness.detach(), faces)
    steps = torch.where(slope > 0, torch.maximum(violation, _LEAST_STEP * size) / slope, 1.0)
    step = torch.where(violation <= 0, 0.0, steps).amax(-1)
    return step, torch.maximum(size, step.unsqueeze(-1) * slope).clamp_min(_TINY), softness


@lru_cache(maxsize=32)
def _skeleton(layout: Layout, device: torch.device) -> Tensor:
    """Return the entries that do not depend on the data: each t bounds its cone and is charged to its constraint."""
    matrix = torch.zeros(layout.shape, dtype=torch.float64, device=device)
    for cone in range(layout.cones):
        column = 1 + layout.costed + cone
        matrix[cone // layout.cones_each, column] = -1
        matrix[layout.linear + cone * (1 + layout.cone_rows), column] = 1
    return matrix
