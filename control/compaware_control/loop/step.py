"""One step of a control loop: the `Conditions` at the state, the GP's prediction there, and the controller's law."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike

from compaware_control.arrays import Array, as_array
from compaware_control.cone import assembly
from compaware_control.cone.direct import Answer
from compaware_control.cone.sampling import Model
from compaware_control.decision import Decision, from_arrays
from compaware_control.dynamics import Dynamics, LearnedDynamics
from compaware_control.loop.conditions import Conditions, Rows, checked_argument
from compaware_control.loop.replay import CHANGED
from compaware_control.prediction import predict_affine
from compaware_control.tracing import UntraceableError
from gpytorch_compaware import compiled

_NOTHING_LEARNED = np.zeros((0, 1)), np.zeros((0, 0, 1, 1))
_NOT_COMPILED = "its kernel or its sigma has no compiled form, so torch makes the GP's prediction"


class SlowLoopWarning(UserWarning):
    """A `ControlLoop` cannot use its fastest route. Its decisions are the same, and come more slowly."""


class ArrayLaw(Protocol):
    """How a controller turns its constraints at one state into an input, on arrays."""

    def __call__(self, affine: Array, cones: Array, penalties: Array, sample: Array, model: Model) -> Answer:
        """Return the answer to the constraints that a `ConeSolver` takes.

        Args:
            affine: `constraints × (1 + m)`.
            cones: `constraints × k × r × (1 + m)`.
            penalties: `constraints`, infinite where hard.
            sample: Starts with the state and the reference.
            model: Gives the dynamics and the constraints at other states.

        Raises:
            UntraceableError: If a setting has changed in a way that it cannot follow.
        """


class ControlLoop:
    """A controller's call for one state, as `Controller.for_loop` returns it. Use one for each thread.

    Nothing is traced or compiled in a call. It follows the controller's `dynamics`, `limits`, `weight` and
    `sample_time`, and the entries of any tensor.

    Args:
        controller: The `Controller` to stand for.
        frozen: False compares your torch functions with their trace in each call, and calls torch where they differ.
            True reads the Python values that they use once, now, as `jax.jit` does, and **ignores later changes**.

    Attributes:
        frozen: As given.
        fallback_reason: Why calls are slower than they could be, or None.
    """

    def __init__(self, controller: Any, frozen: bool = False) -> None:
        self._controller, self.frozen = controller, frozen
        self.fallback_reason: str | None = None
        self._said: set[str] = set()
        self._model: _LoopModel | None = None
        nominal = controller.dynamics.nominal
        try:
            self._law: ArrayLaw = controller.law_on_arrays()
            self._certificates = self._present_certificates()
            self._model = _LoopModel(Conditions(nominal, self._certificates, frozen), controller.dynamics)
        except UntraceableError as error:
            self._slow_down(str(error))
        # The first real call should cost no more than the rest.
        self(nominal.probes()[0], time=0.0, parameters=controller.needs.parameters)

    @property
    def obstacle(self) -> str | None:
        """Another name for `fallback_reason`."""
        return self.fallback_reason

    def __call__(
        self,
        state: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        time: float | None = None,
        parameters: ArrayLike | None = None,
        parameter_rates: ArrayLike | None = None,
    ) -> Decision:
        """Return the controller's decision, with no batch axes and no gradients.

        Args:
            state: `n`, a tensor or any array.
            reference: `m`, the input to stay near. None is zero.
            time: In s, for barriers that are time-varying.
            parameters: For barriers that have parameters.
            parameter_rates: Their rates of change. None says that they stand still.

        Raises:
            ValueError: If a shape is wrong, or a barrier needs what the call does not give.
        """
        if (model := self._model) is not None:
            try:
                if not self.frozen or self._controller.dynamics is not model.dynamics:
                    self._follow(model)
                return self._decide(model, model.conditions.sample(state, reference, time, parameters, parameter_rates))
            except UntraceableError as error:
                self._model = None
                self._slow_down(str(error))
        system = self._controller.dynamics.nominal
        state = checked_argument("state", state, (system.state_dim,))
        reference = checked_argument("reference", reference, (system.input_dim,))
        with torch.no_grad():
            return self._controller(state, reference, time=time, parameters=parameters, parameter_rates=parameter_rates)

    def __repr__(self) -> str:
        values = "read once" if self.frozen else "checked in each call"
        return f"<ControlLoop of a {type(self._controller).__name__}; Python values are {values}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Make a copy by tracing again, since a copied tape would no longer follow the tensors that it reads."""
        return type(self), (self._controller, self.frozen)

    def _present_certificates(self) -> list[Any]:
        return [*self._controller._modules["certificates"]._modules.values()]  # iterating the usual way is slow

    def _follow(self, model: "_LoopModel") -> None:
        """Take up what has been assigned to the controller since the last call."""
        if (dynamics := self._controller.dynamics) is not model.dynamics:
            if dynamics.nominal != model.dynamics.nominal:
                raise UntraceableError(f"its nominal model {CHANGED}")
            model.take(dynamics)
        if not self.frozen and self._present_certificates() != self._certificates:
            raise UntraceableError(f"its list of certificates {CHANGED}")

    def _decide(self, model: "_LoopModel", sample: Array) -> Decision:
        conditions = model.conditions
        rows, model.sample = conditions.at(sample), sample
        affine, cones = model.constraints(rows, sample)
        inputs, status, margins = self._law(affine, cones, rows.penalties, sample, model)
        if (reason := conditions.fallback_reason or model.fallback_reason) is not None:
            self._slow_down(reason)
        if reason is not None or conditions.branched:
            margins = conditions.margins(margins)
        bound, sigma = model.basis
        return from_arrays(inputs, status, margins, bound, sigma, rows.inside, model.dynamics.nominal.dtype)

    def _slow_down(self, reason: str) -> None:
        self.fallback_reason = reason
        if reason not in self._said:
            self._said.add(reason)
            warnings.warn(
                f"This control loop is slower than it could be, because {reason}.", SlowLoopWarning, stacklevel=4
            )


