"""A controller on a tape: from a state and the GP's prediction there to the cone problem, or to Sontag's input.

The tape is recorded from the controller's own torch code, so the two cannot disagree about the mathematics. The GP's
prediction and β are arguments of the tape, so new data need no new tape.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from compaware_control.certificates.context import Context
from compaware_control.cone.direct import Array, as_array
from compaware_control.controllers import Controller, SOCPController, SontagController
from compaware_control.controllers.controller import inside_barriers
from compaware_control.dynamics import Dynamics, LearnedDynamics, corrected
from compaware_control.loop.recording import record
from compaware_control.loop.tape import BranchError
from compaware_control.loop.watch import Watch
from compaware_control.prediction import AffinePrediction, predict_affine
from compaware_control.system import ControlAffineSystem
from compaware_control.tracing import UntraceableError
from gpytorch_compaware import compiled
from gpytorch_compaware.kernels.frozen import ControlAffine

# What our own code reads of a certificate.
_SETTINGS = ("energy", "shape", "output", "port", "relative_degree", "power", "constraint")
_CHECKED_SCALES = (-1.0, 3.0, -10.0, 30.0)


@dataclass(frozen=True, eq=False)
class _GivenDynamics:
    """Dynamics whose learned part is known at one state only, where it is given."""

    nominal: ControlAffineSystem
    outputs: Sequence[int]
    beta: Tensor
    states: Tensor
    learned: AffinePrediction | None
    bound_kind = sigma = None

    def predict(self, states: Tensor) -> AffinePrediction:
        if self.learned is None:
            return self.nominal.predict(states)
        if states is not self.states:
            raise UntraceableError("a high-order barrier depends on a learned output, and needs the GP's gradient")
        return corrected(self.nominal, self.outputs, states, self.learned)


class Traced:
    """The tape of a controller, checked against torch at several states.

    Args:
        controller: An `SOCPController` or a `SontagController`, on the CPU.

    Raises:
        UntraceableError: If a tape cannot stand for it.
    """

    def __init__(self, controller: Controller) -> None:
        system, loops = controller.dynamics.nominal, compiled.choose("tape")
        if loops is None or torch.device(system.device).type != "cpu":
            raise UntraceableError("compiled code is switched off or missing, or the controller is not on the CPU")
        kind = SOCPController if isinstance(controller, SOCPController) else SontagController
        for method in ("forward", "decide", "problem", "constraints"):
            if method in vars(controller) or getattr(type(controller), method, 0) is not getattr(kind, method, 0):
                raise UntraceableError(f"it has a {method} method of its own")
        if controller._forward_hooks or controller._forward_pre_hooks:
            raise UntraceableError("it has a forward hook")
        if isinstance(controller.dynamics, LearnedDynamics):  # a later posterior may need what this one does not
            compiled.warm_up("posterior")
        self._controller, self._structure = controller, _structure(controller)
        self._dynamics: Dynamics | None = None
        self._watch = Watch([])
        self.follow(controller)
        with torch.inference_mode(False), torch.no_grad():
            self._tape, captured = record(self._function, self._arguments(1.0), loops)
            for scale in _CHECKED_SCALES:
                self._check(self._arguments(scale))
        roots = [controller.certificates, system.drift, system.input_matrix, *captured]
        self._watch = Watch(roots, _SETTINGS)

    def follow(self, controller: Controller) -> bool:
        """Take up the controller's present dynamics, and return whether torch must make the GP's predictions.

        Args:
            controller: The controller that was traced, as it is now.

        Raises:
            UntraceableError: If something has changed that the tape cannot follow.
        """
        if (name := self._watch.changed()) is not None:
            raise UntraceableError(f"{name} was changed")
        if _structure(controller) != self._structure:
            raise UntraceableError("its nominal model, its certificates or the shape of its GP was changed")
        dynamics = controller.dynamics
        if dynamics is not self._dynamics:
            self._dynamics, self._beta, self._posterior = dynamics, as_array(dynamics.beta), None
            if isinstance(dynamics, LearnedDynamics) and dynamics.sigma == "combined":
                self._posterior = dynamics.posterior.compiled()
        return self._posterior is None and isinstance(dynamics, LearnedDynamics)

    def evaluate(self, state: Array, sample: Array) -> list[Array]:
        """Run the tape at the state of one sample.

        Args:
            state: `n`, in float64.
            sample: The `m` reference and then, if a barrier needs them, the time, the parameters and their rates, all
                flattened and joined.

        Returns:
            Four arrays. For an `SOCPController` the first three are the affine parts, the cones and the penalties; for
            a `SontagController` they are the input, the status and the margin. The last holds 1 if the state is inside
            the barriers and 0 if not, and is empty without a barrier.

        Raises:
            BranchError: If the user's functions would take another branch here than when they were traced.
        """
        arguments = np.concatenate([state, (0.0,), sample, self._beta, *self._learned(state)])
        return [result[0] for result in self._tape(arguments[None])[:4]]

    def evaluate_batch(self, states: Array, sample: Array, elapsed: Array) -> list[Array]:
        """Run the tape at states that are reached after one sample.

        Args:
            states: `points × n`, in float64.
            sample: As for `evaluate`, shared by all the states.
            elapsed: `points`, the time since the sample, in s.

        Returns:
            The arrays of `evaluate`, each with a leading axis `points`. For an `SOCPController`, the mean of ẋ and the
            cones of β σ follow, as in `sampling.Model.rates`.

        Raises:
            BranchError: As for `evaluate`.
        """
        shared = np.broadcast_to(np.concatenate([sample, self._beta]), (len(states), len(sample) + len(self._beta)))
        learned = np.array([np.concatenate([(), *self._learned(state)]) for state in states])
        return self._tape(np.concatenate([states, elapsed[:, None], shared, learned], 1))

    def _learned(self, state: Array) -> list[Array]:
        """Return the GP's mean and factors at one state, flattened."""
        if self._posterior is not None:
            return [part.ravel() for part in self._posterior.affine(state)]
        return [as_array(part).ravel() for part in self._prediction(torch.tensor(state[None], device="cpu"))]

    @torch.no_grad()
    def _prediction(self, states: Tensor) -> list[Tensor]:
        dynamics = self._dynamics
        if not isinstance(dynamics, LearnedDynamics):
            return []
        return list(vars(predict_affine(dynamics.posterior, states, dynamics.sigma)).values())

    def _arguments(self, scale: float) -> list[Tensor]:
        """Return arguments of the tape that differ in every entry from those at another scale."""
        dynamics, needs = self._controller.dynamics, self._controller.needs
        states = scale * dynamics.nominal.probes()[int(abs(scale)) % 11].unsqueeze(0)
        arguments = [
            states,
            states.new_full([1], abs(scale) / 100),
            states.new_full([1, dynamics.nominal.input_dim], scale),
        ]
        if needs:
            example = needs.example(states)
            assert example is not None
            shift = math.sin(scale) / 100
            arguments += [example.time + abs(scale), example.parameters + shift, example.parameter_rates + shift]
        arguments += [dynamics.beta * abs(scale), *self._prediction(states)]
        return [each.clone(memory_format=torch.contiguous_format) for each in arguments]

    def _function(self, states: Tensor, elapsed: Tensor, reference: Tensor, *rest: Tensor) -> list[Tensor]:
        """The function that is recorded."""
        twin: Any = copy.copy(self._controller)
        context = [Context(*rest[:3]).after(elapsed)] if twin.needs else []
        beta, *learned = rest[3 * len(context) :]
        prediction = AffinePrediction(*learned) if learned else None
        twin.dynamics = _GivenDynamics(twin.dynamics.nominal, twin.dynamics.outputs, beta, states, prediction)
        if isinstance(twin, SontagController):
            found: Any = twin.decide(states, reference, *context)
            inside, results, rates = found.inside, [found.input[0], found.status[0], found.margin[0]], []
        else:
            problem, whole = twin.problem(states, reference, *context), twin.dynamics.predict(states)
            affine, cones, penalties, _ = problem.stacked()
            inside, results = inside_barriers(problem.constraints), [affine[0], cones[0], penalties]
            rates = [whole.mean[0], beta[:, None, None, None] * whole.factors[0]]
        return [*results, states.new_zeros(0) if inside is None else inside, *rates]

    def _check(self, arguments: list[Tensor]) -> None:
        """Refuse a tape that differs from torch, as it would if a value had slipped out of the trace."""
        try:
            found = self._tape(np.concatenate([as_array(each).ravel() for each in arguments])[None])
        except BranchError:
            if all(each.isfinite().all() for each in self._function(*arguments)[:2]):
                raise UntraceableError(
                    "it branches in Python on the state, or indexes by it; torch.where would do"
                ) from None
            return
        tolerance = torch.finfo(arguments[0].dtype).eps ** 0.5
        for result, tensor in zip(found, self._function(*arguments), strict=True):
            expected = as_array(tensor).reshape(result.shape)
            finite = np.isfinite(expected)
            size = np.abs(expected[finite]).max(initial=0)
            if not np.allclose(result[finite], expected[finite], rtol=0, atol=10 * tolerance * size):
                raise UntraceableError("its trace gives other values than torch does")


def _structure(controller: Controller) -> tuple[Any, ...]:
    """Return all that a tape takes for granted about a controller, other than what its functions read."""
    dynamics, settings = controller.dynamics, vars(controller)
    learned = isinstance(dynamics, LearnedDynamics) and (
        isinstance(dynamics.posterior.kernel, ControlAffine),
        dynamics.sigma == "split",
    )
    gains = settings.get("gain"), settings.get("max_gain")
    return dynamics.nominal, tuple(dynamics.outputs), learned, controller._modules["certificates"], gains
