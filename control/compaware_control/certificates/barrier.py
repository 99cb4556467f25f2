"""Control barrier functions (CBFs), which keep the state in a safe set {E ≤ 0}.

The condition is Ė ≤ α(−E) for an increasing α through zero. It lets the state approach the edge of the set ever more
slowly, and never cross it. If the input does not act on Ė, the condition is put on the last level of `high_order`.
"""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.polynomial.polynomial import polyfromroots
from numpy.typing import ArrayLike
from torch import Tensor, nn

from compaware_control.arrays import Array, as_array
from compaware_control.certificates.array_energy import ArrayEnergy, join
from compaware_control.certificates.branches import Branches, OutdatedError, split
from compaware_control.certificates.certificate import (
    Certificate,
    constant_power,
    register,
    require_rate,
)
from compaware_control.certificates.context import Context, Needs
from compaware_control.certificates.high_order import Level, levels
from compaware_control.certificates.kinks import find_floors, find_kinks
from compaware_control.cone import ConeConstraint
from compaware_control.cone.limits import as_double
from compaware_control.differences import STEP, OneState, step_for
from compaware_control.dynamics import Dynamics, differenced
from compaware_control.functions import probe_states, require_energy, require_function
from compaware_control.prediction import AffinePrediction
from compaware_control.system import ControlAffineSystem

