"""One step of a control loop: the compiled posterior, the tape of everything else, and the compiled cone solver."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.cone import ConeSolver
from compaware_control.cone.direct import Array, limit_arrays
from compaware_control.cone.sampling import SampledProblem
from compaware_control.controllers import Controller, Decision, SOCPController
from compaware_control.loop.tape import BranchError
from compaware_control.loop.traced import Traced
from compaware_control.tracing import UntraceableError


class SlowLoopWarning(UserWarning):
    """A `ControlLoop` cannot use its fastest route. Its decisions are the same, and come more slowly."""


class ControlLoop:
    """A controller's call for one state, as `Controller.for_loop` returns it. Use one for each thread.

    Nothing is traced or compiled in a call. It follows the controller's `dynamics`, `limits`, `weight` and
    `sample_time`, and the entries of any tensor. If a Python value that your functions read is changed, it calls the
    controller itself from then on.

    Args:
        controller: The controller to stand for.

    Attributes:
        obstacle: Why calls are slower than they could be, or None.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self._needs = controller, controller.needs
        self._weight: Any = ()  # unlike any weight, so that the solver is made
        self.obstacle: str | None = None
        self._traced: Traced | None = None
        try:
            self._traced = Traced(controller)
            self._follow(self._traced)
        except UntraceableError as error:
            self._slow_down(str(error))
        self._warm_up()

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
        system, needs = self._controller.dynamics.nominal, self._needs
        needs.require(time, parameters, parameter_rates)
        given = [_checked("state", state, (system.state_dim,)), _checked("reference", reference, (system.input_dim,))]
        if needs:
            given.append(_checked("time", time, ()))
            given.append(_checked("parameters", parameters, needs.shape))
            given.append(_checked("parameter_rates", parameter_rates, needs.shape))
        # A tape drops products with zero, so it could overlook an entry that is not finite.
        if self._traced is not None and math.isfinite(sum(given[0].tolist())):
            try:
                self._follow(self._traced)
                return self._decide(self._traced, given)
            except UntraceableError as error:
                self._traced = None
                self._slow_down(f"{error} after it was traced; call for_loop() again")
            except BranchError:
                self._slow_down("at some states it takes another branch than the one that was traced")
        state, reference = (torch.tensor(each, dtype=system.dtype, device=system.device) for each in given[:2])
        with torch.no_grad():
            return self._controller(state, reference, time=time, parameters=parameters, parameter_rates=parameter_rates)

    def __reduce__(self) -> tuple[Any, ...]:
        """Make a copy by tracing again, since a copied tape would no longer follow the tensors that it reads."""
        return type(self), (self._controller,)

    def _follow(self, traced: Traced) -> None:
        """Take up what has been assigned to the controller since the last call."""
        controller = self._controller
        if traced.follow(controller):
            self._slow_down("its kernel or its sigma has no compiled form, so torch makes the GP's prediction")
        if isinstance(controller, SOCPController):
            weight = None if controller.weight is None else controller.weight.tolist()
            if weight != self._weight:
                system = controller.dynamics.nominal
                self._solver, self._weight = ConeSolver(system.input_dim, controller.metric, system.dtype), weight

    def _decide(self, traced: Traced, given: list[Array]) -> Decision:
        """Return the decision from the tape, given the flat state, the reference and any context."""
        controller, dynamics = self._controller, self._controller.dynamics
        sample = np.concatenate(given[1:])
        *results, inside = traced.evaluate(given[0], sample)
        if isinstance(controller, SOCPController):
            results = self._solve(controller, _TapeModel(traced, sample), given[0], given[1], results)
        inputs, status, margin = results
        tensors = [torch.from_numpy(inputs), torch.from_numpy(margin)]
        if dynamics.nominal.dtype != torch.float64:
            tensors = [each.to(dynamics.nominal.dtype) for each in tensors]
        flag = torch.from_numpy(np.array(inside[0], bool)) if len(inside) else None
        basis = dynamics.bound_kind, dynamics.sigma, flag
        return Decision(tensors[0], torch.from_numpy(np.array(status, np.int64)), tensors[1], *basis)

    def _solve(
        self, controller: SOCPController, model: "_TapeModel", state: Array, reference: Array, problem: list[Array]
    ) -> Any:
        (affine, cones, penalties), limits = problem, limit_arrays(controller.limits)
        if controller.sample_time is None:
            return self._solver(affine, cones, reference=reference, penalties=penalties, limits=limits)
        outputs = controller.dynamics.outputs
        sampled = SampledProblem(model, self._solver, penalties, limits, outputs, controller.sample_time)
        return sampled.solve(state[None], reference[None], affine[None], cones[None])[0]

    def _warm_up(self) -> None:
        """Make one call, so that the first real one costs no more than the rest."""
        self(self._controller.dynamics.nominal.probes()[0], time=0.0, parameters=self._needs.parameters)

    def _slow_down(self, reason: str) -> None:
        if reason != self.obstacle:
            self.obstacle = reason
            warnings.warn(
                f"This control loop is slower than it could be, because {reason}.", SlowLoopWarning, stacklevel=4
            )


@dataclass(frozen=True, eq=False)
class _TapeModel:
    """A traced controller as a `sampling.Model`, for one sample with this reference and context."""

    traced: Traced
    sample: Array

    def rates(self, states: Array) -> tuple[Array, Array]:
        *_, mean, cones = self.traced.evaluate_batch(states, self.sample, np.zeros(len(states)))
        return mean, cones

    def rows(self, states: Array, owners: np.ndarray, elapsed: Array) -> tuple[Array, Array]:
        affine, cones, *_ = self.traced.evaluate_batch(states, self.sample, elapsed)
        return affine, cones


def _checked(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """Return an argument of one shape as a flat array. None is zeros."""
    if value is None:
        return np.zeros(shape).ravel()
    array = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value, np.float64)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}. For a batch, call the controller itself.")
    return array.ravel()
