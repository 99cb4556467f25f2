"""The cheapest way to read rows of a covariance, or the whole of it, whatever form it has."""

from typing import TypeAlias

import torch
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    InterpolatedLinearOperator,
    LinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpytorch_compaware.operators.tiled_kernel import TiledKernelOperator

Covariance: TypeAlias = Tensor | LinearOperator

_STRIP = 64


def rows(covariance: Covariance, index: Tensor) -> Tensor:
    """Return the `... × r × n` rows of a symmetric `... × n × n` covariance at r indices."""
    match covariance:
        case Tensor():
            return covariance.index_select(-2, index)
        case DenseLinearOperator():
            return rows(covariance.tensor, index)
        case TiledKernelOperator():
            return covariance.rows(index)
        case SumLinearOperator(linear_ops=(TiledKernelOperator() as kernel, DiagLinearOperator() as noise)):
            result = _widened(kernel.rows(index), covariance.batch_shape)
            result[..., torch.arange(len(index), device=index.device), index] += noise.diagonal()[..., index]
            return result
        case SumLinearOperator():
            first, *others = (rows(part, index) for part in covariance.linear_ops)
            return sum(others, first)
        case _:
            unit_vectors = torch.arange(covariance.shape[-1], device=index.device).unsqueeze(-1) == index
            return (covariance @ unit_vectors.to(covariance.dtype)).mT


def stored(covariance: Covariance) -> Tensor:
    """Return the covariance as a dense tensor. A kernel plus diagonal noise is built without a second copy."""
    match covariance:
        case SumLinearOperator(linear_ops=(TiledKernelOperator() as kernel, DiagLinearOperator() as noise)):
            matrix = _widened(kernel.to_dense(), covariance.batch_shape)
            matrix.diagonal(dim1=-2, dim2=-1).add_(noise.diagonal())
            return matrix
        case LinearOperator() if interpolates(covariance) and covariance.shape[-1] > _STRIP:
            strips = torch.arange(covariance.shape[-1], device=covariance.device).split(_STRIP)
            return torch.cat([rows(covariance, index) for index in strips], -2)
        case _:
            return covariance.to_dense()


def interpolates(part: object) -> bool:
    """Return whether an operator involves interpolation, whose `to_dense` takes many times the matrix's memory."""
    if isinstance(part, InterpolatedLinearOperator):
        return True
    return isinstance(part, LinearOperator) and any(map(interpolates, part._args))


def stored_if_small(covariance: Covariance, memory_budget: float) -> Covariance:
    """Return the dense tensor if it takes at most so many bytes, and otherwise the covariance as it is."""
    size = covariance.shape.numel() * covariance.dtype.itemsize
    return stored(covariance) if size <= memory_budget else covariance


def broadcast_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` without the copy of one side for each batch member of the other that `@` would make."""
    if right.ndim == 2 or left.shape[:-2] == right.shape[:-2]:
        return left @ right
    return torch.einsum("...ij,...jk->...ik", left, right)


def _widened(matrix: Tensor, batch_shape: torch.Size) -> Tensor:
    """Return a freshly computed matrix in a form that may be written to, with the whole batch shape."""
    matrix = matrix.expand(*batch_shape, -1, -1)
    return matrix.clone(memory_format=torch.contiguous_format) if matrix.requires_grad else matrix.contiguous()
