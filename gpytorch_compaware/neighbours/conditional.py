"""Conditioning each test point on its own neighbours, after the global actions that all points share.

The global actions have a root D (see `belief.py`). They leave the `residual` r = y − K̂DDᵀy, and take the products of
rows of the `image` Z = K̂D and of the `projection` p = k(x, X)D off every covariance. A unit action on each of the
neighbours N of x then gives

    G = K̂[N, N] − Z[N] Z[N]ᵀ,        c = k(N, x) − Z[N] pᵀ,        b = G⁻¹c,

    mean(x) = global mean(x) + bᵀr[N],        variance(x) = global variance(x) − bᵀc.

This is the CaGP posterior (Wenger et al., 2022) of both sets of actions together, so its variance is at least the exact
GP's and at most that of either set alone. b are the `coefficients`. With no global actions it is local kriging.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_compaware.neighbours.batches import each_group, observations_of, take
from gpytorch_compaware.neighbours.neighbourhoods import Neighbourhoods
from gpytorch_compaware.operators.evaluator import BoundKernel
from gpytorch_compaware.utils.modes import is_eager


class Conditional(NamedTuple):
    """What its neighbours tell of each of m test points with t outputs, in float64.

    Attributes:
        shift: `... × m × t`, to be added to the global mean.
        variance: `... × m × t`, the combined variance.
        coefficients: `... × m × t × (k·t)`, b.
    """

    shift: Tensor
    variance: Tensor
    coefficients: Tensor


@dataclass(frozen=True, eq=False)
class NeighbourBelief:
    """All that a prediction from neighbours needs of n training points with t outputs each.

    Attributes:
        neighbourhoods: Finds the neighbours.
        count: k, the neighbours of a test point.
        kernel: The prior covariance, in float64.
        kernel_batch: The batch shape of its hyperparameters.
        tasks: t.
        features: `... × n × d`, the training points as the kernel sees them.
        noise: `... × (n·t)`, in float64: the noise variance, plus an allowance for rounding in G.
        residual: `... × (n·t)`, r, in float64.
        image: `... × (n·t) × i`, Z, in the dtype of the global solve.
        observed: `... × (n·t)`, false where a target is missing. None if none is.
    """

    neighbourhoods: Neighbourhoods
    count: int
    kernel: BoundKernel
    kernel_batch: torch.Size
    tasks: int
    features: Tensor
    noise: Tensor
    residual: Tensor
    image: Tensor
    observed: Tensor | None

    def condition(self, x: Tensor, points: Tensor, projection: Tensor, used: Tensor | None = None) -> Conditional:
        """Condition test points on their neighbours. No step depends on the values, so it can be traced and mapped.

        Args:
            x: `... × m × d`, the test features, in float64.
            points: `... × m × k`, the indices of their neighbours.
            projection: `... × m × t × i`, p.
            used: `... × m × (k·t)`, false for observations to leave out.
        """
        index, near = observations_of(points, self.tasks), take(self.features, points).double()
        gram = each_group(self.kernel, self.kernel_batch, near, near)
        cross = each_group(self.kernel, self.kernel_batch, x.unsqueeze(-2), near)
        prior = self.kernel.diagonal(x).unflatten(-1, (-1, self.tasks))
        variance, noise = prior, _entries(self.noise, index)
        rounding = torch.finfo(torch.float64).eps
        if self.image.shape[-1]:
            image, rounding = take(self.image, index).double(), torch.finfo(self.image.dtype).eps
            projection = projection.double()
            gram, cross = gram - image @ image.mT, cross - projection @ image.mT
            variance = variance - projection.square().sum(-1)
        if self.observed is not None:
            used = _entries(self.observed, index) if used is None else used & _entries(self.observed, index)
        if used is not None:
            gram, cross = gram * (used.unsqueeze(-1) & used.unsqueeze(-2)), cross * used.unsqueeze(-2)

        factor, failed = torch.linalg.cholesky_ex(gram + noise.diag_embed())
        if not is_eager() or failed.any():  # neighbours that rounding has made meaningless tell nothing
            sound = (failed == 0)[..., None, None]
            factor, cross = factor.where(sound, torch.ones_like(noise).diag_embed()), cross * sound
        explained = torch.linalg.solve_triangular(factor.mT, cross, upper=True, left=False)
        coefficients = torch.linalg.solve_triangular(factor, explained, upper=False, left=False)
        shift = (coefficients * _entries(self.residual, index).unsqueeze(-2)).sum(-1)
        variance = (variance - explained.square().sum(-1)).clamp_min(0) + 4 * rounding * prior
        return Conditional(shift, variance, coefficients)


def _entries(vector: Tensor, index: Tensor) -> Tensor:
    return take(vector.unsqueeze(-1), index).squeeze(-1)
