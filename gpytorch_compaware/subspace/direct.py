"""Beliefs that need no iteration: the exact one, one extended by new observations, and one that carries gradients."""

from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.operators import Covariance, broadcast_matmul, rows
from gpytorch_compaware.subspace.actions import SparseActions, appended
from gpytorch_compaware.subspace.cholesky import bordered, entry_error, floored_cholesky, inverse_factor, solve_rows
from gpytorch_compaware.subspace.factored import FactoredBelief


def exact_belief(covariance: Tensor, targets: Tensor, observed: Tensor | None = None) -> FactoredBelief:
    """Return the exact GP's belief, from one Cholesky factorisation.

    Args:
        covariance: `... × n × n`, K̂.
        targets: `... × n`, less the prior mean.
        observed: `... × n`, false for observations to leave out. None keeps all.

    Raises:
        NotPSDError: If the covariance is not positive definite, even allowing for rounding.
    """
    n = targets.shape[-1]
    covariance = without_missing(covariance, observed, observed)
    magnitude = entry_error(covariance.diagonal(dim1=-2, dim2=-1), n) / 2  # no products to round
    blocks, seen = None, targets.double()
    if observed is not None:
        blocks = (SparseActions.unit_vectors(torch.arange(n, device=targets.device), seen).masked(observed),)
        seen = seen * observed
    factor = floored_cholesky(covariance, magnitude, covariance.dtype)
    coordinates = solve_rows(factor.mT, seen.unsqueeze(-2), upper=True)
    weights, data_fit = solve_rows(factor, coordinates, upper=False).squeeze(-2), coordinates.square().sum((-2, -1))
    return FactoredBelief(blocks, factor, weights.to(targets.dtype), data_fit.to(targets.dtype))


def extend_belief(root: Tensor, covariance: Covariance, targets: Tensor, observed: Tensor | None = None) -> Belief:
    """Return the belief that keeps a root and adds one unit action for each new observation.

    It needs only the new rows of the covariance, and if the root was exact so is the result.

    Args:
        root: `... × n × i`, D for the first n observations.
        covariance: `... × N × N`, K̂ for those and the N − n new ones.
        targets: `... × N`, less the prior mean, and zero where missing.
        observed: `... × N`, false where a target is missing. None if none is.
    """
    old, size = root.shape[-2], targets.shape[-1]
    seen, new_rows = None if observed is None else observed[..., old:], _new_rows(covariance, old, observed)
    overlap, corner = broadcast_matmul(new_rows[..., :old].to(root.dtype), root), new_rows[..., old:]
    schur_complement, magnitude = corner - overlap @ overlap.mT, entry_error(corner.diagonal(dim1=-2, dim2=-1), size)
    corner = without_missing(inverse_factor(schur_complement, magnitude, targets.dtype).mT, seen, seen)
    columns = torch.cat([broadcast_matmul(root, -overlap.mT @ corner), corner], -2)
    zeros = root.new_zeros(*root.shape[:-2], size - old, root.shape[-1])  # torch 2.4 cannot pad a root of no actions
    kept = torch.cat([root, zeros], -2).expand(*columns.shape[:-1], -1)
    return Belief.from_root(torch.cat([kept, columns], -1), targets)


def extend_factored(
    belief: FactoredBelief, covariance: Covariance, targets: Tensor, observed: Tensor | None = None
) -> FactoredBelief:
    """Return what `extend_belief` does, but with the actions as they are, so that sparse ones stay cheap."""
    old, size = belief.weights.shape[-1], targets.shape[-1]
    new_rows, index = _new_rows(covariance, old, observed), torch.arange(size, device=targets.device)
    overlap, corner = belief.project(new_rows[..., :old].double()), new_rows[..., old:]
    magnitude = entry_error(corner.diagonal(dim1=-2, dim2=-1), size)
    corner = floored_cholesky(corner - overlap @ overlap.mT, magnitude, targets.dtype)
    factor = bordered(belief.factor.expand(*corner.shape[:-2], -1, -1), overlap, corner)
    units, kept = SparseActions.unit_vectors(index[old:], targets), belief.among(index[:old], size)
    blocks = appended(kept.blocks or (), units if observed is None else units.masked(observed))
    return replace(kept, blocks=tuple(blocks), factor=factor).about(targets)


def _new_rows(covariance: Covariance, old: int, observed: Tensor | None) -> Tensor:
    new_rows = rows(covariance, torch.arange(old, covariance.shape[-1], device=covariance.device))
    return without_missing(new_rows, None if observed is None else observed[..., old:], observed)


def differentiable_belief(root: Tensor, covariance: Covariance, targets: Tensor) -> Belief:
    """Rebuild a belief so that gradients reach the hyperparameters, treating its actions as constants.

    Args:
        root: `... × n × i`, D with DᵀK̂D = I, computed without gradients.
        covariance: `... × n × n`, K̂, with its autograd graph.
        targets: `... × n`, less the prior mean.
    """
    if not root.shape[-1]:  # a product with no columns would still pass over the whole kernel
        return Belief.from_root(root, targets)
    gram = root.mT @ (covariance @ root.to(targets.dtype)).to(root.dtype)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # DᵀK̂D is I up to rounding. Use exactly I as the value, and DᵀK̂D for the gradient.
    factor = torch.linalg.cholesky(gram - gram.detach() + identity)
    return Belief.from_root(torch.linalg.solve_triangular(factor.mT, root, upper=True, left=False), targets)


def without_missing(matrix: Tensor, row_seen: Tensor | None, column_seen: Tensor | None) -> Tensor:
    """Return a matrix with zeros in the rows and columns of missing observations.

    Args:
        matrix: `... × r × c`. It is returned as it is if either mask is None.
        row_seen: `... × r`, false for the rows to clear.
        column_seen: `... × c`, false for the columns to clear.
    """
    if row_seen is None or column_seen is None:
        return matrix
    return matrix * (row_seen.unsqueeze(-1) & column_seen.unsqueeze(-2))