@dataclass(eq=False)
class _LoopModel:
    """Conditions and dynamics as a `sampling.Model`, for the states that are reached from one `sample`."""

    conditions: Conditions
    dynamics: Dynamics

    def __post_init__(self) -> None:
        self.sample = np.empty(0)
        self._assemble = (compiled.choose("cone") or assembly).assemble
        if isinstance(self.dynamics, LearnedDynamics):  # a later posterior may need what this one does not
            compiled.warm_up("posterior")
        self.take(self.dynamics)

    def take(self, dynamics: Dynamics) -> None:
        """Use other dynamics, with the same nominal model, from now on."""
        self.dynamics, self._outputs = dynamics, np.array(dynamics.outputs, np.int64)
        self._beta, self._state_dim = as_array(dynamics.beta)[self._outputs], dynamics.nominal.state_dim
        self.basis = dynamics.bound_kind, dynamics.sigma
        self._affine: Callable[[Array], tuple[Array, Array]] | None = None
        self.fallback_reason = None
        self._relied_on: np.ndarray | None = None
        self._floor: Array | None = None
        if isinstance(dynamics, LearnedDynamics):
            self._floor = None if (floor := dynamics.floor) is None else as_array(floor)
            posterior = dynamics.posterior.compiled() if dynamics.sigma == "combined" else None
            self._affine = posterior.affine_for_loop() if posterior else None
            self.fallback_reason = None if posterior else _NOT_COMPILED

    def constraints(self, rows: Rows, sample: Array) -> tuple[Array, Array]:
        """Return the affine parts and the cones of some rows, at the state with which their sample starts."""
        if self.conditions.relied_on is not self._relied_on:
            self._relied_on = self.conditions.relied_on
            if self._relied_on[self._outputs].any():
                raise UntraceableError("a high-order barrier depends on a learned output, and needs the GP's gradient")
        (model, table), (mean, factors) = rows, self._learned(sample[: self._state_dim])
        (k, terms, rank, _), count, width = factors.shape, len(table), model.shape[1]
        affine, cones = np.empty((count, width)), np.empty((count, k * terms, rank, width))
        self._assemble(table, model, self._outputs, mean, factors, self._beta, affine, cones)
        return affine, cones

    def rates(self, states: Array) -> tuple[Array, Array]:
        mean = self.conditions.models(states)
        for i, state in enumerate(states):
            shift, factors = self._learned(state)
            if not i:
                shifts, roots = np.empty((len(states), *shift.shape)), np.empty((len(states), *factors.shape))
            shifts[i], roots[i] = shift, factors
        cones = np.zeros((*mean.shape[:2], *roots.shape[2:4], mean.shape[2]))
        mean[:, self._outputs, : shifts.shape[2]] += shifts
        cones[:, self._outputs, ..., : shifts.shape[2]] = self._beta[:, None, None, None] * roots
        return mean, cones

    def rows(self, states: Array, owners: np.ndarray, elapsed: Array) -> tuple[Array, Array]:
        samples = (self.conditions.moved(self.sample, *each) for each in zip(states, elapsed, strict=True))
        affine, cones = zip(*(self.constraints(self.conditions.at(each, False), each) for each in samples), strict=True)
        return np.array(affine), np.array(cones)

    def _learned(self, state: Array) -> tuple[Array, Array]:
        """Return what `_predicted` does, with the bound's floor as one more row of the factors."""
        mean, factors = self._predicted(state)
        if self._floor is not None:
            factors = np.concatenate([factors, np.zeros_like(factors[:, :, :1])], 2)
            factors[:, 0, -1, 0] = self._floor
        return mean, factors

    def _predicted(self, state: Array) -> tuple[Array, Array]:
        """Return the GP's `k × w` mean and `k × terms × r × w` factors at one state, until the next call."""
        if self._affine is not None:
            mean, factors = self._affine(state)
            return mean, factors[:, None]
        if not isinstance(dynamics := self.dynamics, LearnedDynamics):
            return _NOTHING_LEARNED
        with torch.no_grad():
            found = predict_affine(dynamics.posterior, dynamics.beta.new_tensor(state[None]), dynamics.sigma)
        return as_array(found.mean[0]), as_array(found.factors[0])
