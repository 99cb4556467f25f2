"""Policies that spend one product with the covariance on each action.

With residuals as actions the mean is that of conjugate gradients (IterGP-CG in Wenger et al., 2022), and with a
preconditioned residual that of preconditioned CG.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.policies.unit_vectors import PivotedCholesky
from gpytorch_compaware.subspace import Actions, DenseActions, Subspace
from gpytorch_compaware.subspace.cholesky import inverse_factor
from gpytorch_compaware.utils.checks import require_count


class CG(Policy):
    """Conjugate gradients: each action is the residual. The mean converges quickly, and the variance stays wide.

    Until it has converged, the mean can follow the noise of many observations and leave its own intervals.
    """

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield residuals, and then pivoted Cholesky actions once the mean has converged.

        Args:
            subspace: The state of the solve.
        """
        return subspace.residual_steps()


class PreconditionedCG(Policy):
    """Conjugate gradients with a partial pivoted Cholesky factor as preconditioner.

    Args:
        rank: The factor's rank. Building it costs that many rows of the covariance, which count as no actions.
    """

    def __init__(self, rank: int = 100) -> None:
        super().__init__()
        require_count(rank=rank)
        self.rank = rank

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield preconditioned residuals, and then pivoted Cholesky actions once the mean has converged.

        Args:
            subspace: The state of the solve.
        """
        pivots = Subspace(subspace.covariance, subspace.targets, subspace.observed)
        for block in islice(PivotedCholesky().actions(pivots), min(self.rank, subspace.targets.shape[-1] // 2 + 1)):
            pivots.extend(block)
            if subspace.timed:
                yield subspace.pause()
        # With K̂ ≈ LᵀL + σ²I, the inverse is proportional to I − Lᵀ(σ²I + LLᵀ)⁻¹L.
        factor = pivots.images().double()
        if subspace.observed is not None:
            factor = factor * subspace.observed.unsqueeze(-2)
        rest = pivots.unexplained().abs().mean(-1, keepdim=True).expand(factor.shape[:-1])
        inner = factor @ factor.mT + torch.diag_embed(rest)
        basis = inverse_factor(inner, inner.diagonal(dim1=-2, dim2=-1), torch.float64) @ factor

        def preconditioned() -> Tensor:
            residual = subspace.residual.unsqueeze(-2).double()
            return (residual - residual @ basis.mT @ basis).squeeze(-2).to(subspace.targets.dtype)

        yield from subspace.steps(preconditioned, subspace.residual_error())


class Lanczos(Policy):
    """The Krylov space of a fixed random vector, which closes in on the leading eigenvectors. Ignores the targets."""

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield the start vector, then the image of each action in turn.

        Args:
            subspace: The state of the solve.
        """
        targets = subspace.targets
        generator = torch.Generator("cpu").manual_seed(0)
        start = torch.randn(targets.shape[-1], 1, generator=generator, dtype=torch.float32, device="cpu")
        yield DenseActions(start.to(targets))
        yield from subspace.steps(lambda: subspace.images(subspace.size - 1).squeeze(-2))
