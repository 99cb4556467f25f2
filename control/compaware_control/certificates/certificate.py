"""The condition Ė ≤ P that every certificate states, and its Lyapunov and passivity forms.

With e = ∇E(x), the condition holds for every system within the error bound if

    eᵀ mean(x, u) + Σ_d |e_d| β_d σ_d(x, u) ≤ P(x, u).

The mean and P are affine in u and each σ_d is the norm of an affine function, so this is a second-order cone in u.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from compaware_control.certificates.context import Context, Needs
from compaware_control.certificates.gradient_check import checked_levels
from compaware_control.certificates.high_order import Level
from compaware_control.cone import ConeConstraint
from compaware_control.cone.problem import require_penalty
from compaware_control.differences import ArrayFunction, OneState, step_for
from compaware_control.dynamics import Dynamics
from compaware_control.functions import StateFunction, require_energy, require_function, value_and_gradient
from compaware_control.prediction import AffinePrediction
from compaware_control.system import ControlAffineSystem
from gpytorch_compaware.utils.modes import is_traced


@dataclass(frozen=True, eq=False)
class Condition:
    """gradientᵀ ẋ ≤ powerᵀ [1; u] at some states, for the gradient of the last level.

    Attributes:
        levels: The energy, and then the further levels of a high-order barrier.
        power: `points × [rows ×] (1 + m)`, less the rate at which the last level changes at a fixed state.
    """

    levels: list[Level]
    power: Tensor

    @property
    def inside(self) -> Tensor:
        """`points [× rows]`, true where no level is above zero."""
        return torch.stack([level.value for level in self.levels]).amax(0) <= 0


class Certificate(nn.Module, ABC):
    """The condition Ė ≤ P, for every system within the error bound. A subclass says what P is.

    Args:
        energy: E, from `points × n` states to `points`. Autograd supplies its gradient, which each call compares with
            finite differences. If a part is hidden from autograd, as one in NumPy is, differences take its place.
        penalty: The cost of squared slack. None makes the condition hard.
    """

    penalty: Tensor | None
    needs = Needs()
    relative_degree = 1
    _differenced: frozenset[str] = frozenset()  # the functions in which autograd has been seen to miss a part

    def __init__(self, energy: StateFunction, *, penalty: Tensor | float | None = None) -> None:
        super().__init__()
        require_penalty(penalty)
        self.energy = energy
        register(self, "penalty", penalty)

    @property
    def owners(self) -> tuple[int, ...]:
        """For each of the certificate's constraints, the index of the value that it stands for."""
        return (0,)

    @property
    def is_differenced(self) -> bool:
        """Whether autograd has been seen to miss a part, so that finite differences have taken its place."""
        return bool(self._differenced)

    @abstractmethod
    def power(self, states: Tensor, energy: Tensor, reference: Tensor) -> Tensor:
        """Return `points × (1 + m)` rows such that P is a row times [1; u].

        Args:
            states: `points × n`.
            energy: `points`, E at those states.
            reference: `points × m`, the input that the controller was asked to stay near.
        """

    def check(self, system: ControlAffineSystem) -> None:
        """Refuse functions that do not fit the nominal model. A controller calls this when it is built.

        Args:
            system: The nominal model.

        Raises:
            ValueError: If a function has the wrong shape or dtype, or autograd cannot differentiate the energy.
        """
        require_energy(self._name, self.energy, system.probes())
        with torch.no_grad():
            self._checked_levels(system, self._wide_probes(system.probes()), None)

    def condition(
        self, dynamics: Dynamics, states: Tensor, reference: Tensor, context: Context | None = None
    ) -> Condition:
        """Return the condition, before any prediction of ẋ is put in.

        Args:
            dynamics: What is known about the system.
            states: `points × n`.
            reference: `points × m`.
            context: The time and the parameters at those states, if the function takes any.
        """
        chain = self._checked_levels(dynamics, states, context)
        power = self.power(states, chain[-1].value, reference)
        return Condition(chain, power - constant_power(chain[-1].time_derivative, reference) if self.needs else power)

    def constraint(
        self, dynamics: Dynamics, rates: AffinePrediction, states: Tensor, reference: Tensor
    ) -> ConeConstraint:
        """Return the condition as a constraint on the input, with the leading axis `points`.

        Args:
            dynamics: What is known about the system.
            rates: Its prediction at the states.
            states: `points × n`.
            reference: `points × m`, the input that the controller was asked to stay near.
        """
        found = self.condition(dynamics, states, reference)
        gradient = found.levels[0].gradient
        return ConeConstraint.on_energy(gradient, rates, dynamics.beta, found.power, self.penalty, dynamics.outputs)

    def has_plain_constraint(self) -> bool:
        """Return whether `constraint` says no more than `condition`, as it does unless a subclass overrides it."""
        return getattr(self.constraint, "__module__", "").startswith(__package__)

    def readings(self, states: Tensor, reference: Tensor, context: Context | None = None) -> list[Tensor]:
        """Return values that change whenever the condition does, but need no autograd.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and the parameters at those states, if the function takes any.
        """
        energy = self.energy(states)
        return [energy, *self._power_readings(states, energy, reference)]

    def _power_readings(self, states: Tensor, energy: Tensor, reference: Tensor) -> list[Tensor]:
        """Return the settings, and the power unless they are all that it depends on."""
        settings = [each for each in (*self._buffers.values(), *self._parameters.values()) if each is not None]
        return settings if self._has_linear_power() else [*settings, self.power(states, energy, reference)]

    def _has_linear_power(self) -> bool:
        """Return whether P is known to be −rate times the energy."""
        return False

    @property
    def _name(self) -> str:
        return f"The {type(self).__name__} function"

    def _levels(self, dynamics: Dynamics, states: Tensor, context: Context | None) -> list[Level]:
        def differenced(states: Tensor) -> Tensor:
            return ArrayFunction(OneState(self.energy, states.dtype, states.device), step=step_for(states.dtype))(
                states
            )[:, 0]

        value, gradient = value_and_gradient(differenced if self._differenced else self.energy, states)
        return [Level(value, gradient, torch.zeros_like(value))]

    def _checked_levels(self, dynamics: Dynamics, states: Tensor, context: Context | None) -> list[Level]:
        """Return the levels, with differences in place of autograd for any function in which that misses a part."""
        while True:
            suspects = [each for each in self._suspects(dynamics) if each not in self._differenced]
            if not suspects or is_traced():  # a tape was checked before it was recorded
                return self._levels(dynamics, states, context)
            try:
                chain, wrong = checked_levels(partial(self._levels, dynamics), states, context)
            except NotImplementedError:  # torch lacks a derivative, as it does the second of `cdist`
                chain, wrong = [], 0
            if wrong is None:
                return chain
            self._differenced |= {"energy" if wrong == 0 and "energy" in suspects else suspects[0]}

    def _suspects(self, dynamics: Dynamics) -> list[str]:
        """Return the functions that autograd differentiates, in the order in which to blame them for a later level."""
        return ["energy"]

    def _wide_probes(self, probes: Tensor) -> Tensor:
        """Return states from 0.1 to 100 in size, as far out as the function can be called."""
        found = [probes]
        for scale in (-10, 30, -100, 1000):
            with suppress(Exception), np.errstate(all="ignore"):
                context = self.needs.example(probes)
                self.energy(scale * probes, *self.needs.arguments(context))
                found.append(scale * probes)
        return torch.cat(found)


