"""The cheapest way to read rows of a covariance, or the whole of it, whatever form it has."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    InterpolatedLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpytorch_compaware.operators.tiled_kernel import TiledKernelOperator

Covariance: TypeAlias = Tensor | LinearOperator

_STRIP = 64
"""The rows of an interpolated operator that are made dense at once."""

_COMPACT = 4
"""A compact operator has this many times fewer numbers than its matrix has entries."""


def rows(covariance: Covariance, index: Tensor) -> Tensor:
    """Return r rows of a covariance, `... × r × n`, by the cheapest route that its form allows.

    Args:
        covariance: `... × n × n`, symmetric.
        index: `r`, the indices of the rows.
    """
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


def submatrix(covariance: Covariance, row_index: Tensor, column_index: Tensor) -> Tensor:
    """Return the `... × r × c` entries of some rows and columns of a covariance.

    For a tensor or a kernel plus diagonal noise the cost does not grow with n. Other operators pay for r whole rows.

    Args:
        covariance: `... × n × n`, symmetric.
        row_index: `r` indices.
        column_index: `c` indices.
    """
    match covariance:
        case Tensor():
            return covariance[..., row_index.unsqueeze(-1), column_index]
        case KroneckerProductLinearOperator() if not covariance.batch_shape:
            return covariance._get_indices(*torch.broadcast_tensors(row_index.unsqueeze(-1), column_index))
        case DenseLinearOperator():
            return submatrix(covariance.tensor, row_index, column_index)
        case TiledKernelOperator():
            return covariance.submatrix(row_index, column_index)
        case DiagLinearOperator():
            return covariance.diagonal()[..., row_index, None] * (row_index.unsqueeze(-1) == column_index)
        case SumLinearOperator():
            first, *others = (submatrix(part, row_index, column_index) for part in covariance.linear_ops)
            return sum(others, first)
        case _:
            return rows(covariance, row_index)[..., column_index]


def stored(covariance: Covariance) -> Tensor:
    """Return a covariance as a dense tensor. A kernel plus diagonal noise is built without a second copy.

    Args:
        covariance: `... × n × n`, symmetric. A tensor is returned as it is, so do not write to the result.
    """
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
    """Return whether an operator involves grid interpolation (SKI), whose `to_dense` needs many times its own memory.

    Args:
        part: An operator, whose arguments are searched at every depth. Anything else gives False.
    """
    if isinstance(part, InterpolatedLinearOperator):
        return True
    return isinstance(part, LinearOperator) and any(map(interpolates, part._args))


def has_cheap_entries(covariance: Covariance) -> bool:
    """Return whether `submatrix` and `rows` cost only their entries, and no product with the whole.

    A compact term of a sum, such as noise that is correlated across tasks, costs little beside the others.

    Args:
        covariance: `... × n × n`. Only its structure is read.
    """
    if isinstance(covariance, SumLinearOperator):
        terms = covariance.linear_ops
        return not is_compact(covariance) and all(has_cheap_entries(term) or is_compact(term) for term in terms)
    return isinstance(covariance, Tensor | DenseLinearOperator | TiledKernelOperator | DiagLinearOperator)


def is_compact(covariance: Covariance) -> bool:
    """Return whether an operator is so structured that a product with it is far cheaper than with the stored matrix.

    Low-rank, interpolated and Kronecker operators are: they are made of far fewer numbers than they have entries.

    Args:
        covariance: `... × n × n`. It is compact if it holds no unevaluated kernel, and its tensors have fewer than a
            quarter as many entries as the matrix.
    """
    parts = list(leaves(covariance))
    if not all(isinstance(part, Tensor) for part in parts):
        return False
    return _COMPACT * sum(part.numel() for part in parts) < covariance.shape.numel()


def leaves(part: object) -> Iterator[Tensor | LinearOperator]:
    """Yield the tensors and the unevaluated kernels that an operator is made of.

    Args:
        part: An operator, which is searched at every depth, or a tensor. Anything else yields nothing.
    """
    if isinstance(part, Tensor | TiledKernelOperator | LazyEvaluatedKernelTensor):
        yield part
    elif isinstance(part, LinearOperator):
        for argument in (*part._args, *part._differentiable_kwargs.values()):
            yield from leaves(argument)


def stored_if_small(covariance: Covariance, memory_budget: float) -> Covariance:
    """Return a covariance as a dense tensor if that fits in a memory budget, and otherwise as it is.

    Args:
        covariance: `... × n × n`, symmetric.
        memory_budget: The most memory that the dense tensor may take, in bytes.
    """
    return stored(covariance) if fits_in(covariance, memory_budget) else covariance


def fits_in(covariance: Covariance, memory_budget: float) -> bool:
    """Return whether a covariance would fit in a memory budget as a dense tensor.

    Args:
        covariance: `... × n × n`. Every batch member counts, and nothing is evaluated.
        memory_budget: The most memory that the dense tensor may take, in bytes.
    """
    return covariance.shape.numel() * covariance.dtype.itemsize <= memory_budget


def broadcast_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`, `... × m × r`, without copying one side for each batch member of the other as `@` would.

    Args:
        left: `... × m × n`.
        right: `... × n × r`. The two batch shapes broadcast.
    """
    if right.ndim == 2 or left.shape[:-2] == right.shape[:-2]:
        return left @ right
    return torch.einsum("...ij,...jk->...ik", left, right)


def joined(pieces: Iterable[Sequence[Tensor]], tails: Sequence[int], length: int) -> list[Tensor]:
    """Concatenate several results, piece by piece as they are computed.

    Small pieces kept in a list would land between the large temporaries that made them, and the allocator could not use
    that memory again.

    Args:
        pieces: For each run of points, one tensor of each result.
        tails: For each result, the number of its axes after that of the points.
        length: The points in all.
    """
    results: list[Tensor] = []
    start = 0
    for parts in pieces:
        for place, (part, tail) in enumerate(zip(parts, tails, strict=True)):
            count = part.shape[-1 - tail]
            if not start:
                results.append(part.new_empty(*part.shape[: -1 - tail], length, *part.shape[-tail:]))
            results[place].narrow(-1 - tail, start, count).copy_(part)
        start += count
    return results


def _widened(matrix: Tensor, batch_shape: torch.Size) -> Tensor:
    """Return a freshly computed matrix in a form that may be written to, with the whole batch shape."""
    matrix = matrix.expand(*batch_shape, -1, -1)
    return matrix.clone(memory_format=torch.contiguous_format) if matrix.requires_grad else matrix.contiguous()