_DIFFERENCE_ERROR = 1e-6  # a hundred times the relative error of a second difference at `STEP`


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
            parameters if it has any. A value that is the greatest of several branches, as with `amax` or `abs`, gets
            a constraint for each.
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
    rows: Branches | ArrayEnergy | None = None  # the function as smooth rows, once it has been checked
    _said: frozenset[str] = frozenset()
    _far_sides = False
    _source: Any = None  # what those were made from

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
        self.needs = _needs(time_varying, parameters)

    @classmethod
    def from_numpy(
        cls,
        function: Callable[..., ArrayLike],
        rate: Tensor | float | Sequence[float] = 1.0,
        *,
        relative_degree: int = 1,
        jacobian: Callable[..., ArrayLike] | None = None,
        penalty: Tensor | float | None = None,
        time_varying: bool = False,
        parameters: ArrayLike | None = None,
        step: float = STEP,
    ) -> "Barrier":
        """Return a barrier whose function takes one state as an array, so that it can call MuJoCo or Pinocchio.

        The function is called at many states near the present one, so it must not use the data of a running simulation.

        Args:
            function: From a state of `n` to E: a number or a vector, negative where it is safe. It takes the time and
                the parameters next, if it has any.
            rate: As for `Barrier`.
            relative_degree: 1 or 2.
            jacobian: From the same arguments to the `values × n` derivatives by the state. It is compared with finite
                differences when a controller is built. None uses those.
            penalty: As for `Barrier`.
            time_varying: Likewise.
            parameters: Likewise.
            step: That of the differences, in the units of the state. Shorten it if E has features under about 0.01.

        Examples:
            >>> joints = Barrier.from_numpy(lambda x: abs(x[:2]) - 1.5, rate=(10.0, 20.0), relative_degree=2)
        """
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise TypeError(f"function and jacobian must be functions of one state, got {function!r} and {jacobian!r}.")
        if relative_degree not in (1, 2):
            raise ValueError(f"On arrays relative_degree must be 1 or 2, got {relative_degree!r}.")
        if not 0 < step < math.inf:
            raise ValueError(f"step must be positive and finite, got {step}.")
        energy = ArrayEnergy(function, jacobian, _needs(time_varying, parameters), step)
        options = {"relative_degree": relative_degree, "time_varying": time_varying, "parameters": parameters}
        return cls(energy, rate, penalty=penalty, **options)  # type: ignore[arg-type]

    @property
    def owners(self) -> tuple[int, ...]:
        """For each of the barrier's constraints, the index of the value of which it is a branch."""
        return (0,) if self.rows is None else self.rows.owners

    def with_far_sides(self) -> "Barrier":
        """Return a barrier with the same functions and settings, in which `abs(v) - 1` has two rows at degree 1 too.

        In continuous time the nearer side is enough. An input that is held for a period can leap across the other.
        """
        twin = copy.copy(self)
        twin._far_sides, twin._source = True, None
        return twin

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
        found = self.condition(dynamics, states, reference, context)
        gradient = found.levels[-1].gradient
        if gradient.ndim == 3:
            rates = AffinePrediction(rates.mean.unsqueeze(1), rates.factors.unsqueeze(1))
        plain = ConeConstraint.on_energy(gradient, rates, dynamics.beta, found.power, uncertain=dynamics.outputs)
        return BarrierConstraint(plain.affine, plain.cones, self.penalty, inside=found.inside)

    def readings(self, states: Tensor, reference: Tensor, context: Context | None = None) -> list[Tensor]:
        """Return every branch, since one that is not the greatest has a constraint too, with its power.

        Args:
            states: `points × n`.
            reference: `points × m`.
            context: The time and the parameters at those states, if the function takes any.
        """
        self._require_current()
        if isinstance(self.rows, Branches) and not self.rows.choices:
            rows = self.energy(states, *self.needs.arguments(context))
        else:
            points = torch.arange(len(states), device=states.device).repeat_interleave(len(self.owners))
            rows = self._row_values(states[points], context and context.take(points))
            rows = rows.view(len(states), *self._row_shape)
        return [rows, *self._power_readings(states, rows, reference)]

    def _has_linear_power(self) -> bool:
        return getattr(self.power, "__func__", None) is Barrier.power and type(self.shape) is nn.Identity

    def check(self, system: ControlAffineSystem) -> None:
        """Also refuse a shape that does not rise through zero, a relative degree that is too high, and harmful kinks.

        It warns if the relative degree is too low, since a learned g may still give the input a hold.

        Args:
            system: The nominal model.
        """
        probes = system.probes()
        if isinstance(self.energy, ArrayEnergy):
            require_function(self._name, self._at_example, probes, None)
        else:
            require_energy(self._name, self._at_example, probes, several=True)
        below, zero, above = self.shape(probes.new_tensor([-0.1, 0.0, 0.1])).tolist()
        if not below < zero == 0 < above:
            raise ValueError(f"shape must rise through zero, but at -0.1, 0 and 0.1 it is {below}, {zero} and {above}.")
        with torch.no_grad(), np.errstate(all="ignore"):
            self._source, states = None, self._wide_probes(probes)
            self._check_relative_degree(system, states[: 3 * len(probes)])
            with suppress(Exception):  # the model need not have a value so far out
                self._checked_levels(system, states[3 * len(probes) :], self.needs.example(states[3 * len(probes) :]))
            self._check_kinks(system, states)

    def _check_relative_degree(self, system: ControlAffineSystem, states: Tensor) -> None:
        """Find the first level on which the nominal input acts, and compare the degree."""
        matrix, chain = system.input_matrix(states), self._checked_levels(system, states, self.needs.example(states))
        exact = isinstance(self.rows, Branches) and system.on_arrays is None and not self._differenced
        rounding = max(256 * torch.finfo(states.dtype).eps, 0.0 if exact else _DIFFERENCE_ERROR)
        for order, level in enumerate(chain, 1):
            gradient = level.gradient.reshape(len(states), -1, system.state_dim)
            acts = ((gradient @ matrix).abs() > rounding * gradient.abs() @ matrix.abs()).any(-1).any(0)
            if order < self.relative_degree and acts.any():
                values = sorted({self.owners[row] for row in acts.nonzero()[:, 0].tolist()})
                raise ValueError(
                    f"relative_degree is {self.relative_degree}, but the input already acts on derivative {order} of "
                    f"the barrier's values {values}. Give each degree a Barrier of its own."
                )
        if ((gradient.abs() > 0).any(-1).any(0) & ~acts).any():
            which = "first derivative" if order == 1 else f"derivative {order}"
            self._warn(
                f"In the nominal model the input does not act on this barrier's {which}, so it cannot keep the state "
                f"safe. Try relative_degree={order + 1}."
            )

    def _check_kinks(self, system: ControlAffineSystem, probes: Tensor) -> None:
        """Refuse a kink that the rows still have, or warn of one that may do harm."""
        rows, owners = self.rows, np.array(self.owners)

        def slopes(points: Array, directions: Array) -> tuple[Array, Array]:
            states = probes.new_tensor(points)
            context = self.needs.example(states)
            if isinstance(rows, ArrayEnergy):
                flat = join(torch.from_numpy(points), *(each.cpu() for each in self.needs.arguments(context)))
                return rows.slopes(as_array(flat), directions)
            (level,) = levels(self._row_values, (len(owners),), [], system, states, context)
            return as_array(level.value), (as_array(level.gradient) * directions[:, None]).sum(-1)

        fine = probes.dtype == torch.float64 and isinstance(rows, Branches)  # then down to 10⁻⁷ of a segment, else 10⁻⁵
        harmful = None
        for kink in find_kinks(slopes, as_array(probes), 8 if fine else 5):
            siblings = kink.values[owners[: len(kink.values)] == owners[kink.row]]
            level = siblings.max()
            closeness = 4 * kink.error + 1e-3 * (abs(kink.values[kink.row]) + abs(kink.state).max())
            if isinstance(rows, ArrayEnergy):
                depths = [each.depth for each in rows.floors if each.value == kink.row]
                covered = any(abs(level - depth) <= closeness for depth in depths)
            else:  # where a root passes through zero, its two rows only change places
                covered = (abs(siblings - kink.values[kink.row]) <= closeness).sum() > 1
            if covered or (self.relative_degree == 1 and kink.values[kink.row] < 0):
                continue
            message = (
                f"{self._name} has a kink near the state {kink.state.round(3).tolist()}, in its value "
                f"{owners[kink.row]}. A controller sees one side of it at a time, and can leave the safe set by the "
                "other. Return each smooth branch, such as each wall of a box, as a value of its own."
            )
            if self.relative_degree > 1 and level < -closeness:
                raise ValueError(message)
            harmful = message
        if harmful is not None:
            self._warn(harmful)

    def _warn(self, message: str) -> None:
        """Warn once, although each controller and each of its loops checks again."""
        if message not in self._said:
            warnings.warn(message, stacklevel=6)
            self._said |= {message}

    def _suspects(self, dynamics: Dynamics) -> list[str]:
        nominal = dynamics.nominal
        drift = self.relative_degree > 1 and isinstance(nominal, ControlAffineSystem) and nominal.on_arrays is None
        return ["drift"] * drift + ["energy"] * (not isinstance(self.energy, ArrayEnergy))

    def _levels(self, dynamics: Dynamics, states: Tensor, context: Context | None) -> list[Level]:
        if "drift" in self._differenced and "drift" in self._suspects(dynamics):
            dynamics = differenced(dynamics)
        alphas = [partial(self._alpha, order) for order in range(self.relative_degree - 1)]
        try:
            self._require_current()
            return levels(self._row_values, self._row_shape, alphas, dynamics, states, context)
        except OutdatedError:
            self._find_rows(probe_states(states.shape[1], states.device, states.dtype))
            return levels(self._row_values, self._row_shape, alphas, dynamics, states, context)

    def _require_current(self) -> None:
        if self._source != self._origin:
            raise OutdatedError

    @property
    def _origin(self) -> tuple[Any, ...]:
        return self.energy, self.relative_degree, "energy" in self._differenced

    @torch.no_grad()
    def _find_rows(self, probes: Tensor) -> None:
        """Split the function into smooth rows."""
        energy, states, order = self.energy, self._wide_probes(probes), min(self.relative_degree, 2)
        far_sides = self._far_sides or order > 1
        if "energy" in self._differenced and not isinstance(energy, ArrayEnergy):
            energy = ArrayEnergy(
                OneState(energy, probes.dtype, probes.device), None, self.needs, step_for(probes.dtype)
            )
        if isinstance(energy, ArrayEnergy):
            rows = energy.checked(self._name, join(probes, *self.needs.arguments(self.needs.example(probes))), order)
            if far_sides and not self.needs:
                rows = replace(rows, floors=tuple(find_floors(rows.flat.values, as_array(states))))
            self.rows = rows
        else:
            self.rows = split(energy, [states, *self.needs.arguments(self.needs.varied(states))], far_sides)
        self._source = self._origin

    @property
    def _row_shape(self) -> tuple[int, ...]:
        return (
            ()
            if isinstance(self.rows, Branches) and not self.rows.shape and len(self.owners) == 1
            else (len(self.owners),)
        )

    def _row_values(self, states: Tensor, context: Context | None) -> Tensor:
        assert self.rows is not None
        return self.rows.each_row(states, *self.needs.arguments(context))

    def _at_example(self, states: Tensor) -> Tensor:
        return self.energy(states, *self.needs.arguments(self.needs.example(states)))

    def _alpha(self, order: int, room: Tensor) -> Tensor:
        return self.rate.flatten().expand(self.relative_degree)[order] * self.shape(room)


def _needs(time_varying: bool, parameters: ArrayLike | None) -> Needs:
    return Needs(time_varying, None if parameters is None else as_double(parameters).detach().clone())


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