class Lyapunov(Certificate):
    """A control Lyapunov function (CLF): V̇ ≤ −rate · V.

    Args:
        function: V, not negative, and zero at the goal.
        rate: In 1/s. A `torch.nn.Parameter` can be tuned through the controller.
        penalty: The cost of squared slack. None makes the condition hard.
    """

    rate: Tensor

    def __init__(
        self, function: StateFunction, rate: Tensor | float = 1.0, *, penalty: Tensor | float | None = None
    ) -> None:
        super().__init__(function, penalty=penalty)
        require_rate(rate)
        register(self, "rate", rate)

    def power(self, states: Tensor, energy: Tensor, reference: Tensor) -> Tensor:
        """Return −rate · V, as `points × (1 + m)` rows.

        Args:
            states: `points × n`.
            energy: `points`, V at those states.
            reference: `points × m`.
        """
        return constant_power(-self.rate * energy, reference)

    def _has_linear_power(self) -> bool:
        return getattr(self.power, "__func__", None) is Lyapunov.power

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse a function that is negative.

        Args:
            system: The nominal model.
        """
        super().check(system)
        if (self.energy(system.probes()) < 0).any():
            raise ValueError("A Lyapunov function must not be negative, but this one is near the origin.")


class Passivity(Certificate):
    """Ė ≤ uᵀy: the system stores no more energy than its port supplies.

    Args:
        storage: E, not negative.
        output: y, from `points × n` states to `points × m`.
        port: Which signal supplies the energy. `"input"` is u itself. `"reference"` is the controller's reference,
            so that the controlled system is passive to whoever commands it, even if the plant is not.
        penalty: The cost of squared slack. None makes the condition hard.
    """

    def __init__(
        self,
        storage: StateFunction,
        output: StateFunction,
        *,
        port: Literal["input", "reference"] = "input",
        penalty: Tensor | float | None = None,
    ) -> None:
        super().__init__(storage, penalty=penalty)
        if port not in ("input", "reference"):
            raise ValueError(f"port must be 'input' or 'reference', got {port!r}.")
        self.output, self.port = output, port

    def power(self, states: Tensor, energy: Tensor, reference: Tensor) -> Tensor:
        """Return the power supplied at the port, as `points × (1 + m)` rows.

        Args:
            states: `points × n`.
            energy: `points`, the storage at those states.
            reference: `points × m`.
        """
        output = self.output(states)
        return pad(output, (1, 0)) if self.port == "input" else constant_power((reference * output).sum(-1), reference)

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse an output that does not pair with the input.

        Args:
            system: The nominal model.
        """
        super().check(system)
        require_function("output", self.output, system.probes(), (system.input_dim,))


