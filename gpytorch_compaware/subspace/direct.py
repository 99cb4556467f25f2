"""Beliefs that need no iteration: the finished one, one grown by new observations, and one that carries gradients."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.operators import Covariance, broadcast_matmul, rows
from gpytorch_compaware.subspace.actions import SparseActions
from gpytorch_compaware.subspace.cholesky import entry_error, floored_cholesky, inverse_factor, solve_rows
from gpytorch_compaware.subspace.factored import FactoredBelief


def finished(covariance: Tensor, targets: Tensor, observed: Tensor | None = None) -> FactoredBelief:
    """Return the exact GP's belief, at cubic cost. Observations where the `... × n` mask is false are left out."""
    n = targets.shape[-1]
    magnitude = entry_error(covariance.diagonal(dim1=-2, dim2=-1), n) / 2  # no products to round
    blocks, seen = None, targets.double()
    if observed is not None:
        covariance, magnitude, seen = covariance * _both(observed), magnitude * observed, seen * observed
        index = torch.arange(n, device=targets.device)
        blocks = (SparseActions(index, index, observed.double(), n),)
    factor = floored_cholesky(covariance, magnitude, covariance.dtype)
    coordinates = solve_rows(factor.mT, seen.unsqueeze(-2), upper=True)
    weights, data_fit = solve_rows(factor, coordinates, upper=False).squeeze(-2), coordinates.square().sum((-2, -1))
    return FactoredBelief(blocks, factor, weights.to(targets.dtype), data_fit.to(targets.dtype))


def grown(root: Tensor, covariance: Covariance, targets: Tensor, observed: Tensor | None = None) -> Belief:
    """Return the belief that keeps a `... × n × i` root and adds one action for each observation past the n-th.

    It needs only the new rows of the covariance, and if the root was exact so is the result.
    """
    old, size = root.shape[-2], targets.shape[-1]
    new_rows = rows(covariance, torch.arange(old, size, device=targets.device))
    overlap, corner = broadcast_matmul(new_rows[..., :old].to(root.dtype), root), new_rows[..., old:]
    novelty, magnitude = corner - overlap @ overlap.mT, entry_error(corner.diagonal(dim1=-2, dim2=-1), size)
    if observed is None:
        corner = inverse_factor(novelty, magnitude, targets.dtype).mT
    else:
        both = _both(observed[..., old:])
        corner = inverse_factor(novelty * both, magnitude * observed[..., old:], targets.dtype).mT * both
    columns = torch.cat([broadcast_matmul(root, -overlap.mT @ corner), corner], -2)
    kept = pad(root, (0, 0, 0, size - old)).expand(*columns.shape[:-1], -1)
    return Belief.from_root(torch.cat([kept, columns], -1), targets)


def attached(root: Tensor, covariance: Covariance, targets: Tensor) -> Belief:
    """Return the belief of a root, differentiable in the covariance and the targets with the actions held fixed."""
    gram = root.mT @ (covariance @ root.to(targets.dtype)).to(root.dtype)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky(gram - gram.detach() + identity)
    return Belief.from_root(torch.linalg.solve_triangular(factor.mT, root, upper=True, left=False), targets)


def _both(observed: Tensor) -> Tensor:
    return observed.unsqueeze(-1) & observed.unsqueeze(-2)
