"""Properties that a controller can enforce. Each says that an energy E grows no faster than a power P.

Lyapunov     P = −rate · E       E decays exponentially
Barrier      P = α(−E)           the set {E ≤ 0} is never left
Passivity    P = uᵀ y            no more energy is stored than is supplied
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal

import torch
from numpy.polynomial.polynomial import polyfromroots
from torch import Tensor, nn
from torch.nn.functional import pad

from compaware_control.cone import ConeConstraint
from compaware_control.cone.problem import require_penalty
from compaware_control.dynamics import Dynamics
from compaware_control.functions import StateFunction, require_energy, require_function, value_and_gradient
from compaware_control.prediction import AffinePrediction
from compaware_control.system import ControlAffineSystem


class Certificate(nn.Module, ABC):
    """The condition Ė ≤ P, for every system within the error bound. A subclass says what P is.

    Args:
        energy: E, from `points × n` states to `points`. Autograd supplies its gradient.
        penalty: The cost of squared slack. None makes the condition hard.
    """

    penalty: Tensor | None

    def __init__(self, energy: StateFunction, *, penalty: Tensor | float | None = None) -> None:
        super().__init__()
        require_penalty(penalty)
        self.energy = energy
        register(self, "penalty", penalty)

    @abstractmethod
    def power(self, states: Tensor, energy: Tensor, reference: Tensor) -> Tensor:
        """Return `points × (1 + m)` rows such that P is a row times [1; u].

        Args:
            states: `points × n`.
            energy: `points`, E at those states.
            reference: `points × m`, the input that the controller was asked to stay near.
        """

    def check(self, system: ControlAffineSystem) -> None:
        """Refuse functions that do not fit a system. A controller calls this when it is built."""
        require_energy(f"The {type(self).__name__} function", self.energy, system.probes())

    def constraint(
        self, dynamics: Dynamics, rates: AffinePrediction, states: Tensor, reference: Tensor
    ) -> ConeConstraint:
        """Return the condition as a constraint on the input, given the dynamics' prediction at the states."""
        energy, gradient = value_and_gradient(self.energy, states)
        power = self.power(states, energy, reference)
        return ConeConstraint.on_energy(gradient, rates, dynamics.beta, power, self.penalty, dynamics.outputs)


class Lyapunov(Certificate):
    """V̇ ≤ −rate · V.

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
        """Return −rate · V."""
        return _constant(-self.rate * energy, reference)

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse a function that is negative."""
        super().check(system)
        if (self.energy(system.probes()) < 0).any():
            raise ValueError("A Lyapunov function must not be negative, but this one is near the origin.")


class Barrier(Certificate):
    """Ė ≤ α(−E), which keeps the state in the safe set {E ≤ 0} and draws it back from outside.

    Args:
        function: E, negative where it is safe. The input must act on its first derivative.
        rate: The slope of α, in 1/s.
        shape: An increasing function through zero, with α(h) = rate · shape(h). None is the identity.
        penalty: The cost of squared slack. None makes the condition hard, as safety should be.
    """

    rate: Tensor

    def __init__(
        self,
        function: StateFunction,
        rate: Tensor | float = 1.0,
        *,
        shape: Callable[[Tensor], Tensor] | None = None,
        penalty: Tensor | float | None = None,
    ) -> None:
        super().__init__(function, penalty=penalty)
        require_rate(rate)
        register(self, "rate", rate)
        self.shape = nn.Identity() if shape is None else shape

    def power(self, states: Tensor, energy: Tensor, reference: Tensor) -> Tensor:
        """Return α(−E)."""
        return _constant(self.rate * self.shape(-energy), reference)

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse a shape that does not rise through zero, and warn if the input has no hold on the function."""
        super().check(system)
        with torch.no_grad():
            _, gradient = value_and_gradient(self.energy, system.probes())
            hold = gradient.unsqueeze(-2) @ system.input_matrix(system.probes())
        if gradient.any() and not hold.any():
            warnings.warn(
                "In the nominal model the input does not act on this barrier's first derivative, so it cannot keep the "
                "state safe. For a limit on a position q, use q − limit + time · q̇.",
                stacklevel=4,
            )
        below, zero, above = self.shape(system.probes().new_tensor([-0.1, 0.0, 0.1])).tolist()
        if not below < zero == 0 < above:
            raise ValueError(f"shape must rise through zero, but at -0.1, 0 and 0.1 it is {below}, {zero} and {above}.")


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
        """Return the power supplied at the port."""
        output = self.output(states)
        return pad(output, (1, 0)) if self.port == "input" else _constant((reference * output).sum(-1), reference)

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse an output that does not pair with the input."""
        super().check(system)
        require_function("output", self.output, system.probes(), (system.input_dim,))


def barrier_gains(rates: Sequence[float]) -> list[float]:
    """Return the gains of a high-order barrier with linear rates, as in an exponential CBF.

    With ψ₀ = E and ψᵢ = ψ̇ᵢ₋₁ + rateᵢ · ψᵢ₋₁, the last condition ψᵣ ≤ 0 reads Σⱼ gainⱼ · dʲE/dtʲ ≤ 0.

    Args:
        rates: One for each derivative, in 1/s. The first i of them give the gains of ψᵢ.

    Returns:
        The `1 + r` coefficients of Π (s + rateᵢ), lowest power first. The last is 1.

    Example:
        >>> barrier_gains([4.0, 4.0])
        [16.0, 8.0, 1.0]
    """
    return polyfromroots([-rate for rate in rates]).tolist()


def register(module: nn.Module, name: str, value: Tensor | float | None) -> None:
    """Keep a setting in a module's state: as a parameter if it is one, otherwise as a buffer."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif value is None or isinstance(value, Tensor):
        module.register_buffer(name, value)
    else:
        module.register_buffer(name, torch.tensor(value, dtype=torch.float64, device="cpu"))


def require_rate(rate: Tensor | float) -> None:
    """Refuse a rate that is negative or not finite."""
    if not 0 <= rate < math.inf:
        raise ValueError(f"rate must be finite and not negative, got {rate}.")


def _constant(power: Tensor, inputs: Tensor) -> Tensor:
    """Return the rows of a power that does not depend on the input."""
    return pad(power.unsqueeze(-1), (0, inputs.shape[-1]))
