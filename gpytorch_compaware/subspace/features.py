"""The solve for a covariance K̂ = F B Fᵀ + Λ with g features and diagonal Λ, at a cost linear in n.

The actions S = Λ⁻¹F are sufficient statistics: the GP given Sᵀy is the exact GP, as Woodbury's identity shows. With
more features than the budget allows or the data can resolve, the actions are S = Λ⁻¹F R, where the r columns of R
span the leading eigenvectors of B. With H = FᵀΛ⁻¹F, everything else is algebra among the features:

    SᵀK̂S = RᵀH R + (H R)ᵀ B (H R),        k(x, X) S = f(x)ᵀ B H R.

Any R gives a valid belief. Ours is a randomised Nyström factor of B (Halko, Martinsson and Tropp, 2011).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_compaware.operators import Covariance
from gpytorch_compaware.operators.low_rank import LowRank
from gpytorch_compaware.subspace.cholesky import entry_error, floored_cholesky, inverse_factor, rounding, solve_rows
from gpytorch_compaware.utils.modes import ordinary_tensors

FIRST_BLOCK = 32
"""The fewest directions that are looked for at once."""

_NEGLIGIBLE = 0.25
"""Directions are left out once the signal-to-noise ratios of all of them sum to this.

A direction with ratio γ ≪ 1 is hardly seen by the data, and leaving it out widens the variance only in order γ².
"""


@dataclass(frozen=True, eq=False)
class FeatureBelief:
    """A belief held among the features, so that a prediction costs nothing in n. All of it is in float64.

    Attributes:
        features: Those of the n observations.
        precision: `... × n`, the diagonal of Λ⁻¹, and zero where a target is missing.
        targets: `... × n`, less the prior mean.
        mixing: `... × g × r`. The root is Λ⁻¹F times this.
        projector: `... × g × r`. A test point's features times this are its covariance with the data times the root.
        coordinates: `... × r × 1`, Dᵀy.
        converged: Whether the directions left out are negligible.
    """

    features: LowRank
    precision: Tensor
    targets: Tensor
    mixing: Tensor
    projector: Tensor
    coordinates: Tensor
    converged: bool

    @classmethod
    def solve(
        cls, features: LowRank, precision: Tensor, targets: Tensor, most: int, to_rounding: bool
    ) -> "FeatureBelief":
        """Return the belief of at most `most` actions.

        Args:
            features: The prior covariance of the n observations, in float64.
            precision: `... × n`, the diagonal of Λ⁻¹, and zero where a target is missing.
            targets: `... × n`, less the prior mean.
            most: The most actions. Dense features must not be more than this.
            to_rounding: Whether to keep even the directions that the data cannot resolve.
        """
        negligible = 0.0 if to_rounding else _NEGLIGIBLE / float(precision.sum(-1).max().clamp_min(1e-300))
        directions, converged = _leading_directions(features, most, negligible)
        image = features.weighted_gram(precision, directions)
        # Scale the actions to SᵀΛS = I first. Their Gram matrix as it stands has a squared condition number.
        noise = directions.mT @ image
        whiten = _factor(noise).mT
        directions, image = solve_rows(whiten, directions, upper=True), solve_rows(whiten, image, upper=True)
        signal = features.inner_times(image)
        identity = torch.eye(image.shape[-1], dtype=image.dtype, device=image.device)
        factor = _factor(identity + image.mT @ signal).mT
        mixing, projector = solve_rows(factor, directions, upper=True), solve_rows(factor, signal, upper=True)
        coordinates = mixing.mT @ features.transpose_times(precision * targets).unsqueeze(-1)
        return cls(features, precision, targets, mixing, projector, coordinates, converged)

    @staticmethod
    def flops(features: LowRank, rank: int) -> float:
        """Return about how many floating-point operations `solve` takes.

        Args:
            features: The prior covariance of the observations.
            rank: The number of actions.
        """
        sparse_cost = 2 if features.inner is None else 16  # a sparse product runs far below the processor's peak
        return sparse_cost * features.values.numel() * rank + 8 * features.rank * rank**2

    def effects(self, test: LowRank, with_variance: bool) -> tuple[Tensor, Tensor]:
        """Return what the data do to the prior at m test points.

        Args:
            test: The features of those points, in float64.
            with_variance: Whether to compute the projection, which only variances and covariances need.

        Returns:
            The `... × m × 1` shift of the mean, and the `... × m × r` projection, whose rows' inner products are taken
            off the prior covariance. Without `with_variance` the projection has no columns.
        """
        shift = test.times(self.projector @ self.coordinates)
        return shift, test.times(self.projector) if with_variance else shift[..., :0]

    @cached_property
    @ordinary_tensors()
    def root(self) -> Tensor:
        """D, `... × n × r`."""
        return self.precision.unsqueeze(-1) * self.features.times(self.mixing)

    @cached_property
    @ordinary_tensors()
    def weights(self) -> Tensor:
        """`... × n`: K̂⁻¹y if the solve has converged, and D Dᵀy if not. Both give the same mean."""
        if not self.converged:
            return self.precision * self.features.times(self.mixing @ self.coordinates).squeeze(-1)
        return self.precision * (self.targets - self.effects(self.features, False)[0].squeeze(-1))

    def root_with_weights(self, covariance: Covariance) -> Tensor:
        """Return a `... × n × (r + 1)` root that also spans the weights, as the exact gradient of the mean needs.

        Args:
            covariance: K̂, `... × n × n` in float64. The result D has DᵀK̂D = I, but for a direction that is redundant.
        """
        weights = self.weights.unsqueeze(-1)
        actions = torch.cat([self.root.expand(*weights.shape[:-1], -1), weights], -1)
        gram = actions.mT @ (covariance @ actions)
        return actions @ inverse_factor(gram, _magnitude(gram), torch.float64).mT


def _leading_directions(features: LowRank, most: int, negligible: float) -> tuple[Tensor, bool]:
    """Return R, and whether the mean variance in B − R Rᵀ is negligible or lost in rounding."""
    inner, size, like = features.inner, features.rank, features.values
    if inner is None or (size <= most and (negligible == 0 or size <= 4 * FIRST_BLOCK)):
        return torch.eye(size, dtype=like.dtype, device=like.device), True
    generator = torch.Generator("cpu").manual_seed(0)
    left = inner.diagonal(dim1=-2, dim2=-1).mean(-1)
    enough = (64 * size * rounding(like.dtype) * left).clamp_min(negligible)
    directions = like.new_zeros(*inner.batch_shape, size, 0)
    while (left > enough).any() and directions.shape[-1] < min(most, size):
        rank = directions.shape[-1]
        sketch = torch.randn(size, max(FIRST_BLOCK, rank // 3), generator=generator, dtype=torch.float32, device="cpu")
        sketch = sketch[:, : min(most, size) - rank].to(like)  # cut afterwards, so that a larger limit only adds to it
        whole = inner @ sketch
        image = whole - directions @ (directions.mT @ sketch)
        magnitude = entry_error((sketch * whole).sum(-2), size)
        block = solve_rows(floored_cholesky(sketch.mT @ image, magnitude, like.dtype).mT, image, upper=True)
        directions, left = torch.cat([directions, block], -1), left - block.square().sum(-1).mean(-1)
    return directions, directions.shape[-1] == size or bool((left <= enough).all())


def _factor(gram: Tensor) -> Tensor:
    return floored_cholesky(gram, _magnitude(gram), torch.float64)


def _magnitude(gram: Tensor) -> Tensor:
    return entry_error(gram.diagonal(dim1=-2, dim2=-1), gram.shape[-1])
