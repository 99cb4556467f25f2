"""Properties that a controller can enforce. Each says that an energy E grows no faster than a power P.

Lyapunov     P = −rate · E       E decays exponentially: a control Lyapunov function (CLF)
Barrier      P = α(−E)           the set {E ≤ 0} is never left: a control barrier function (CBF)
Passivity    P = uᵀ y            no more energy is stored than is supplied

These are the conditions of Cao, Capone, Yadav, Hirche and Pan, "Computation-Aware Learning for Stable Control with
Gaussian Process". Most papers on barriers write the safe set as {h ≥ 0}; here E = −h.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Literal

import torch
from numpy.polynomial.polynomial import polyfromroots
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import pad

from compaware_control.cone import ConeConstraint
from compaware_control.cone.limits import as_double
from compaware_control.cone.problem import require_penalty
from compaware_control.context import Context, Needs
from compaware_control.dynamics import Dynamics
from compaware_control.functions import StateFunction, require_energy, require_function, value_and_gradient
from compaware_control.high_order import Level, levels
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
        return _constant(-self.rate * energy, reference)

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse a function that is negative.

        Args:
            system: The nominal model.
        """
        super().check(system)
        if (self.energy(system.probes()) < 0).any():
            raise ValueError("A Lyapunov function must not be negative, but this one is near the origin.")


@dataclass(frozen=True, eq=False)
class BarrierConstraint(ConeConstraint):
    """A barrier's constraint, with `inside`: `...`, true where no level of the barrier is above zero."""

    inside: Tensor = field(kw_only=True)

    def for_each_value(self) -> list[ConeConstraint]:
        """Return a constraint with the leading axis `points` for each of the barrier's values."""
        if self.inside.ndim == 1:
            return [self]
        parts = zip(self.affine.unbind(1), self.cones.unbind(1), self.inside.unbind(1), strict=True)
        return [replace(self, affine=affine, cones=cones, inside=inside) for affine, cones, inside in parts]


