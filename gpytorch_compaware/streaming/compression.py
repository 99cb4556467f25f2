"""Which directions a stream keeps when it runs out of rank.

Everything here is small: r × r, for r directions. Each function returns a matrix whose rows combine the present
directions into new ones that are orthonormal under K̂.
"""

import torch
from torch import Tensor


def whitening(gram: Tensor) -> Tensor:
    """Return the inverse Cholesky factors of `b × r × r` matrices, which must be positive definite (unchecked)."""
    factor, _ = torch.linalg.cholesky_ex(gram)
    return torch.linalg.solve_triangular(factor, identity_like(gram), upper=False)


def best_combinations(gram: Tensor, cost: Tensor, coordinates: Tensor, count: int) -> Tensor:
    """Return the `b × count × r` combinations worth keeping.

    First come those that carry the posterior means, in up to half the places. The rest go to the directions in which
    noise is the least part of K̂, which are its leading Ritz vectors, unless rounding has made them doubtful.

    Args:
        gram: `b × r × r`, DᵀK̂D.
        cost: `b × r × r`, the part of it that is noise, plus `ALLOWANCE_PENALTY` times the allowance for rounding.
        coordinates: `b × r × g`, Dᵀy.
        count: How many to keep.
    """
    white = whitening(gram)
    basis = torch.linalg.qr(white @ coordinates[..., : count // 2]).Q
    protected = basis @ basis.mT
    free = (identity_like(gram) - protected) @ white
    order = torch.linalg.eigh(free @ cost @ free.mT - protected).eigenvectors
    return order[..., :count].mT @ white


def identity_like(matrix: Tensor) -> Tensor:
    """Return one `r × r` identity, which broadcasts over a batch."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
