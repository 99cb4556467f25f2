"""Controllers: modules from states to inputs that say, for each state, whether their certificates hold."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from compaware_control.bounds import BoundKind
from compaware_control.certificates import Certificate, register
from compaware_control.checkpoint import dynamics_state, restore_dynamics
from compaware_control.cone import ConeConstraint, ConeProblem, InputSet, Solution, Status, solve, solve_differentiably
from compaware_control.cone.layer import require_layer
from compaware_control.cone.limits import as_double
from compaware_control.cone.problem import weight_root
from compaware_control.dynamics import Dynamics
from compaware_control.prediction import Sigma, homogeneous
from compaware_control.sontag import sontag


@dataclass(frozen=True, eq=False)
class Decision(Solution):
    """A controller's `Solution`, with what its margins rest on.

    Attributes:
        bound: Which kind of β was used. None if the model was taken as exact.
        sigma: How σ was taken, likewise.
    """

    bound: BoundKind | None
    sigma: Sigma | None


class Controller(nn.Module, ABC):
    """What all controllers share. Assign to `dynamics` whenever more has been learned.

    The state dict holds the learned posterior and the bound as plain tensors and numbers, beside the settings.
    """

    def __init__(self, dynamics: Dynamics, *certificates: Certificate) -> None:
        super().__init__()
        if not isinstance(dynamics, Dynamics):
            raise TypeError(
                f"dynamics must be LearnedDynamics or a ControlAffineSystem, got {type(dynamics).__name__}. "
                "A DynamicsPrior gives dynamics by its `condition`, with no samples if there are none yet."
            )
        if not certificates or not all(isinstance(certificate, Certificate) for certificate in certificates):
            given = ", ".join(type(certificate).__name__ for certificate in certificates) or "none"
            raise TypeError(
                f"A controller needs at least one certificate, such as Lyapunov(V) or Barrier(E), each as an argument "
                f"of its own; got {given}."
            )
        for certificate in certificates:
            certificate.check(dynamics.nominal)
        self.dynamics = dynamics
        self.certificates: Any = nn.ModuleList(certificates)

    def forward(self, states: Tensor, reference: Tensor | None = None) -> Decision:
        """Return the inputs for `... × n` states.

        Args:
            states: One state, or any batch of them.
            reference: `... × m` or `m`, the input to stay near. None is zero.
        """
        if not isinstance(states, Tensor) or not isinstance(reference, Tensor | None):
            raise TypeError(f"states and reference must be tensors, got {type(states)} and {type(reference)}.")
        system = self.dynamics.nominal
        if states.shape[-1:] != (system.state_dim,) or states.dtype != system.dtype:
            given = f"{states.dtype} of shape {tuple(states.shape)}"
            raise ValueError(f"states must be {system.dtype} of shape ... × {system.state_dim}, got {given}.")
        batch, m = states.shape[:-1], system.input_dim
        reference = states.new_zeros(m) if reference is None else reference.to(states)
        if reference.shape not in ((m,), (*batch, m)):
            raise ValueError(f"reference must have shape {(*batch, m)}, got {tuple(reference.shape)}.")
        found = self.decide(states.reshape(-1, system.state_dim), reference.expand(*batch, m).reshape(-1, m))
        margin = found.margin.reshape(*batch, len(self.certificates))
        basis = self.dynamics.bound_kind, self.dynamics.sigma
        return Decision(found.input.reshape(*batch, m), found.status.reshape(batch), margin, *basis)

    @abstractmethod
    def decide(self, states: Tensor, reference: Tensor) -> Solution:
        """Return the solution for `points × n` states and `points × m` references."""

    def constraints(self, states: Tensor, reference: Tensor) -> list[ConeConstraint]:
        """Return each certificate's constraint at `points × n` states."""
        rates = self.dynamics.predict(states)
        return [certificate.constraint(self.dynamics, rates, states, reference) for certificate in self.certificates]

    def get_extra_state(self) -> dict[str, Any]:
        """Return what has been learned, for `state_dict`."""
        return dynamics_state(self.dynamics) | {"certificates": self._certificate_kinds()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore what had been learned, for `load_state_dict`."""
        dynamics, kinds = restore_dynamics(self.dynamics, state), self._certificate_kinds()
        if state["certificates"] != kinds:
            raise ValueError(
                f"The checkpoint has the certificates {state['certificates']}, in that order, not {kinds}."
            )
        self.dynamics = dynamics

    def _certificate_kinds(self) -> list[str]:
        return [("hard " if each.penalty is None else "soft ") + type(each).__name__ for each in self.certificates]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Controller":
        """Let `to`, `double` and `cuda` reach the dynamics."""
        super()._apply(fn, recurse)
        moved = fn(self.dynamics.beta)
        self.dynamics = self.dynamics.to(moved.device, moved.dtype)
        return self


class SOCPController(Controller):
    """The allowed input nearest the reference for which every certificate holds despite the uncertainty.

    With one `Lyapunov` certificate this is the paper's GP-CLF-SOCP; with a `Barrier` it is a safety filter.

    Args:
        dynamics: What is known about the system.
        *certificates: What must hold.
        weight: `m × m` and positive definite, or its `m` diagonal entries: the metric of "nearest".
        limits: The allowed inputs. None allows any.
        differentiable: Solve through cvxpylayers, so that gradients flow from the input to the states, the reference
            and all parameters. Otherwise Clarabel is called directly, which is faster and gives no gradients.

    Example:
        >>> controller = SOCPController(dynamics, Lyapunov(V, rate=0.5), limits=InputSet.box([-1], [1]))
        >>> decision = controller(states)
        >>> decision.input[decision.satisfied]
    """

    weight: Tensor | None

    def __init__(
        self,
        dynamics: Dynamics,
        *certificates: Certificate,
        weight: Any = None,
        limits: InputSet | None = None,
        differentiable: bool = False,
    ) -> None:
        super().__init__(dynamics, *certificates)
        if differentiable:
            require_layer()
        register(self, "weight", weight if weight is None or isinstance(weight, Tensor) else as_double(weight))
        self.limits, self.differentiable = limits, differentiable
        states = dynamics.nominal.probes()
        problem = self.problem(states, states.new_zeros(len(states), dynamics.nominal.input_dim))
        if problem.weight is not None:
            weight_root(problem.weight)

    def problem(self, states: Tensor, reference: Tensor) -> ConeProblem:
        """Return the problems for `points × n` states and `points × m` references, as plain data."""
        weight = self.weight.diag() if self.weight is not None and self.weight.ndim == 1 else self.weight
        return ConeProblem(self.constraints(states, reference), reference, weight, self.limits)

    def decide(self, states: Tensor, reference: Tensor) -> Solution:
        """Solve the problems."""
        if self.differentiable:
            return solve_differentiably(self.problem(states, reference))
        with torch.no_grad():
            return solve(self.problem(states, reference))


class QPController(SOCPController):
    """The CLF-QP baseline: an `SOCPController`, with the same arguments, that trusts the nominal model alone."""

    def __init__(self, dynamics: Dynamics, *certificates: Certificate, **options: Any) -> None:
        super().__init__(dynamics.nominal, *certificates, **options)


class SontagController(Controller):
    """Sontag's formula on the worst case of one certificate: explicit, and without input limits.

    Where g is uncertain too, its slope is first reduced by the most that the error could take away. The status is
    `INFEASIBLE` where no slope is left and the certificate fails, and `RELAXED` where only `max_gain` makes it fail.

    Args:
        dynamics: What is known about the system.
        certificate: What must hold. Its penalty is not used.
        gain: The feedback gain where the certificate only just holds without input.
        max_gain: A cap on the gain, for a sampled loop that would chatter.
    """

    def __init__(
        self, dynamics: Dynamics, certificate: Certificate, *, gain: float = 1.0, max_gain: float | None = None
    ) -> None:
        super().__init__(dynamics, certificate)
        if not (gain > 0 and (max_gain is None or max_gain > 0)):
            raise ValueError(f"gain and max_gain must be positive, got {gain} and {max_gain}.")
        self.gain, self.max_gain = gain, max_gain

    def decide(self, states: Tensor, reference: Tensor) -> Solution:
        """Add the formula's correction to the reference."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and self._is_tracked(states, reference)):
            (constraint,) = self.constraints(states, reference)
            slope = constraint.affine[:, 1:]
            length = vector_norm(slope, dim=-1).clamp_min(torch.finfo(slope.dtype).tiny)
            direction = slope / length.unsqueeze(-1)
            doubt = vector_norm((constraint.cones[..., 1:] * direction[:, None, None]).sum(-1), dim=-1).sum(-1)
            sure = direction * (length - doubt).clamp_min(0).unsqueeze(-1)
            inputs = reference + sontag(-constraint.margin(reference), sure, gain=self.gain, max_gain=self.max_gain)

        margin = constraint.margin(inputs).detach()
        rounding = 64 * torch.finfo(margin.dtype).eps * (constraint.affine * homogeneous(inputs)).abs().sum(-1)
        status = torch.where(sure.any(-1), Status.RELAXED, Status.INFEASIBLE) * (margin < -rounding)
        return Solution(inputs, status.masked_fill(~margin.isfinite(), Status.FAILED), margin.unsqueeze(-1))

    def _is_tracked(self, *tensors: Tensor) -> bool:
        """Return whether anything wants a gradient. If not, the inputs should carry no graph."""
        return any(tensor.requires_grad for tensor in (*tensors, *self.parameters(), *self.buffers()))
