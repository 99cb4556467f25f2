"""The condition Ė ≤ P that every certificate states, and its Lyapunov and passivity forms.

With e = ∇E(x), the condition holds for every system within the error bound if

    eᵀ mean(x, u) + Σ_d |e_d| β_d σ_d(x, u) ≤ P(x, u).

The mean and P are affine in u and each σ_d is the norm of an affine function, so this is a second-order cone in u.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from compaware_control.certificates.context import Needs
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
    needs = Needs()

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
        """Refuse functions that do not fit a system. A controller calls this when it is built.

        Args:
            system: The nominal model.

        Raises:
            ValueError: If a function has the wrong shape or dtype, or autograd cannot differentiate the energy.
        """
        require_energy(f"The {type(self).__name__} function", self.energy, system.probes())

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
        energy, gradient = value_and_gradient(self.energy, states)
        power = self.power(states, energy, reference)
        return ConeConstraint.on_energy(gradient, rates, dynamics.beta, power, self.penalty, dynamics.outputs)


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
    """Check the decay rate of a certificate.

    Args:
        rate: One number, in 1/s. Zero is allowed.

    Raises:
        ValueError: If it is negative, infinite or NaN.
    """
    if not 0 <= rate < math.inf:
        raise ValueError(f"rate must be finite and not negative, got {rate}.")


def constant_power(power: Tensor, inputs: Tensor) -> Tensor:
    """Return the `... × (1 + m)` rows of a power that does not depend on the input.

    Args:
        power: `...`.
        inputs: `... × m`. Only m is used.
    """
    return pad(power.unsqueeze(-1), (0, inputs.shape[-1]))
