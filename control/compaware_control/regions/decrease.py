"""The bound on V̇, at a state and over a cell, after Berkenkamp et al. (2016) and the paper's Corollary 1.

At a state x with e = ∇V(x) and input u, every system within the error bound has

    V̇ ≤ eᵀ mean(x, u) + Σ_d |e_d| β_d σ_d(x, u).

Over a cell, V, e, the policy and the nominal model are enclosed by affine arithmetic. The learned part is predicted
once, at the centre c, and widened by L ‖φ(z) − φ(c)‖, with φ the kernel's feature. The mean moves by at most its own
RKHS norm times that distance and each σ by at most the distance, so L = ‖mean‖ + β covers the bound itself (with √2 β
for the two terms of `split`). The true error moves by at most B times the distance, so L = B will do as well, when the
claim is only about the true system.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from compaware_control.bounds import RKHSBound, per_output
from compaware_control.cone import ConeConstraint
from compaware_control.dynamics import Dynamics, LearnedDynamics
from compaware_control.enclosure import Encloser, Enclosure, feature_distance
from compaware_control.learning import kernel_rows
from compaware_control.prediction import AffinePrediction
from compaware_control.regions.laws import BestInput, GivenPolicy
from compaware_control.regions.region import Terms
from gpytorch_compaware.uncertainty import MAX_SPLIT_SIZE

_ROUNDING = 256  # units in the last place, of the terms of V̇, that are given away


@dataclass(frozen=True, eq=False)
class Decrease:
    """The Lyapunov condition V̇ + rate · V < 0, with all that is needed to test it.

    Attributes:
        dynamics: What is known about the system.
        level: V.
        gradient: ∇V.
        drift: The nominal f.
        input_matrix: The nominal g.
        law: Which input acts.
        rate: In 1/s.
    """

    dynamics: Dynamics
    level: Encloser
    gradient: Encloser
    drift: Encloser
    input_matrix: Encloser
    law: GivenPolicy | BestInput
    rate: float

    def constraint(self, states: Tensor, rates: AffinePrediction | None = None) -> ConeConstraint:
        """Return the condition as a second-order cone constraint on the input, for each state.

        Args:
            states: `points × n`.
            rates: The dynamics' prediction at those states, if the caller has it already.
        """
        dynamics = self.dynamics
        rates = dynamics.predict(states.clone()) if rates is None else rates
        power = pad(-self.rate * self.level.at(states).unsqueeze(-1), (0, dynamics.nominal.input_dim))
        return ConeConstraint.on_energy(self.gradient.at(states), rates, dynamics.beta, power, None, dynamics.outputs)

    def at(self, states: Tensor) -> Tensor:
        """Return the `points` upper bounds on V̇ + rate · V. The condition holds where they are negative.

        Args:
            states: `points × n`. At each, the input is the one that `law` chooses.
        """
        constraint = self.constraint(states)
        return -constraint.margin(self.law.at(states, constraint))

    def inputs(self, states: Tensor) -> Tensor:
        """Return the `points × m` inputs that `law` chooses, for which `at` takes its bound."""
        return self.law.at(states, self.constraint(states))

    def uncertain_share(self, states: Tensor) -> Tensor:
        """Return the `points` shares of the bound that are due to uncertainty.

        Returns:
            The β σ term over the sum of that term and the size of the mean. It is 0 without uncertainty, and above 1/2
            where the uncertainty hides the sign of the mean.
        """
        constraint = self.constraint(states)
        mean, spread = constraint.parts(self.law.at(states, constraint))
        return (spread / (spread + mean.abs())).nan_to_num()

    doubt = uncertain_share  # its name in the first release

    def surely_fails(self, states: Tensor) -> Tensor:
        """Return the `points` mask of states at which the condition fails for every system within the error bound.

        More data cannot certify such a state.

        Args:
            states: `points × n`. At each, all of the law's `options` must fail.
        """
        mean, spread = self.constraint(states).parts(self.law.options(states))
        return (mean > spread).all(0)

    def over(self, centres: Tensor, halves: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `boxes` bounds on V̇ + rate · V at the centres of boxes, and those that hold throughout each.

        Args:
            centres: `boxes × n`.
            halves: `boxes × n`, the half-widths.
        """
        n, m = centres.shape[1], self.dynamics.nominal.input_dim
        rates = self.dynamics.predict(centres.clone())
        constraint = self.constraint(centres, rates)
        gradient, matrix = self.gradient(centres, halves), self.input_matrix(centres, halves).shaped(n, m)
        inputs = self.law.over(centres, halves, constraint, (gradient.shaped(n, 1) * matrix).sum(-2).width)
        velocity = self.drift(centres, halves) + (matrix * inputs.shaped(1, m)).sum(-1)
        if isinstance(self.dynamics, LearnedDynamics):
            velocity = velocity + self._learned(self.dynamics, rates, centres, halves, inputs)

        terms = gradient * velocity
        total = terms.sum(-1)
        if self.rate:
            total = total + self.level(centres, halves).shaped().scaled(self.rate)
        rounding = _ROUNDING * torch.finfo(centres.dtype).eps * terms.centre.abs().sum(-1)
        return -constraint.margin(self.law.at(centres, constraint)), total.centre + total.width + rounding

    def terms(self, state: Tensor) -> Terms:
        """Return the bound on V̇, split into its mean, its mathematical and its computational uncertainty.

        The split needs an exact solve. With more than `MAX_SPLIT_SIZE` samples, both uncertainties are NaN.

        Args:
            state: `n`, a single state.
        """
        dynamics, states = self.dynamics, state.unsqueeze(0)
        inputs, gradient = self.inputs(states), self.gradient.at(states)
        (mean, std), weights = dynamics.predict(states).at(inputs), gradient.abs() * dynamics.beta
        exact_std = std
        if isinstance(dynamics, LearnedDynamics):
            splittable = len(dynamics.posterior.inputs) <= MAX_SPLIT_SIZE
            exact_std = (
                replace(dynamics, sigma="agnostic").predict(states).at(inputs)[1] if splittable else std * math.nan
            )
        parts = gradient * mean, weights * exact_std, weights * (std - exact_std).clamp_min(0)
        return Terms(*(float(part.sum()) for part in parts))

    def _learned(
        self, dynamics: LearnedDynamics, rates: AffinePrediction, centres: Tensor, halves: Tensor, inputs: Enclosure
    ) -> Enclosure:
        """Return the range of what the nominal model misses, over each box."""
        kernel = dynamics.posterior.kernel
        rows, row_halves = kernel_rows(kernel, centres, inputs.centre), kernel_rows(kernel, halves, inputs.width)
        distance = feature_distance(kernel, rows.to(self._lipschitz), row_halves.to(self._lipschitz))
        movement = (self._lipschitz.unsqueeze(-1) * distance).to(centres)
        mean, std = rates.at(inputs.centre)
        correction = mean - dynamics.nominal(centres, inputs.centre)
        return Enclosure.of_interval(correction, dynamics.beta * std + dynamics.place(movement.mT))

    @cached_property
    def _lipschitz(self) -> Tensor:
        """L, the Lipschitz constant in the kernel's feature, for each learned output."""
        assert isinstance(self.dynamics, LearnedDynamics)
        posterior, bound = self.dynamics.posterior, self.dynamics.bound
        belief = posterior.belief
        # With weights w = DDᵀy, the mean's squared RKHS norm is wᵀKw = wᵀK̂w − s² wᵀw, and wᵀK̂w is the data fit.
        mean_norm = (belief.data_fit - posterior.noise * belief.weights.square().sum(-1)).clamp_min(0).sqrt()
        lipschitz = mean_norm + bound.beta(posterior) * (math.sqrt(2) if self.dynamics.sigma == "split" else 1)
        if isinstance(bound, RKHSBound) and isinstance(self.law, GivenPolicy):
            return lipschitz.minimum(per_output("norm", bound.norm, posterior.targets))
        return lipschitz
