"""Sontag's universal formula, in a form that neither cancels nor divides by zero, and the controller that uses it.

It turns a control Lyapunov function (CLF) with V̇ = a + bᵀu into an explicit feedback law: Sontag, "A 'universal'
construction of Artstein's theorem on nonlinear stabilization", Systems & Control Letters 13, 1989.
"""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.linalg import vector_norm

from compaware_control.arrays import Array, as_tensor
from compaware_control.certificates import Barrier, Certificate
from compaware_control.certificates.context import Context
from compaware_control.cone import ConeConstraint, ConeProblem, Solution, Status
from compaware_control.cone.direct import Answer
from compaware_control.cone.sampling import Model
from compaware_control.controllers.controller import Controller, if_any
from compaware_control.dynamics import Dynamics
from compaware_control.loop.replay import CHANGED, Replay
from compaware_control.loop.step import ArrayLaw
from compaware_control.prediction import homogeneous
from compaware_control.tracing import UntraceableError


def sontag(a: Tensor | ArrayLike, b: Tensor | ArrayLike, *, gain: float = 1.0, max_gain: float | None = None) -> Tensor:
    """Return u = −k b with k = (a + √(a² + gain² ‖b‖⁴)) / ‖b‖², for which a + bᵀu = −√(a² + gain² ‖b‖⁴).

    Args:
        a: `...`, the rate of the Lyapunov function at u = 0, uncertainty included.
        b: `... × m`, its slope in u. Where it is zero no input helps, and u is zero.
        gain: The feedback gain k where a = 0. The textbook formula has 1.
        max_gain: A cap on k, for a sampled loop that would chatter. The identity above fails where it binds.

    Returns:
        `... × m`.

    Examples:
        >>> sontag(torch.tensor(3.0), torch.tensor([2.0]))  # 3 + 2 u = −√(9 + 16)
        tensor([-4.])
    """
    b = as_tensor("b", b)
    a = as_tensor("a", a, b.dtype, b.device)
    length = torch.linalg.vector_norm(b, dim=-1)
    acts = length > 0
    length = torch.where(acts, length, 1.0)
    pull, floor = a / length, gain * length
    total = torch.hypot(pull, floor) + pull.abs()
    # For a < 0 the sum pull + hypot cancels; its conjugate does not.
    effort = torch.where(pull > 0, total, torch.where(pull == 0, pull + floor, floor * (floor / total)))
    if max_gain is not None:
        effort = torch.minimum(effort, max_gain * length)
    return -effort.unsqueeze(-1) * (b / length.unsqueeze(-1))


class SontagController(Controller):
    """Sontag's formula on the worst case of one certificate: explicit, and without input limits.

    Where g is uncertain too, its slope is first reduced by the most that the error could take away. The status is
    `INFEASIBLE` where no slope is left and the certificate fails, and `RELAXED` where only `max_gain` makes it fail.
    A hard barrier is never called `RELAXED`: if the cap makes it fail, that too is `INFEASIBLE`. Of a barrier with
    kinks, the formula serves the branch with the least margin, and the status covers them all.

    Args:
        dynamics: What is known about the system.
        certificate: What must hold, with one value. The size of its penalty is not used.
        gain: The feedback gain where the certificate only just holds without input.
        max_gain: A cap on the gain, for a sampled loop that would chatter.

    Raises:
        ValueError: If a gain is not positive, or the certificate is a barrier with several values.
    """

    def __init__(
        self, dynamics: Dynamics, certificate: Certificate, *, gain: float = 1.0, max_gain: float | None = None
    ) -> None:
        super().__init__(dynamics, certificate)
        if not (gain > 0 and (max_gain is None or max_gain > 0)):
            raise ValueError(f"gain and max_gain must be positive, got {gain} and {max_gain}.")
        if (count := len(set(certificate.owners))) != 1:
            raise ValueError(
                f"Sontag's formula takes one constraint, and this barrier has {count}: use SOCPController."
            )
        self.constraints(*self._probe())  # which refuses a barrier that needs more derivatives than the GP has
        self.gain, self.max_gain = gain, max_gain

    def decide(self, states: Tensor, reference: Tensor, context: Context | None = None) -> Solution:
        """Return the reference with the formula's correction added.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters, if a barrier needs them.
        """
        with torch.set_grad_enabled(torch.is_grad_enabled() and self._is_tracked(states, reference)):
            constraints = self.constraints(states, reference, *if_any(context))
            affine, cones, *_ = ConeProblem(constraints).stacked()
            return self._decision(Solution(*self._formula(affine, cones, reference)), constraints)

    def law_on_arrays(self) -> ArrayLaw:
        """Return the formula for one state, on a tape."""
        self._require_plain(SontagController)
        return _SontagLaw(self)

    def _formula(self, affine: Tensor, cones: Tensor, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the inputs, the statuses and the margins, given the `points × branches` parts of the constraints."""
        branches = ConeConstraint(affine, cones)
        room, slope, errors = branches.margin(reference.unsqueeze(1)), affine[..., 1:], cones[..., 1:]
        # The formula moves the input along the mean slope, so only the error in that direction counts.
        length = vector_norm(slope, dim=-1).clamp_min(torch.finfo(slope.dtype).tiny)
        direction = slope / length.unsqueeze(-1)
        slope_error = vector_norm((errors * direction[:, :, None, None]).sum(-1), dim=-1).sum(-1)
        robust_slope = direction * (length - slope_error).clamp_min(0).unsqueeze(-1)
        room, tightest = room.min(1)
        robust_slope = robust_slope.gather(1, tightest.view(-1, 1, 1).expand(-1, 1, slope.shape[-1]))[:, 0]
        inputs = reference + sontag(-room, robust_slope, gain=self.gain, max_gain=self.max_gain)

        point, certificate = inputs.detach().unsqueeze(1), self.certificates[0]
        margin = branches.margin(point).detach()
        rounding = 64 * torch.finfo(margin.dtype).eps * (affine * homogeneous(point)).abs().sum(-1)
        capped = (
            Status.INFEASIBLE if isinstance(certificate, Barrier) and certificate.penalty is None else Status.RELAXED
        )
        status = torch.where(robust_slope.any(-1), capped, Status.INFEASIBLE) * (margin < -rounding).any(1)
        return inputs, status.masked_fill(~margin.isfinite().all(1), Status.FAILED), margin

    def _is_tracked(self, *tensors: Tensor) -> bool:
        """Return whether anything wants a gradient. If not, the inputs should carry no graph."""
        return any(tensor.requires_grad for tensor in (*tensors, *self.parameters(), *self.buffers()))


class _SontagLaw:
    """A `SontagController` as a `ArrayLaw`. Its formula is traced in the first call, which `ControlLoop` makes."""

    def __init__(self, controller: SontagController) -> None:
        self._controller = controller
        self._replay: Replay | None = None

    def __call__(self, affine: Array, cones: Array, penalties: Array, sample: Array, model: Model) -> Answer:
        controller, system = self._controller, self._controller.dynamics.nominal
        reference = sample[system.state_dim : system.state_dim + system.input_dim]
        settings = cones.shape, controller.gain, controller.max_gain, penalties[0] < math.inf
        if self._replay is None:
            example = [system.beta.new_ones(1, *part.shape) for part in (affine, cones, reference)]
            self._replay, self._settings = Replay(controller._formula, [example]), settings
        if settings != self._settings:
            raise UntraceableError(f"a gain or the shape of its GP {CHANGED}")
        inputs, status, margins = self._replay(np.concatenate([affine, cones, reference], None))
        return Answer(inputs[0], Status(int(status[0])), margins[0])
