"""What all controllers share: checking a call, posing the constraints, and saving what has been learned."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor, nn

from compaware_control.certificates import Barrier, BarrierConstraint, Certificate
from compaware_control.certificates.certificate import least_margins, needs_of
from compaware_control.certificates.context import Context, Needs
from compaware_control.checkpoint import dynamics_state, restore_dynamics
from compaware_control.cone import ConeConstraint, Solution
from compaware_control.decision import Decision
from compaware_control.dynamics import Dynamics, LearnedDynamics
from compaware_control.loop import ControlLoop
from compaware_control.loop.step import ArrayLaw
from compaware_control.tracing import UntraceableError
from gpytorch_compaware import compiled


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
        if isinstance(dynamics, LearnedDynamics):  # now, and not in the first call
            compiled.warm_up("posterior")
        self.dynamics = dynamics
        self.certificates: Any = nn.ModuleList(certificates)

    @property
    def needs(self) -> Needs:
        """Whether a call needs the time, and which parameters."""
        return needs_of(self.certificates)

    def forward(
        self,
        states: Tensor | ArrayLike,
        reference: Tensor | ArrayLike | None = None,
        *,
        time: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        parameter_rates: ArrayLike | None = None,
    ) -> Decision:
        """Return the inputs for `... × n` states.

        Args:
            states: One state, or any batch of them, as a tensor or any array.
            reference: `... × m` or `m`, the input to stay near. None is zero.
            time: In s, for barriers that are time-varying: one, or `...`.
            parameters: For barriers that have parameters: one set of them, or one for each state.
            parameter_rates: Their rates of change, such as an obstacle's velocity. None says that they stand still.

        Raises:
            TypeError: If the states or the reference are not arrays of numbers.
            ValueError: If a shape or dtype is wrong, or a barrier needs what the call does not give.
        """
        system = self.dynamics.nominal
        states = system.tensor("states", states)
        if states.shape[-1:] != (system.state_dim,) or states.dtype != system.dtype:
            given = f"{states.dtype} of shape {tuple(states.shape)}"
            raise ValueError(f"states must be {system.dtype} of shape ... × {system.state_dim}, got {given}.")
        batch, m = states.shape[:-1], system.input_dim
        reference = states.new_zeros(m) if reference is None else system.tensor("reference", reference).to(states)
        if reference.shape not in ((m,), (*batch, m)):
            raise ValueError(f"reference must have shape {(*batch, m)}, got {tuple(reference.shape)}.")
        context = self.needs.context(states, time, parameters, parameter_rates)
        flat = states.reshape(-1, system.state_dim), reference.expand(*batch, m).reshape(-1, m)
        found = self.decide(*flat, *if_any(context))
        inside = found.inside if isinstance(found, Decision) else None
        margin = least_margins(self.certificates, found.margin)
        return Decision(
            found.input.reshape(*batch, m),
            found.status.reshape(batch),
            margin.reshape(*batch, margin.shape[-1]),
            self.dynamics.bound_kind,
            self.dynamics.sigma,
            None if inside is None else inside.reshape(batch),
        )

    def for_loop(self, frozen: bool = False) -> ControlLoop:
        """Return the call for a control loop: the same `Decision` for one state, without autograd, at least cost.

        Your functions are traced now, once. The result follows later changes to `dynamics`, the limits and any tensor.
        Where the trace cannot serve, torch does, and a `SlowLoopWarning` says why.

        Args:
            frozen: False compares your functions' values with the trace in each call, and so notices when a number
                that they read has changed. True is several times faster: it reads such Python values once, now, as
                `jax.jit` does, and **ignores later changes**.

        Examples:
            >>> import torch
            >>> from compaware_control import Barrier, ControlAffineSystem, SOCPController
            >>> cart = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones(len(x), 1, 1), 1, 1)
            >>> step = SOCPController(cart, Barrier(lambda x: x[:, 0] - 1)).for_loop()
            >>> step(torch.tensor([0.75]), torch.tensor([2.0])).input
            tensor([0.2500])
        """
        return ControlLoop(self, frozen)

    def law_on_arrays(self) -> ArrayLaw:
        """Return what `decide` does with its constraints, for one state on arrays. A `ControlLoop` calls this.

        Raises:
            UntraceableError: If the controller has no such form.
        """
        raise UntraceableError("it has a decide method of its own")

    @abstractmethod
    def decide(self, states: Tensor, reference: Tensor, context: Context | None = None) -> Solution:
        """Return the solution for a flat batch.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters. It is passed only if a barrier needs it.
        """

    def constraints(
        self, states: Tensor | ArrayLike, reference: Tensor | ArrayLike, context: Context | None = None
    ) -> list[ConeConstraint]:
        """Return a constraint for each certificate, or for each branch of each value of a barrier.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters, if a barrier needs them.
        """
        if context is None:
            self.needs.require(None, None, None)
        system = self.dynamics.nominal
        states, reference = system.tensor("states", states), system.tensor("reference", reference)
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

    def _require_plain(self, kind: type) -> None:
        """Raise `UntraceableError` if a call does anything but what a controller of this kind does."""
        for method in ("forward", "decide", "problem", "constraints"):
            if method in vars(self) or getattr(type(self), method, None) is not getattr(kind, method, None):
                raise UntraceableError(f"it has a {method} method of its own")
        if self._forward_hooks or self._forward_pre_hooks:
            raise UntraceableError("it has a forward hook")
        if not all(certificate.has_plain_constraint() for certificate in self.certificates):
            raise UntraceableError("a certificate has a constraint method of its own")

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
            *if_any(self.needs.example(states)),
        )

    def _decision(self, solution: Solution, constraints: Sequence[ConeConstraint]) -> Decision:
        flags = [each.inside for each in constraints if isinstance(each, BarrierConstraint)]
        basis = self.dynamics.bound_kind, self.dynamics.sigma, reduce(operator.and_, flags) if flags else None
        return Decision(solution.input, solution.status, solution.margin, *basis)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Controller":
        """Let `to`, `double` and `cuda` reach the dynamics."""
        super()._apply(fn, recurse)
        moved = fn(self.dynamics.beta)
        self.dynamics = self.dynamics.to(moved.device, moved.dtype)
        return self


def if_any(context: Context | None) -> list[Context]:
    """Return the context as optional arguments, so that a subclass that needs none need not accept one."""
    return [] if context is None else [context]