class Barrier(Certificate):
    """A control barrier function (CBF): Ė ≤ α(−E) keeps the state in the safe set {E ≤ 0}, and draws it back to it.

    Args:
        function: E, negative where it is safe. It returns `points`, or `points × values` for several barriers at
            once. It takes `points × n` states, then `points` times if it is time-varying, then `points × ...`
            parameters if it has any.
        rate: The slope of α, in 1/s: one, or one for each derivative up to the relative degree.
        shape: An increasing function through zero, with α(h) = rate · shape(h). None is the identity.
        penalty: The cost of squared slack. None makes the condition hard, as safety should be.
        relative_degree: The first derivative of E that the input acts on, in the true system too. Above 1 this is a
            high-order CBF, which keeps a state safe if it starts where `Decision.inside` is true.
        time_varying: Whether the function takes the time. The controller's call then needs `time=`.
        parameters: An example of the parameters that the function takes. The call then needs `parameters=`.

    Raises:
        ValueError: If the relative degree is not a positive integer, or the rates do not fit it.

    Examples:
        >>> wall = Barrier(lambda x: x[:, 0] - 1, rate=(2.0, 4.0), relative_degree=2)
        >>> discs = Barrier(lambda x, centres: 0.25 - (x[:, None] - centres).square().sum(-1), parameters=[[1, 2]] * 3)
    """

    rate: Tensor
    shape: Callable[[Tensor], Tensor]
    relative_degree = 1

    def __init__(
        self,
        function: Callable[..., Tensor],
        rate: Tensor | float | Sequence[float] = 1.0,
        *,
        shape: Callable[[Tensor], Tensor] | None = None,
        penalty: Tensor | float | None = None,
        relative_degree: int = 1,
        time_varying: bool = False,
        parameters: ArrayLike | None = None,
    ) -> None:
        super().__init__(function, penalty=penalty)
        if not isinstance(relative_degree, Integral) or relative_degree < 1:
            raise ValueError(f"relative_degree must be a positive integer, got {relative_degree!r}.")
        register(self, "rate", rate)
        if self.rate.numel() not in (1, relative_degree):
            raise ValueError(f"rate must be one number, or one for each of {relative_degree} derivatives; got {rate}.")
        for each in self.rate.flatten().tolist():
            require_rate(each)
        self.shape = nn.Identity() if shape is None else shape
        self.relative_degree = relative_degree
        self.needs = Needs(time_varying, None if parameters is None else as_double(parameters).detach().clone())

    def power(self, states: Tensor, energy: Tensor, reference: Tensor) -> Tensor:
        """Return α(−E), as `points × [values ×] (1 + m)` rows.

        Args:
            states: `points × n`.
            energy: `points [× values]`, E at those states, or the last level of a high-order barrier.
            reference: `points × m`.
        """
        return _constant(self._alpha(-1, -energy), reference)

    def constraint(
        self,
        dynamics: Dynamics,
        rates: AffinePrediction,
        states: Tensor,
        reference: Tensor,
        context: Context | None = None,
    ) -> ConeConstraint:
        """Return the condition as a constraint on the input, with the leading axes `points [× values]`.

        Args:
            dynamics: What is known about the system.
            rates: Its prediction at the states.
            states: `points × n`.
            reference: `points × m`, the input that the controller was asked to stay near.
            context: The time and the parameters at those states, if the function takes any.
        """
        chain = self._levels(dynamics, states, context)
        last = chain[-1]
        power = self.power(states, last.value, reference) - _constant(last.time_derivative, reference)
        if last.value.ndim == 2:
            rates = AffinePrediction(rates.mean.unsqueeze(1), rates.factors.unsqueeze(1))
        plain = ConeConstraint.on_energy(last.gradient, rates, dynamics.beta, power, uncertain=dynamics.outputs)
        inside = torch.stack([level.value for level in chain]).amax(0) <= 0
        return BarrierConstraint(plain.affine, plain.cones, self.penalty, inside=inside)

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse a shape that does not rise through zero, and a relative degree that is too high.

        It warns if the relative degree is too low, since a learned g may still give the input a hold.

        Args:
            system: The nominal model.
        """
        probes = system.probes()
        require_energy(
            f"The {type(self).__name__} function", lambda x: self._value(x, self.needs.example(x)), probes, several=True
        )
        below, zero, above = self.shape(probes.new_tensor([-0.1, 0.0, 0.1])).tolist()
        if not below < zero == 0 < above:
            raise ValueError(f"shape must rise through zero, but at -0.1, 0 and 0.1 it is {below}, {zero} and {above}.")
        self._check_relative_degree(system)

    @torch.no_grad()
    def _check_relative_degree(self, system: ControlAffineSystem) -> None:
        states = torch.cat([system.probes() * scale for scale in (1, 30)])
        matrix, rounding = system.input_matrix(states), 256 * torch.finfo(states.dtype).eps
        for order, level in enumerate(self._levels(system, states, self.needs.example(states)), 1):
            gradient = level.gradient.reshape(len(states), -1, system.state_dim)
            acts = ((gradient @ matrix).abs() > rounding * gradient.abs() @ matrix.abs()).any(-1).any(0)
            if order < self.relative_degree and acts.any():
                raise ValueError(
                    f"relative_degree is {self.relative_degree}, but the input already acts on derivative {order} of "
                    f"the barrier's values {acts.nonzero()[:, 0].tolist()}. Give each degree a Barrier of its own."
                )
        if ((gradient.abs() > 0).any(-1).any(0) & ~acts).any():
            which = "first derivative" if order == 1 else f"derivative {order}"
            warnings.warn(
                f"In the nominal model the input does not act on this barrier's {which}, so it cannot keep the state "
                f"safe. Try relative_degree={order + 1}.",
                stacklevel=6,
            )

    def _levels(self, dynamics: Dynamics, states: Tensor, context: Context | None) -> list[Level]:
        alphas = [partial(self._alpha, order) for order in range(self.relative_degree - 1)]
        return levels(self._value, alphas, dynamics, states, context)

    def _alpha(self, order: int, room: Tensor) -> Tensor:
        return self.rate.flatten().expand(self.relative_degree)[order] * self.shape(room)

    def _value(self, states: Tensor, context: Context | None) -> Tensor:
        """Call the user's function with the arguments that it takes."""
        if context is None:
            return self.energy(states)
        time = [context.time] if self.needs.time else []
        return self.energy(states, *time, *([] if self.needs.parameters is None else [context.parameters]))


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
        return pad(output, (1, 0)) if self.port == "input" else _constant((reference * output).sum(-1), reference)

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse an output that does not pair with the input.

        Args:
            system: The nominal model.
        """
        super().check(system)
        require_function("output", self.output, system.probes(), (system.input_dim,))


def barrier_gains(rates: Sequence[float]) -> list[float]:
    """Return the gains of a high-order barrier with linear rates, as in an exponential CBF.

    With ψ₀ = E and ψᵢ = ψ̇ᵢ₋₁ + rateᵢ · ψᵢ₋₁, the last condition ψᵣ ≤ 0 reads Σⱼ gainⱼ · dʲE/dtʲ ≤ 0.

    Args:
        rates: One for each derivative, in 1/s. The first i of them give the gains of ψᵢ.

    Returns:
        The `1 + r` coefficients of Π (s + rateᵢ), lowest power first. The last is 1.

    Examples:
        >>> barrier_gains([4.0, 4.0])
        [16.0, 8.0, 1.0]
    """
    return polyfromroots([-rate for rate in rates]).tolist()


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


def _constant(power: Tensor, inputs: Tensor) -> Tensor:
    """Return the rows of a power that does not depend on the input."""
    return pad(power.unsqueeze(-1), (0, inputs.shape[-1]))
