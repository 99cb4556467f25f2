"""Controllers that solve a second-order cone program (SOCP) at each state.

    minimise     ‖u − reference‖²_W + Σ penalty · slack²
    subject to   eᵀ mean(x, u) + Σ_d |e_d| β_d σ_d(x, u) ≤ P(x, u) + slack     for each certificate, with e = ∇E(x),
                 u within the limits.

A hard certificate has no slack. This is the GP-CLF-SOCP of Cao, Capone, Yadav, Hirche and Pan, "Computation-Aware
Learning for Stable Control with Gaussian Process". With σ = 0 it is the usual CLF-QP or CBF-QP.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.certificates import Certificate
from compaware_control.certificates.certificate import register
from compaware_control.certificates.context import Context
from compaware_control.cone import (
    ConeProblem,
    ConeSolver,
    InputSet,
    Solution,
    solve,
    solve_differentiably,
)
from compaware_control.cone.direct import Answer, as_solution, limit_arrays
from compaware_control.cone.layer import require_layer
from compaware_control.cone.limits import as_double
from compaware_control.cone.sampling import Model, SampledProblem
from compaware_control.controllers.controller import Controller, if_any
from compaware_control.dynamics import Dynamics
from compaware_control.loop.step import ArrayLaw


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

    def problem(
        self, states: Tensor | ArrayLike, reference: Tensor | ArrayLike, context: Context | None = None
    ) -> ConeProblem:
        """Return the problems at some states, as plain data. They leave out what `sample_time` adds.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and parameters, if a barrier needs them.
        """
        reference = self.dynamics.nominal.tensor("reference", reference)
        constraints = self.constraints(states, reference, *if_any(context))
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
            problem = self.problem(states, reference, *if_any(context))
            if self.sample_time is not None:
                solution = self._solve_sampled(problem, self.sample_time, states, reference, context)
            else:
                solution = solve_differentiably(problem) if self.differentiable else solve(problem)
            return self._decision(solution, problem.constraints)

    def law_on_arrays(self) -> ArrayLaw:
        """Return the solve for one state."""
        self._require_plain(SOCPController)
        return _ConeLaw(self)

    def _solve_sampled(
        self, problem: ConeProblem, sample_time: float, states: Tensor, reference: Tensor, context: Context | None
    ) -> Solution:
        affine, cones, penalties, references = map(as_array, problem.stacked())
        m, model = reference.shape[-1], _TorchModel(self, reference, context)
        solver, limits = ConeSolver(m, problem.weight, states.dtype), limit_arrays(problem.limits)
        sampled = SampledProblem(model, solver, penalties, limits, self.dynamics.outputs, sample_time)
        return as_solution(sampled.solve(as_array(states), references, affine, cones), affine.shape[:2], m, states)


class _ConeLaw:
    """An `SOCPController` as a `ArrayLaw`, which follows its weight, its limits and its sample time."""

    def __init__(self, controller: SOCPController) -> None:
        self._controller, system = controller, controller.dynamics.nominal
        self._reference = slice(system.state_dim, system.state_dim + system.input_dim)
        self._weight: Any = ()  # unlike any weight, so that the solver is made
        self._no_limits = np.zeros((0, system.input_dim)), np.zeros(0)
        self._addresses: tuple[int, ...] = ()  # of the limits of which `_faces` are views

    def _limits(self) -> tuple[Array, Array]:
        """Return the controller's limits as they are now."""
        if (limits := self._controller.limits) is None:
            return self._no_limits
        addresses = id(limits), limits.matrix.data_ptr(), limits.bound.data_ptr()
        if addresses != self._addresses:
            matrix, bound = as_array(limits.matrix), as_array(limits.bound)
            m = self._no_limits[0].shape[1]
            if bound.ndim != 1 or matrix.shape != (len(bound), m):
                raise ValueError(f"The limits must be on {m} inputs, got a matrix of shape {matrix.shape}.")
            self._faces, self._held = (matrix, bound), limits  # held, so that no other object gets its id
            self._addresses = id(limits), matrix.ctypes.data, bound.ctypes.data  # those of a copy never match
        return self._faces

    def __call__(self, affine: Array, cones: Array, penalties: Array, sample: Array, model: Model) -> Answer:
        controller, reference, limits = self._controller, sample[self._reference], self._limits()
        buffers = controller._buffers  # a module's own look-up takes a twentieth of a step
        given = buffers["weight"] if "weight" in buffers else controller.weight  # noqa: SIM401
        weight = None if given is None else given.tolist()
        if weight != self._weight:
            system = controller.dynamics.nominal
            self._solver, self._weight = ConeSolver(system.input_dim, controller.metric, system.dtype), weight
        if controller.sample_time is None:
            return self._solver.unchecked(affine, cones, penalties.copy(), limits[0], limits[1], reference)
        outputs = controller.dynamics.outputs
        sampled = SampledProblem(model, self._solver, penalties, limits, outputs, controller.sample_time)
        return sampled.solve(sample[None, : self._reference.start], reference[None], affine[None], cones[None])[0]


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
        affine, cones, *_ = self.controller.problem(at, self.reference[index], *if_any(context)).stacked()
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
