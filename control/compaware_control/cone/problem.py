"""The problem that a controller solves at one state, as plain data.

    minimise    ‖u − reference‖²_weight + Σ_c penalty_c · slack_c²
    subject to  affine_cᵀ [1; u] + Σ_k ‖cone_ck [1; u]‖ ≤ slack_c      for each constraint c
                u in limits

A constraint without a penalty is hard: its slack is zero. Leading axes `...` are a batch of separate problems.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import as_tensor
from compaware_control.cone.limits import InputSet, as_double
from compaware_control.prediction import AffinePrediction, homogeneous


@dataclass(frozen=True, eq=False)
class ConeConstraint:
    """One constraint of a `ConeProblem`.

    Attributes:
        affine: `... × (1 + m)`.
        cones: `... × k × r × (1 + m)`.
        penalty: The cost of squared slack. None makes the constraint hard.
    """

    affine: Tensor
    cones: Tensor
    penalty: Tensor | float | None = None

    def __post_init__(self) -> None:
        for name in ("affine", "cones"):
            object.__setattr__(self, name, as_tensor(name, getattr(self, name)))
        if self.cones.shape[:-3] + self.cones.shape[-1:] != self.affine.shape or self.cones.ndim < 3:
            shapes = f"{tuple(self.affine.shape)} and {tuple(self.cones.shape)}"
            raise ValueError(f"affine must be ... × (1 + m) and cones ... × k × r × (1 + m); got {shapes}.")
        require_penalty(self.penalty)

    @classmethod
    def on_energy(
        cls,
        gradient: Tensor,
        rates: AffinePrediction,
        beta: Tensor | float,
        power: Tensor,
        penalty: Tensor | float | None = None,
        uncertain: Sequence[int] | None = None,
    ) -> "ConeConstraint":
        """Return the constraint that an energy grows no faster than a power, for every error within β σ.

        Args:
            gradient: `... × d`, of the energy.
            rates: The d rates of change that the gradient multiplies.
            beta: One, or `d`.
            power: `... × (1 + m)`. The allowed rate is this times [1; u].
            penalty: The cost of squared slack. None makes the constraint hard.
            uncertain: Which of the d rates need a cone. None is all of them.
        """
        affine = (gradient.unsqueeze(-1) * rates.mean).sum(-2) - power
        cones = (gradient.abs() * beta)[..., None, None, None] * rates.factors
        if uncertain is not None:
            cones = cones.index_select(-4, torch.tensor(uncertain, dtype=torch.long, device=cones.device))
        return cls(affine, cones.flatten(-4, -3), penalty)

    def parts(self, inputs: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
        """Return the affine part and the summed lengths of the cones, each `...`.

        Args:
            inputs: `... × m`.
        """
        point = homogeneous(as_tensor("inputs", inputs, self.affine.dtype, self.affine.device))
        lengths = torch.linalg.vector_norm((self.cones * point[..., None, None, :]).sum(-1), dim=-1)
        return (self.affine * point).sum(-1), lengths.sum(-1)

    def margin(self, inputs: Tensor | ArrayLike) -> Tensor:
        """Return `...`, by how much inputs meet the constraint without slack. Negative is a violation.

        Args:
            inputs: `... × m`.
        """
        mean, spread = self.parts(inputs)
        return -mean - spread


@dataclass(frozen=True, eq=False)
class ConeProblem:
    """The input nearest a reference that meets some cone constraints.

    Attributes:
        constraints: At least one, all with cones of the same shape.
        reference: `... × m` or `m`. None is zero.
        weight: `m × m`, positive definite. None is the identity.
        limits: None allows any input.
    """

    constraints: Sequence[ConeConstraint]
    reference: Tensor | None = None
    weight: Tensor | None = None
    limits: InputSet | None = None

    def __post_init__(self) -> None:
        shapes = {tuple(constraint.cones.shape) for constraint in self.constraints}
        if len(shapes) != 1:
            raise ValueError(f"A problem needs constraints whose cones all have one shape; got {sorted(shapes)}.")
        like = self.constraints[0].affine
        for name in ("reference", "weight"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_tensor(name, values, like.dtype, like.device))
        *batch, width = self.constraints[0].affine.shape
        m = width - 1
        if self.reference is not None and self.reference.shape not in ((m,), (*batch, m)):
            raise ValueError(f"reference must have shape {(*batch, m)}, got {tuple(self.reference.shape)}.")
        if self.weight is not None and self.weight.shape != (m, m):
            raise ValueError(f"weight must have shape {(m, m)}, got {tuple(self.weight.shape)}.")
        if not isinstance(self.limits, InputSet | None):
            raise TypeError(f"limits must come from InputSet.box or InputSet.polytope, got {self.limits!r}.")
        if self.limits is not None and self.limits.dim != m:
            raise ValueError(f"The limits are on {self.limits.dim} inputs, but the constraints on {m}.")

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes `...`."""
        return self.constraints[0].affine.shape[:-1]

    def stacked(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the problem as whole tensors, with its batch flattened.

        Returns:
            The `batch × constraints × (1 + m)` affine parts, the `batch × constraints × k × r × (1 + m)` cones, the
            `constraints` penalties in float64 on the CPU (infinite where hard), and the `batch × m` references.
        """
        like, batch = self.constraints[0].affine, self.batch_shape
        affine = torch.stack([each.affine for each in self.constraints], -2)
        cones = torch.stack([each.cones for each in self.constraints], -4)
        penalties = [math.inf if each.penalty is None else each.penalty for each in self.constraints]
        m, count = like.shape[-1] - 1, batch.numel()
        reference = like.new_zeros(m) if self.reference is None else self.reference
        return (
            affine.reshape(count, *affine.shape[-2:]),
            cones.reshape(count, *cones.shape[-4:]),
            torch.stack([as_double(penalty).cpu().reshape(()) for penalty in penalties]),
            reference.expand(*batch, m).reshape(count, m),
        )


class Status(IntEnum):
    """What became of one state, from best to worst.

    A constraint holds if it is missed by at most 10⁻¹⁰ of the size of its own terms, or in float32 by their rounding.

    Attributes:
        SATISFIED: Every constraint was rechecked at the input and holds without slack.
        RELAXED: The hard constraints hold, and a soft one took slack.
        INFEASIBLE: No allowed input meets the hard constraints. The input is the allowed one that violates them least.
        FAILED: The problem held a non-finite number or defeated the solver. The input is NaN.
    """

    SATISFIED = 0
    RELAXED = 1
    INFEASIBLE = 2
    FAILED = 3


@dataclass(frozen=True, eq=False)
class Solution:
    """An input for each problem of a batch, with the evidence for it.

    Attributes:
        input: `... × m`.
        status: `...`, integers that compare with `Status`.
        margin: `... × constraints`, recomputed from the problem at the input, not taken from the solver.
    """

    input: Tensor
    status: Tensor
    margin: Tensor

    @property
    def slack(self) -> Tensor:
        """`... × constraints`, the violation of each constraint."""
        return self.margin.neg().clamp_min(0)

    @property
    def satisfied(self) -> Tensor:
        """`...`, true where every constraint holds without slack."""
        return self.status == Status.SATISFIED


def weight_root(weight: Tensor) -> Tensor:
    """Return the upper triangular R, `m × m`, with uᵀ weight u = ‖R u‖².

    Args:
        weight: `m × m`. Only its symmetric part counts.

    Raises:
        ValueError: If that is not positive definite.
    """
    root, failed = torch.linalg.cholesky_ex((weight + weight.mT) / 2, upper=True)
    if failed:
        raise ValueError(f"weight must be positive definite, got {weight.tolist()}.")
    return root


def require_penalty(penalty: Tensor | float | None) -> None:
    """Check the penalty of a soft constraint.

    Raises:
        ValueError: If it is not positive and finite.
    """
    if penalty is not None and not 0 < penalty < math.inf:
        raise ValueError(f"penalty must be positive and finite, or None for a hard constraint; got {penalty}.")
