"""What a finite amount of computation knows about the solve behind a Gaussian process.

With K̂ the covariance of the n observations (noise included), y the targets less the prior mean, and S any n × i
matrix of actions, the work done so far stands in for K̂⁻¹ with

    C = S (SᵀK̂S)⁻¹ Sᵀ = D Dᵀ,        Dᵀ K̂ D = I.

D is the `root`, C y the `weights` and yᵀC y the `data_fit`. Since 0 ⪯ C ⪯ K̂⁻¹, the variance below is never less than
the exact one, whatever the actions were. This is the computation-aware GP (CaGP) of Wenger et al. (2022), "Posterior
and Computational Uncertainty in Gaussian Processes".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_compaware.operators import broadcast_matmul


@dataclass(frozen=True, eq=False)
class Belief:
    """A partial solve, valid however little work went into it.

    Attributes:
        root: `... × n × i`. Columns that are zero stand for unused actions. Ours are float64 whatever the data are: a
            product with one cancels heavily, and in float32 it can take a variance far below the exact one.
        weights: `... × n`, the representer weights C y.
        data_fit: `...`, yᵀC y. It grows to yᵀK̂⁻¹y as actions are added.
    """

    root: Tensor
    weights: Tensor
    data_fit: Tensor

    @classmethod
    def from_root(cls, root: Tensor, targets: Tensor) -> "Belief":
        """Return the belief that a root holds about some targets.

        Args:
            root: `... × n × i`, D with DᵀK̂D = I.
            targets: `... × n`, less the prior mean. The weights get their dtype.
        """
        coordinates = broadcast_matmul(targets.unsqueeze(-2).to(root.dtype), root)
        weights, data_fit = broadcast_matmul(coordinates, root.mT).squeeze(-2), coordinates.square().sum((-2, -1))
        return cls(root, weights.to(targets.dtype), data_fit.to(targets.dtype))

    def mean(self, cross: Tensor) -> Tensor:
        """Return the `... × m` shift of the prior mean.

        Args:
            cross: `... × m × n`, the prior covariance of m points with the data.
        """
        return (self.weights.unsqueeze(-2) @ cross.mT).squeeze(-2)

    def project(self, cross: Tensor) -> Tensor:
        """Return `... × m × i` rows whose inner products are what the data take off the prior covariance.

        Args:
            cross: `... × m × n`, the prior covariance of m points with the data.
        """
        return broadcast_matmul(cross.to(self.root.dtype), self.root).to(cross.dtype)

    def variance(self, cross: Tensor, prior_variance: Tensor) -> Tensor:
        """Return the `... × m` combined variance: the exact GP's plus that of the unfinished computation.

        Args:
            cross: `... × m × n`, the prior covariance of m points with the data.
            prior_variance: `... × m`, the prior variance at those points.
        """
        return remaining_variance(prior_variance, self.project(cross))

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "Belief":
        """Return the same belief on another device or for data of another precision. The root keeps its own.

        Args:
            device: Where all of it goes.
            dtype: That of the weights and the data fit.
        """
        return Belief(self.root.to(device), self.weights.to(device, dtype), self.data_fit.to(device, dtype))


def remaining_variance(prior_variance: Tensor, projection: Tensor) -> Tensor:
    """Return the `... × m` prior variance less what the data explain.

    Near the data the two almost cancel, so the rounding error of the difference is added to it.

    Args:
        prior_variance: `... × m`.
        projection: `... × m × i`, from `Belief.project`.
    """
    remaining = (prior_variance - torch.linalg.vecdot(projection, projection)).clamp_min_(0)
    return remaining.add_(prior_variance, alpha=4 * torch.finfo(projection.dtype).eps)
