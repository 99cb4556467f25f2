"""A Cholesky factor that counts rounding error as noise.

Adding a small `floor` to the diagonal of SᵀK̂S is the same as observing Sᵀy with a little more noise. That can only
widen the posterior, so an action that rounding has made meaningless, a duplicate or a zero for instance, adds nothing
where it would otherwise add false confidence.
"""

from typing import TypeVar

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.linalg.blas import dtrsv
from torch import Tensor

from gpytorch_compaware.utils.modes import numpy_may_serve

Size = TypeVar("Size", Tensor, float)

_LARGEST_SHARE = 0.1
"""A floor above this share of the diagonal is no rounding error, so the matrix is refused."""

_LARGE_TRIANGLE = 256
"""From this size up, BLAS solves for one vector in half of the time of torch, which treats it as a matrix."""

_ROUND_UP = 32
"""A covariance cast to a lower precision grows by this many of its rounding errors, which covers the noise's too."""


def rounding(dtype: torch.dtype) -> float:
    """Return the relative error that is allowed for in a computed product: four times the machine epsilon.

    Args:
        dtype: The floating-point type in which the product was computed.
    """
    return 4 * torch.finfo(dtype).eps


def shrinkage(dtype: torch.dtype) -> float:
    """Return a factor just below 1 by which to scale a root, so that rounding cannot take a variance below the exact.

    Args:
        dtype: The floating-point type of the prediction.
    """
    return 1 - 2 * rounding(dtype)


def rounded_up(covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """Return entries of a covariance in another dtype, scaled so that a lower precision cannot narrow it.

    Args:
        covariance: Any entries of a covariance, or its product with a matrix.
        dtype: That of the result. If it is the coarser, the entries grow by 32 of its machine epsilons.
    """
    if dtype.itemsize >= covariance.dtype.itemsize:
        return covariance.to(dtype)
    return (covariance * (1 + _ROUND_UP * torch.finfo(dtype).eps)).to(dtype)


def entry_error(variance: Size, n: int) -> Size:
    """Return the magnitude of rounding error to allow for each observation.

    Independent errors in n × n entries have a norm near √n times that of one.

    Args:
        variance: `... × b`, the diagonal of the matrix.
        n: Its size.
    """
    return variance * (1 + n**0.5 / 2)


def floored_cholesky(gram: Tensor, magnitude: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the lower triangular L with L Lᵀ = gram + floor, in float64.

    Args:
        gram: `... × b × b`, positive semidefinite but for rounding.
        magnitude: `... × b`, the size of the terms that were summed to give each diagonal entry.
        dtype: The precision they were summed in. The floor starts at its rounding error and grows while it must.

    Raises:
        NanError: If the matrix cannot be factorised because it is not finite.
        NotPSDError: If rounding cannot explain how far the matrix is from positive semidefinite.
    """
    gram, magnitude = gram.double(), magnitude.detach().double()
    share = rounding(dtype)
    floor = torch.where(magnitude == 0, 1.0, share * magnitude.abs())
    while True:
        factor, failed = torch.linalg.cholesky_ex(gram + torch.diag_embed(floor))
        if not failed.any():
            return factor
        if not gram.isfinite().all():
            raise NanError("The covariance of the observations is not finite; check the inputs and hyperparameters.")
        share *= 10
        if share > _LARGEST_SHARE:
            raise NotPSDError("The covariance of the observations is not positive definite; check the kernel.")
        floor = torch.where(failed.unsqueeze(-1) > 0, 10 * floor, floor)


def inverse_factor(gram: Tensor, magnitude: Tensor, dtype: torch.dtype) -> Tensor:
    """Return L⁻¹, `... × b × b` in float64, for the lower triangular L of `floored_cholesky`.

    Args:
        gram: `... × b × b`, positive semidefinite but for rounding.
        magnitude: `... × b`, the size of the terms that were summed to give each diagonal entry.
        dtype: The precision they were summed in.

    Raises:
        NanError: If the matrix cannot be factorised because it is not finite.
        NotPSDError: If rounding cannot explain how far the matrix is from positive semidefinite.
    """
    factor = floored_cholesky(gram, magnitude, dtype)
    identity = torch.eye(gram.shape[-1], dtype=factor.dtype, device=gram.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False, left=False)


def bordered(factor: Tensor, overlap: Tensor, corner: Tensor) -> Tensor:
    """Return a Cholesky factor extended by b rows: [[factor, 0], [overlap, corner]], `... × (i + b) × (i + b)`.

    The result is a new tensor. A view of a larger buffer would be copied by every triangular solve.

    Args:
        factor: `... × i × i`, the lower triangular factor so far.
        overlap: `... × b × i`, the new rows' entries in the old columns.
        corner: `... × b × b`, the lower triangular factor of the Schur complement.
    """
    old, new = factor.shape[-1], factor.shape[-1] + corner.shape[-1]
    result = factor.new_empty(*factor.shape[:-2], new, new)
    result[..., :old, :old], result[..., :old, old:] = factor, 0.0
    result[..., old:, :old], result[..., old:, old:] = overlap, corner
    return result


def solve_rows(triangle: Tensor, rows: Tensor, *, upper: bool) -> Tensor:
    """Return `rows @ triangle⁻¹`. Batch members that share a triangle are solved together, so it is not copied.

    Args:
        triangle: `... × i × i`.
        rows: `... × r × i`. The batch shapes broadcast.
        upper: Whether the triangle is upper triangular.
    """
    one_row = triangle.ndim == 2 and rows.numel() == len(triangle) >= _LARGE_TRIANGLE
    if one_row and rows.dtype == triangle.dtype == torch.float64 and numpy_may_serve(triangle, rows):
        matrix, vector = triangle.numpy(force=True), rows.numpy(force=True).ravel()
        by_columns = matrix.flags.f_contiguous  # BLAS reads columns, so it sees any other layout transposed
        solved = dtrsv(matrix if by_columns else matrix.T, vector, lower=upper != by_columns, trans=by_columns)
        return torch.from_numpy(solved).view(rows.shape)
    if rows.shape[:-2] == triangle.shape[:-2]:
        return torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)
    batch = torch.broadcast_shapes(rows.shape[:-2], triangle.shape[:-2])
    sizes = (1,) * (len(batch) + 2 - triangle.ndim) + triangle.shape[:-2]
    shared = [axis for axis, size in enumerate(sizes) if size == 1]
    own = [size for size in sizes if size != 1]
    last = list(range(len(own), len(batch)))
    gathered = rows.expand(*batch, -1, -1).movedim(shared, last)
    result = solve_rows(triangle.reshape(*own, *triangle.shape[-2:]), gathered.flatten(len(own), -2), upper=upper)
    return result.reshape(gathered.shape).movedim(last, shared)
