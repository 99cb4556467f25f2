"""Learned dynamics: a nominal model, and one Gaussian process for what it misses."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from compaware_control.bounds import BoundKind, ErrorBound, FixedBound, per_output
from compaware_control.prediction import AffinePrediction, Sigma, predict_affine, require_sigma
from compaware_control.system import ControlAffineSystem
from gpytorch_compaware import Posterior
from gpytorch_compaware.utils.checks import require_inputs


@dataclass(frozen=True, eq=False)
class LearnedDynamics:
    """What is known about f and g after some data and some computation. `DynamicsPrior` makes these.

    Attributes:
        nominal: The model that the posterior corrects.
        posterior: Of ẋ less the nominal model, for the learned outputs: on rows [x, u] with a `ControlAffineKernel`,
            or on states alone if g is known.
        outputs: Which entries of ẋ are learned. The others are exactly nominal.
        bound: How β is chosen in the error bound |error| ≤ β σ.
        sigma: Which standard deviation σ is: `"combined"`, `"split"` or `"agnostic"`, as for `DynamicsPrior`.
        baseline: The nominal model's `fingerprint` when the data were learned, so that a verifier can tell if it has
            changed since. None if unknown.
        beta: `n`, zero for the outputs that are known.

    Raises:
        RefutedBoundError: If the data contradict an `RKHSBound`.
    """

    nominal: ControlAffineSystem
    posterior: Posterior
    outputs: Sequence[int]
    bound: ErrorBound
    sigma: Sigma = "combined"
    baseline: Tensor | None = None
    beta: Tensor = field(init=False)

    def __post_init__(self) -> None:
        require_sigma(self.sigma)
        if self.posterior.prior_mean is not None or self.posterior.targets.shape[:-1] != (len(self.outputs),):
            raise ValueError(f"The posterior must have no prior mean, and {len(self.outputs)} rows of targets.")
        beta = self.bound.beta(self.posterior).to(self.nominal.dtype)
        object.__setattr__(self, "beta", self.place(beta.unsqueeze(0))[0])

    @property
    def bound_kind(self) -> BoundKind:
        """Which kind of β this is."""
        return self.bound.kind

    @property
    def floor(self) -> Tensor | None:
        """For each learned output, the deviation that the bound adds to the GP's. None if it adds nothing."""
        if not isinstance(self.bound, FixedBound) or not np.any(self.bound.floor):
            return None
        return per_output("floor", self.bound.floor, self.posterior.targets).to(self.nominal.dtype)

    def predict(self, states: Tensor | ArrayLike) -> AffinePrediction:
        """Return ẋ at `points × n` states: its mean as an affine function of the input, and its σ as a cone in it.

        `mean[..., 0]` is the posterior mean of f and `mean[..., 1:]` that of g.

        Args:
            states: `points × n`.
        """
        states = self.nominal.tensor("states", states)
        require_inputs(states, self.nominal.state_dim)
        learned = predict_affine(self.posterior, states, self.sigma)
        if (floor := self.floor) is not None:  # one more row of the first cone, which does not depend on the input
            factors = pad(learned.factors, (0, 0, 0, 1))
            factors[:, :, 0, -1, 0] = floor
            learned = replace(learned, factors=factors)
        known_gains = (0, 1 + self.nominal.input_dim - learned.mean.shape[-1])
        mean, factors = (self.place(pad(part, known_gains)) for part in (learned.mean, learned.factors))
        return AffinePrediction(self.nominal.predict(states).mean + mean, factors)

    def place(self, learned: Tensor) -> Tensor:
        """Return values for all entries of ẋ, `points × n × ...`, with zeros for those that are known.

        Args:
            learned: `points × learned outputs × ...`.
        """
        placed = learned.new_zeros(len(learned), self.nominal.state_dim, *learned.shape[2:])
        return placed.index_copy(1, torch.tensor(self.outputs, dtype=torch.long, device=learned.device), learned)

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "LearnedDynamics":
        """Return the same dynamics on another device or in another precision.

        The posterior is never rounded to a lower precision, which would cost much of what was learned.

        Args:
            device: Where the dynamics should work.
            dtype: Their precision.
        """
        posterior = self.posterior.to(device, torch.promote_types(dtype, self.posterior.inputs.dtype))
        return replace(self, nominal=self.nominal.to(device, dtype), posterior=posterior)


Dynamics = LearnedDynamics | ControlAffineSystem


def differenced(dynamics: Dynamics) -> Dynamics:
    """Return the same dynamics, with the nominal model differentiated by finite differences and not by autograd."""
    nominal = dynamics.nominal.differenced
    return replace(dynamics, nominal=nominal) if isinstance(dynamics, LearnedDynamics) else nominal
