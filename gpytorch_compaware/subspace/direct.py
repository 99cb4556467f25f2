"""Beliefs that need no iteration: the finished one, one grown by new observations, and one that carries gradients."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.operators import Covariance, broadcast_matmul, rows
from gpytorch_compaware.subspace.cholesky import entry_error, inverse_factor, shrinkage


def finished(covariance: Tensor, targets: Tensor, observed: Tensor | None = None) -> Belief:
    """Return the exact GP's belief, at cubic cost. Observations where the `... × n` mask is false are left out."""
    magnitude = entry_error(covariance.diagonal(dim1=-2, dim2=-1), targets.shape[-1]) / 2  # no products to round
    root = _unit_root(covariance, magnitude, observed, covariance.dtype)
    belief = Belief.from_root(root, targets)
    return Belief(belief.root * shrinkage(targets.dtype), belief.weights, belief.data_fit)


def grown(root: Tensor, covariance: Covariance, targets: Tensor, observed: Tensor | None = None) -> Belief:
    """Return the belief that keeps a `... × n × i` root and adds one action for each observation past the n-th.

    It needs only the new rows of the covariance, and if the root was exact so is the result.
    """
    old, size = root.shape[-2], targets.shape[-1]
    new_rows = rows(covariance, torch.arange(old, size, device=targets.device))
    overlap, corner = broadcast_matmul(new_rows[..., :old].to(root.dtype), root), new_rows[..., old:]
    observed = None if observed is None else observed[..., old:]
    magnitude = entry_error(corner.diagonal(dim1=-2, dim2=-1), size)
    corner = _unit_root(corner - overlap @ overlap.mT, magnitude, observed, targets.dtype).to(root.dtype)
    columns = torch.cat([broadcast_matmul(root, -overlap.mT @ corner), corner], -2)
    kept = pad(root, (0, 0, 0, size - old)).expand(*columns.shape[:-1], -1)
    return Belief.from_root(torch.cat([kept, columns], -1), targets)


def attached(root: Tensor, covariance: Covariance, targets: Tensor) -> Belief:
    """Return the belief of a root, differentiable in the covariance and the targets with the actions held fixed."""
    gram = root.mT @ (covariance @ root.to(targets.dtype)).to(root.dtype)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky(gram - gram.detach() + identity)
    return Belief.from_root(torch.linalg.solve_triangular(factor.mT, root, upper=True, left=False), targets)


def _unit_root(covariance: Tensor, magnitude: Tensor, observed: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Return the float64 root for unit actions on all observed entries of a covariance computed in `dtype`."""
    if observed is None:
        return inverse_factor(covariance, magnitude, dtype).mT
    both = observed.unsqueeze(-1) & observed.unsqueeze(-2)
    return inverse_factor(covariance * both, magnitude * observed, dtype).mT * both
