"""Controllers: modules from states to inputs that say, for each state, whether their certificates hold."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.linalg import vector_norm

from compaware_control.bounds import BoundKind
from compaware_control.certificates import Barrier, BarrierConstraint, Certificate, register
from compaware_control.checkpoint import dynamics_state, restore_dynamics
from compaware_control.cone import (
    ConeConstraint,
    ConeProblem,
    ConeSolver,
    InputSet,
    Solution,
    Status,
    solve,
    solve_differentiably,
)
from compaware_control.cone.direct import Array, as_array, as_solution, limit_arrays
from compaware_control.cone.layer import require_layer
from compaware_control.cone.limits import as_double
from compaware_control.context import Context, Needs
from compaware_control.dynamics import Dynamics
from compaware_control.prediction import Sigma, homogeneous
from compaware_control.sampling import SampledProblem
from compaware_control.sontag import sontag

if TYPE_CHECKING:
    from compaware_control.loop import ControlLoop


@dataclass(frozen=True, eq=False)
class Decision(Solution):
    """A controller's `Solution`, with what its margins rest on.

    The margins are in the order of the certificates, and a barrier with several values has one for each.

    Attributes:
        bound: Which kind of β was used. None if the model was taken as exact.
        sigma: How σ was taken, likewise.
        inside: `...`, true where the state is in the set that the barriers keep invariant. For a high-order barrier
            that is less than {E ≤ 0}: it leaves out states that approach the edge too fast. None without a barrier.
    """

    bound: BoundKind | None
    sigma: Sigma | None
    inside: Tensor | None = None


class Controller(nn.Module, ABC):
    """What all controllers share. Assign to `dynamics` whenever more has been learned.

    The state dict holds the learned posterior and the bound as plain tensors and numbers, beside the settings.

    Args:
        dynamics: What is known about the system.
        *certificates: What must hold.

    Raises:
        TypeError: If the arguments are not dynamics and at least one certificate.
        ValueError: If a certificate's functions do not fit the system.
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

    @property
    def needs(self) -> Needs:
        """Whether a call needs the time, and which parameters."""
        return reduce(operator.or_, (certificate.needs for certificate in self.certificates))

    def forward(
        self,
        states: Tensor,
        reference: Tensor | None = None,
        *,
        time: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        parameter_rates: ArrayLike | None = None,
    ) -> Decision:
        """Return the inputs for `... × n` states.

        Args:
            states: One state, or any batch of them.
            reference: `... × m` or `m`, the input to stay near. None is zero.
            time: In s, for barriers that are time-varying: one, or `...`.
            parameters: For barriers that have parameters: one set of them, or one for each state.
            parameter_rates: Their rates of change, such as an obstacle's velocity. None says that they stand still.

        Raises:
            TypeError: If the states or the reference are not tensors.
            ValueError: If a shape or dtype is wrong, or a barrier needs what the call does not give.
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
        context = self.needs.context(states, time, parameters, parameter_rates)
        flat = states.reshape(-1, system.state_dim), reference.expand(*batch, m).reshape(-1, m)
        found = self.decide(*flat, *_if_any(context))
        inside = found.inside if isinstance(found, Decision) else None
        return Decision(
            found.input.reshape(*batch, m),
            found.status.reshape(batch),
            found.margin.reshape(*batch, found.margin.shape[-1]),
            self.dynamics.bound_kind,
            self.dynamics.sigma,
            None if inside is None else inside.reshape(batch),
        )

    def for_loop(self) -> "ControlLoop":
        """Return the call for a control loop: the same `Decision` for one state, without autograd, at least cost.

        Your functions are traced now, once. The result follows later changes to `dynamics`, the limits and any tensor.
        Where tracing fails it calls the controller itself, and a `SlowLoopWarning` says why.

        Examples:
            >>> from compaware_control import ControlAffineSystem
            >>> cart = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones(len(x), 1, 1), 1, 1)
            >>> step = SOCPController(cart, Barrier(lambda x: x[:, 0] - 1)).for_loop()
            >>> step(torch.tensor([0.75]), torch.tensor([2.0])).input
            tensor([0.2500])
        """
        from compaware_control.loop import ControlLoop  # which imports this module

        return ControlLoop(self)

    @abstractmethod
    def decide(self, states: Tensor, reference: Tensor, context: Context | None = None) -> Solution:
        """Return the solution for a flat batch.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters. It is passed only if a barrier needs it.
        """

    def constraints(self, states: Tensor, reference: Tensor, context: Context | None = None) -> list[ConeConstraint]:
        """Return a constraint for each certificate, or for each value of a barrier that has several.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters, if a barrier needs them.
        """
        if context is None:
            self.needs.require(None, None, None)
        rates = self.dynamics.predict(states)
        found: list[ConeConstraint] = []
        for certificate in self.certificates:
            extra = [context] if certificate.needs else []
            constraint = certificate.constraint(self.dynamics, rates, states, reference, *extra)
            found += constraint.for_each_value() if isinstance(constraint, BarrierConstraint) else [constraint]
        return found

    def get_extra_state(self) -> dict[str, Any]:
        """Return what has been learned, for `state_dict`."""
        return dynamics_state(self.dynamics) | {"certificates": self._certificate_kinds()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore what had been learned, for `load_state_dict`.

        Args:
            state: What `get_extra_state` returned.

        Raises:
            ValueError: If it is of another format, or from other certificates or another structure of kernel.
        """
        dynamics, kinds = restore_dynamics(self.dynamics, state), self._certificate_kinds()
        if state["certificates"] != kinds:
            raise ValueError(
                f"The checkpoint has the certificates {state['certificates']}, in that order, not {kinds}."
            )
        self.dynamics = dynamics

    def _certificate_kinds(self) -> list[str]:
        return [
            ("hard " if each.penalty is None else "soft ")
            + type(each).__name__
            + (f" of degree {each.relative_degree}" if isinstance(each, Barrier) and each.relative_degree > 1 else "")
            for each in self.certificates
        ]

    def _probe(self) -> tuple[Any, ...]:
        """Return arguments for `constraints` with which to find, when a controller is built, whether they fit."""
        states = self.dynamics.nominal.probes()
        return (
            states,
            states.new_zeros(len(states), self.dynamics.nominal.input_dim),
            *_if_any(self.needs.example(states)),
        )

    def _decision(self, solution: Solution, constraints: Sequence[ConeConstraint]) -> Decision:
        basis = self.dynamics.bound_kind, self.dynamics.sigma, inside_barriers(constraints)
        return Decision(solution.input, solution.status, solution.margin, *basis)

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
            and all parameters. The inputs are the same without it, and come faster.
        sample_time: For how long each input is held, in s. The hard certificates then hold between samples too, on
            the assumptions in the manual. None checks them only at the state given.

    Raises:
        ValueError: If the weight, the limits or the sample time do not fit, or both `differentiable` and
            `sample_time` are given.

    Examples:
        >>> from compaware_control import ControlAffineSystem, Lyapunov
        >>> unstable = ControlAffineSystem(lambda x: x, lambda x: torch.ones(len(x), 1, 1), 1, 1)
        >>> goal = Lyapunov(lambda x: x[:, 0] ** 2, rate=2.0)
        >>> decision = SOCPController(unstable, goal, limits=InputSet.box([-1], [1]))(torch.tensor([[0.25], [3.0]]))
        >>> decision.input[:, 0], decision.satisfied
        (tensor([-0.5000, -1.0000]), tensor([ True, False]))
    """

    weight: Tensor | None
    sample_time: float | None = None

    def __init__(
        self,
        dynamics: Dynamics,
        *certificates: Certificate,
        weight: Any = None,
        limits: InputSet | None = None,
        differentiable: bool = False,
        sample_time: float | None = None,
    ) -> None:
        super().__init__(dynamics, *certificates)
        if sample_time is not None and not 0 < sample_time < math.inf:
            raise ValueError(f"sample_time must be positive and finite, in seconds; got {sample_time}.")
        if sample_time is not None and differentiable:
            raise ValueError(
                "No gradient flows through the search that sample_time needs. Tune with differentiable=True and no "
                "sample_time, then give the same certificates to a controller that has one."
            )
        if differentiable:
            require_layer()
        register(self, "weight", weight if weight is None or isinstance(weight, Tensor) else as_double(weight))
        self.limits, self.differentiable = limits, differentiable
        self.sample_time = None if sample_time is None else float(sample_time)
        # This checks the weight, and loads the compiled solver now and not in the first call.
        ConeSolver(dynamics.nominal.input_dim, self.problem(*self._probe()).weight)

    def problem(self, states: Tensor, reference: Tensor, context: Context | None = None) -> ConeProblem:
        """Return the problems at some states, as plain data. They leave out what `sample_time` adds.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters, if a barrier needs them.
        """
        constraints = self.constraints(states, reference, *_if_any(context))
        return ConeProblem(constraints, reference, self.metric, self.limits)

    @property
    def metric(self) -> Tensor | None:
        """The weight as an `m × m` matrix, or None for the identity."""
        return self.weight.diag() if self.weight is not None and self.weight.ndim == 1 else self.weight

    def decide(self, states: Tensor, reference: Tensor, context: Context | None = None) -> Solution:
        """Return the solutions of the problems.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters, if a barrier needs them.
        """
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.differentiable):
            problem = self.problem(states, reference, *_if_any(context))
            if self.sample_time is not None:
                solution = self._solve_sampled(problem, self.sample_time, states, reference, context)
            else:
                solution = solve_differentiably(problem) if self.differentiable else solve(problem)
            return self._decision(solution, problem.constraints)

    def _solve_sampled(
        self, problem: ConeProblem, sample_time: float, states: Tensor, reference: Tensor, context: Context | None
    ) -> Solution:
        affine, cones, penalties, references = map(as_array, problem.stacked())
        m, model = reference.shape[-1], _TorchModel(self, reference, context)
        solver, limits = ConeSolver(m, problem.weight, states.dtype), limit_arrays(problem.limits)
        sampled = SampledProblem(model, solver, penalties, limits, self.dynamics.outputs, sample_time)
        return as_solution(sampled.solve(as_array(states), references, affine, cones), affine.shape[:2], m, states)


@dataclass(frozen=True, eq=False)
class _TorchModel:
    """A controller as a `sampling.Model`, for the samples with these references and this context."""

    controller: SOCPController
    reference: Tensor
    context: Context | None

    def rates(self, states: Array) -> tuple[Array, Array]:
        dynamics = self.controller.dynamics
        rates = dynamics.predict(torch.from_numpy(states).to(self.reference))
        return as_array(rates.mean), as_array(dynamics.beta[:, None, None, None] * rates.factors)

    def rows(self, states: Array, owners: np.ndarray, elapsed: Array) -> tuple[Array, Array]:
        index = torch.from_numpy(owners).to(self.reference.device)
        at, later = (torch.from_numpy(part).to(self.reference) for part in (states, elapsed))
        context = self.context and self.context.take(index).after(later)
        affine, cones, *_ = self.controller.problem(at, self.reference[index], *_if_any(context)).stacked()
        return as_array(affine), as_array(cones)


class QPController(SOCPController):
    """The CLF-QP and CBF-QP baseline: an `SOCPController` that trusts the nominal model alone.

    Args:
        dynamics: Only their nominal model is used.
        *certificates: What must hold.
        **options: Those of `SOCPController`.
    """

    def __init__(self, dynamics: Dynamics, *certificates: Certificate, **options: Any) -> None:
        super().__init__(dynamics.nominal, *certificates, **options)


class SontagController(Controller):
    """Sontag's formula on the worst case of one certificate: explicit, and without input limits.

    Where g is uncertain too, its slope is first reduced by the most that the error could take away. The status is
    `INFEASIBLE` where no slope is left and the certificate fails, and `RELAXED` where only `max_gain` makes it fail.
    A hard barrier is never called `RELAXED`: if the cap makes it fail, that too is `INFEASIBLE`.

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
        if (count := len(self.constraints(*self._probe()))) != 1:
            raise ValueError(
                f"Sontag's formula takes one constraint, and this barrier has {count}: use SOCPController."
            )
        self.gain, self.max_gain = gain, max_gain

    def decide(self, states: Tensor, reference: Tensor, context: Context | None = None) -> Solution:
        """Return the reference with the formula's correction added.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters, if a barrier needs them.
        """
        with torch.set_grad_enabled(torch.is_grad_enabled() and self._is_tracked(states, reference)):
            (constraint,) = self.constraints(states, reference, *_if_any(context))
            # The formula moves the input along the mean slope, so only the error in that direction counts.
            slope = constraint.affine[:, 1:]
            length = vector_norm(slope, dim=-1).clamp_min(torch.finfo(slope.dtype).tiny)
            direction = slope / length.unsqueeze(-1)
            slope_error = vector_norm((constraint.cones[..., 1:] * direction[:, None, None]).sum(-1), dim=-1).sum(-1)
            sure_slope = direction * (length - slope_error).clamp_min(0).unsqueeze(-1)
            inputs = reference + sontag(
                -constraint.margin(reference), sure_slope, gain=self.gain, max_gain=self.max_gain
            )

        margin = constraint.margin(inputs).detach()
        rounding = 64 * torch.finfo(margin.dtype).eps * (constraint.affine * homogeneous(inputs)).abs().sum(-1)
        hard_barrier = isinstance(constraint, BarrierConstraint) and constraint.penalty is None
        capped = Status.INFEASIBLE if hard_barrier else Status.RELAXED
        status = torch.where(sure_slope.any(-1), capped, Status.INFEASIBLE) * (margin < -rounding)
        status = status.masked_fill(~margin.isfinite(), Status.FAILED)
        return self._decision(Solution(inputs, status, margin.unsqueeze(-1)), [constraint])

    def _is_tracked(self, *tensors: Tensor) -> bool:
        """Return whether anything wants a gradient. If not, the inputs should carry no graph."""
        return any(tensor.requires_grad for tensor in (*tensors, *self.parameters(), *self.buffers()))


def inside_barriers(constraints: Sequence[ConeConstraint]) -> Tensor | None:
    """Return the `points` mask of states that lie in the invariant set of every barrier, or None without a barrier.

    Args:
        constraints: A controller's constraints, each with the leading axis `points`. Only those of barriers count.
    """
    flags = [each.inside for each in constraints if isinstance(each, BarrierConstraint)]
    return reduce(operator.and_, flags) if flags else None


def _if_any(context: Context | None) -> list[Context]:
    """Return the context as optional arguments, so that a subclass that needs none need not accept one."""
    return [] if context is None else [context]