def needs_of(certificates: Iterable[Certificate]) -> Needs:
    """Return whether any of some certificates needs the time, and which parameters."""
    return reduce(operator.or_, (certificate.needs for certificate in certificates))


def least_margins(certificates: Iterable[Certificate], margins: Tensor) -> Tensor:
    """Return `... × values` margins, each the least of its branches, given `... × constraints`."""
    owners: list[int] = []
    for certificate in certificates:
        first = max(owners, default=-1) + 1
        owners += [first + owner for owner in certificate.owners]
    if len(set(owners)) == len(owners) or len(owners) != margins.shape[-1]:  # a subclass may pose its own constraints
        return margins
    index = torch.tensor(owners, device=margins.device).expand(margins.shape)
    return margins.new_zeros(*margins.shape[:-1], max(owners) + 1).scatter_reduce(
        -1, index, margins, "amin", include_self=False
    )


def register(module: nn.Module, name: str, value: Tensor | float | Sequence[float] | None) -> None:
    """Keep a setting in a module's state dict: as a parameter if it is one, and otherwise as a buffer.

    Args:
        module: The module that gets the setting as an attribute.
        name: The name of that attribute.
        value: A tensor or None is kept as it is. Plain numbers become a float64 tensor on the CPU.
    """
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif value is None or isinstance(value, Tensor):
        module.register_buffer(name, value)
    else:
        module.register_buffer(name, torch.tensor(value, dtype=torch.float64, device="cpu"))


def require_rate(rate: Tensor | float) -> None:
    """Check the decay rate of a certificate, in 1/s.

    Raises:
        ValueError: If it is negative, infinite or NaN.
    """
    if not 0 <= rate < math.inf:
        raise ValueError(f"rate must be finite and not negative, got {rate}.")


def constant_power(power: Tensor, inputs: Tensor) -> Tensor:
    """Return the `... × (1 + m)` rows of a power that does not depend on the input."""
    return pad(power.unsqueeze(-1), (0, inputs.shape[-1]))
