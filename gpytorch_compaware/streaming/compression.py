"""Which directions a stream keeps when it runs out of rank.

Everything here is small: r × r, for r directions. Each function returns a matrix whose rows combine the present
directions into new ones that are orthonormal under K̂.
"""

import torch
from torch import Tensor

_DOUBT_PENALTY = 1e4


def whitening(gram: Tensor) -> Tensor:
    """Return T with T G Tᵀ = I, for a positive definite `b × r × r` Gram matrix G = DᵀK̂D."""
    factor, _ = torch.linalg.cholesky_ex(gram)
    return torch.linalg.solve_triangular(factor, identity_like(gram), upper=False)


def best_combinations(gram: Tensor, noise_gram: Tensor, doubt: Tensor, coordinates: Tensor, count: int) -> Tensor:
    """Return the `b × count × r` combinations worth keeping.

    First come those that carry the posterior means, in up to half the places. The rest go to the directions in which
    noise is the least part of K̂, which are its leading Ritz vectors, unless rounding has made them doubtful.

    Args:
        gram: `b × r × r`, DᵀK̂D.
        noise_gram: `b × r × r`, the part of it that is noise.
        doubt: `b × r × r`, the part of it that is an allowance for rounding.
        coordinates: `b × r × g`, Dᵀy.
        count: How many to keep.
    """
    white = whitening(gram)
    cost = white @ torch.add(noise_gram, doubt, alpha=_DOUBT_PENALTY) @ white.mT
    basis = torch.linalg.qr(white @ coordinates[..., : count // 2]).Q
    protected = basis @ basis.mT
    free = identity_like(gram) - protected
    order = torch.linalg.eigh(free @ cost @ free - protected).eigenvectors
    return order[..., :count].mT @ white


def identity_like(matrix: Tensor) -> Tensor:
    """Return the identity that matches a batch of square matrices."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
