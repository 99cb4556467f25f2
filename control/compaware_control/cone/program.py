"""The one statement of a `ConeProblem` that both solvers receive.

Near an equilibrium the raw numbers are far below any solver's tolerance. So the input is measured from the reference,
in the weight's metric and in units of the step it will need, and each constraint is divided by the size of its terms.
With v the scaled input, s the scaled slacks, and a variable in t for the length of each cone, what is left is

    minimise ‖[effort · v; s]‖    subject to    matrix [1; v; s; t]  in  (non-negative orthant) × (second-order cones).

The units do not change the answer, so no gradient flows through them. The rest is indexing and products, which read
the same on torch tensors, when gradients are wanted, and on NumPy arrays, which are several times faster at this size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import torch
from torch import Tensor

from compaware_control.cone.layout import Layout, layout_of
from compaware_control.cone.problem import ConeProblem, weight_root

Array = Any  # a float64 NumPy array or CPU tensor, as the `Arrays` in use decide

_LEAST_STEP = 1e-3  # of a violated constraint's terms: a smaller unit would only magnify their rounding
_GIVE = 1e-3  # how readily a hard constraint takes slack once it has proved infeasible, relative to its slope
_TINY = 1e-300


@dataclass(frozen=True)
class Arrays:
    """The conversions into and out of the kind of array that a program is built from."""

    from_tensor: Callable[[Tensor], Array]
    to_tensor: Callable[[Array], Tensor]
    from_numpy: Callable[[np.ndarray], Array]
    to_numpy: Callable[[Array], np.ndarray]


def _values(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


PLAIN = Arrays(_values, torch.from_numpy, np.asarray, np.asarray)
DIFFERENTIABLE = Arrays(lambda tensor: tensor.cpu().double(), lambda tensor: tensor, torch.from_numpy, _values)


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


@dataclass(frozen=True, eq=False)
class Program:
    """A flat batch of problems in standard form.

    Attributes:
        layout: Their common structure.
        matrix: `batch × rows × columns`.
        effort: `batch`, the weight of v in the cost.
        chart: `batch × m × (1 + m)`. The input is this times [1; v].
        original: `batch × rows × (1 + m)`, the rows in terms of [1; u] and before any scaling.
        scale: `batch × linear rows`, the size of each one's terms.
        needed: `batch`, false where the reference is already the answer.
    """

    layout: Layout
    matrix: Array
    effort: np.ndarray
    chart: Array
    original: np.ndarray
    scale: np.ndarray
    needed: np.ndarray


def standard_form(problem: ConeProblem, arrays: Arrays, attempt: Attempt = Attempt.USUAL) -> Program:
    """Return the program of a problem."""
    layout = layout_of(problem)
    original = _rows(problem, layout, arrays)
    chart = _chart(problem, original, arrays)
    centred = original @ chart
    batch, _, width = centred.shape
    count = layout.constraints

    violation, size, slope = _measure(arrays.to_numpy(centred), layout)
    softness = _softness(problem, batch, arrays)
    if attempt is Attempt.SOFTENED:
        reach, stated = np.where(slope > 0, slope, size)[:, :count], arrays.to_numpy(softness)
        softness = arrays.from_numpy(np.where(stated > 0, np.maximum(stated, reach), _GIVE * reach))
    slope[:, :count] += arrays.to_numpy(softness)
    distance = np.where(slope > 0, np.maximum(violation, _LEAST_STEP * size) / slope, 1.0)
    step = np.where(violation <= 0, 0.0, distance).max(-1, keepdims=True)
    scale = np.maximum(size, step * slope) + _TINY

    give, effort = softness * arrays.from_numpy(step / scale[:, :count]), np.ones(batch)
    if attempt is not Attempt.USUAL:
        effort = np.where(arrays.to_numpy(give) > 0, arrays.to_numpy(give), 1.0).min(-1).clip(max=1)
        give = give / arrays.from_numpy(effort[:, None])
    units = np.ones((batch, 1, width))
    units[:, 0, 1:] = step
    matrix = arrays.from_numpy(layout.skeleton.repeat(batch, 0))
    matrix[:, :, :width] = centred * arrays.from_numpy(units / scale[:, layout.owners, None])
    for index in range(count):
        matrix[:, index, width + index] = give[:, index]
    chart = chart[:, 1:] * arrays.from_numpy(units)
    return Program(layout, matrix, effort, chart, arrays.to_numpy(original), scale, step[:, 0] != 0)


def _rows(problem: ConeProblem, layout: Layout, arrays: Arrays) -> Array:
    """Return the `batch × rows × (1 + m)` coefficients of [1; u], in the order that the layout describes."""
    batch, width = problem.batch_shape.numel(), 1 + layout.inputs
    rows = arrays.from_numpy(np.zeros((batch, layout.shape[0], width)))
    cones = layout.split_cones(rows)
    for index, constraint in enumerate(problem.constraints):
        rows[:, index] = -arrays.from_tensor(constraint.affine).reshape(batch, width)
        shape = (batch, layout.cones_each, layout.cone_rows, width)
        cones[:, index, :, 1:] = arrays.from_tensor(constraint.cones).reshape(shape)
    if problem.limits is not None:
        rows[:, layout.constraints : layout.linear, 0] = arrays.from_tensor(problem.limits.bound)
        rows[:, layout.constraints : layout.linear, 1:] = -arrays.from_tensor(problem.limits.matrix)
    return rows


def _chart(problem: ConeProblem, rows: Array, arrays: Arrays) -> Array:
    """Return the map from [1; w] to [1; u] under which the cost of the input is ‖w‖²."""
    batch, _, width = rows.shape
    chart = arrays.from_numpy(np.eye(width)[None].repeat(batch, 0))
    if problem.reference is not None:
        chart[:, 1:, 0] = arrays.from_tensor(problem.reference).reshape(-1, width - 1)
    if problem.weight is not None:
        chart[:, 1:, 1:] = arrays.from_tensor(weight_root(problem.weight).inverse())
    return chart


def _softness(problem: ConeProblem, batch: int, arrays: Arrays) -> Array:
    """Return 1/√penalty for each constraint: the slack that costs as much as a unit step of the input."""
    softness = arrays.from_numpy(np.zeros((batch, len(problem.constraints))))
    for index, penalty in enumerate(constraint.penalty for constraint in problem.constraints):
        if penalty is not None:
            softness[:, index] = (arrays.from_tensor(penalty) if isinstance(penalty, Tensor) else penalty) ** -0.5
    return softness


def _measure(centred: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each linear row's violation at the reference, the size of its terms there, and its greatest slope."""
    offset, squares = centred[:, : layout.linear, 0], centred * centred
    spread = layout.cone_lengths(squares[..., 0])
    steepness = squares[..., 1:].sum(-1)
    slope = np.sqrt(steepness[:, : layout.linear]) + layout.cone_lengths(steepness)
    return spread - offset, spread + np.abs(offset), slope
