"""Control barrier functions (CBFs), which keep the state in a safe set {E ≤ 0}.

The condition is Ė ≤ α(−E) for an increasing α through zero. It lets the state approach the edge of the set ever more
slowly, and never cross it. If the input does not act on Ė, the condition is put on the last level of `high_order`.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral

import torch
from numpy.polynomial.polynomial import polyfromroots
from numpy.typing import ArrayLike
from torch import Tensor, nn

from compaware_control.certificates.certificate import Certificate, constant_power, register, require_rate
from compaware_control.certificates.context import Context, Needs
from compaware_control.certificates.high_order import Level, levels
from compaware_control.cone import ConeConstraint
from compaware_control.cone.limits import as_double
from compaware_control.dynamics import Dynamics
from compaware_control.functions import require_energy
from compaware_control.prediction import AffinePrediction
from compaware_control.system import ControlAffineSystem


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
        return constant_power(self._alpha(-1, -energy), reference)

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
        power = self.power(states, last.value, reference) - constant_power(last.time_derivative, reference)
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
        """Find, at small and larger states, the first level on which the nominal input acts, and compare the degree."""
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
