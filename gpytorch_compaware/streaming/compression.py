"""Which directions a stream keeps when it runs out of rank.

Everything here is small: r × r, for r directions. Each function returns a matrix whose rows combine the present
directions into new ones that are orthonormal under K̂.
"""

import torch
from torch import Tensor

PADDING = 1e-13
"""What a cut adds to the diagonal of DᵀK̂D, as a share of the terms that it sums. Their rounding error is far less."""

ALLOWANCE_PENALTY = 1e4
"""How much more a direction's allowance for rounding counts against it than its noise does."""


def whitening(gram: Tensor) -> Tensor:
    """Return the lower triangular T, `b × r × r`, with T G Tᵀ = I: the inverse of G's Cholesky factor.

    Args:
        gram: `b × r × r`, G = DᵀK̂D. It must be positive definite, which is not checked.
    """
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
    """Return one `r × r` identity, which broadcasts over a batch.

    Args:
        matrix: `... × r × r`. It gives the size, the dtype and the device.
    """
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
