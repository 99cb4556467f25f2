"""The covariance of a posterior at many points: lazy, and sampled without losing variance."""

from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator, RootLinearOperator, TriangularLinearOperator
from linear_operator.utils.generic import _to_helper
from linear_operator.utils.memoize import cached
from torch import Tensor

from gpytorch_compaware.subspace.cholesky import entry_error, floored_cholesky, rounded_up

MAX_SAMPLE_SIZE = 20_000
"""The most points for one joint sample. Its Cholesky factor takes 3.2 GB."""


class PosteriorCovariance(LinearOperator):
    """A lazy covariance whose root is always a Cholesky factor.

    Above 800 points GPyTorch samples from a Lanczos root of rank 100, which drops much of the variance. This class
    keeps the whole of it, and so do its slices, multiples and sums, such as the one that a likelihood makes.

    Args:
        inner: `... × m × m`, the covariance.
        dtype: That of the results. It may be lower than the precision in which `inner` computes.
    """

    def __init__(self, inner: LinearOperator, dtype: torch.dtype) -> None:
        super().__init__(inner, dtype=dtype)
        self.inner, self._dtype = inner, dtype

    @property
    def dtype(self) -> torch.dtype:
        """That of the results."""
        return self._dtype

    @cached
    def to_dense(self) -> Tensor:
        """Return the `... × m × m` matrix."""
        return rounded_up(self.inner.to_dense(), self.dtype)

    def to(self, *args: Any, **kwargs: Any) -> "PosteriorCovariance":
        """Return the covariance on another device or with results in another dtype, as `Tensor.to` does."""
        device, dtype = _to_helper(*args, **kwargs)
        inner = self.inner if device in (None, self.device) else to_linear_operator(self.inner.to_dense().to(device))
        return PosteriorCovariance(inner, dtype or self.dtype)

    def type(self, dtype: torch.dtype) -> "PosteriorCovariance":
        """Return the covariance with its results in another dtype.

        Args:
            dtype: That of the results. The inner covariance goes on computing in its own.
        """
        return self.to(dtype)

    def add_diagonal(self, diag: Tensor) -> "PosteriorCovariance":
        """Return the covariance plus a diagonal, which is still sampled by a Cholesky factor.

        Args:
            diag: `... × m` variances, or one for all points.
        """
        return self._around(self.inner.add_diagonal(diag.to(self.inner.dtype)))

    def inv_quad_logdet(self, inv_quad_rhs: Tensor | None = None, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return the terms of a log density, by the route and in the precision of the inner covariance.

        Args:
            inv_quad_rhs: `... × m × k`, the R of the quadratic form RᵀA⁻¹R with this matrix A. None leaves that out.
            *args: As for `LinearOperator.inv_quad_logdet`.
            **kwargs: Likewise, such as `logdet=True`.
        """
        rhs = None if inv_quad_rhs is None else inv_quad_rhs.to(self.inner.dtype)
        terms = self.inner.inv_quad_logdet(rhs, *args, **kwargs)
        return tuple(None if term is None else term.to(self.dtype) for term in terms)

    def __add__(self, other: Any) -> "PosteriorCovariance":
        if isinstance(other, PosteriorCovariance):
            other = other.inner
        if isinstance(other, Tensor | LinearOperator) and other.dtype != self.inner.dtype:
            other = other.type(self.inner.dtype)
        if isinstance(other, RootLinearOperator):  # adding a root would take a Lanczos root of the inner covariance
            other = other.to_dense()
        return self._around(self.inner + other)

    @cached(name="cholesky")
    def _cholesky(self, upper: bool = False) -> LinearOperator:
        size = self.shape[-1]
        if size > MAX_SAMPLE_SIZE:
            raise ValueError(
                f"A joint sample at {size:,} points needs a Cholesky factor of that size; the limit is "
                f"{MAX_SAMPLE_SIZE:,}. Sample fewer points at a time, or use gpytorch.settings.ciq_samples."
            )
        matrix = self.inner.to_dense()
        # Rounding errors are relative to the prior's variance, so a point whose own is tiny needs the others' floor.
        variance = matrix.diagonal(dim1=-2, dim2=-1).abs()
        magnitude = entry_error(variance + variance.mean(-1, keepdim=True), size)
        factor = floored_cholesky(matrix, magnitude, matrix.dtype).to(self.dtype)
        return TriangularLinearOperator(factor.mT if upper else factor, upper=upper)

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _root_decomposition(self) -> Tensor:
        return self.root_decomposition().root.to_dense()

    def _around(self, inner: LinearOperator) -> "PosteriorCovariance":
        return PosteriorCovariance(inner, self.dtype)

    def _size(self) -> torch.Size:
        return self.inner.shape

    def _diagonal(self) -> Tensor:
        return rounded_up(self.inner._diagonal(), self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return rounded_up(self.inner._matmul(rhs.to(self.inner.dtype)), self.dtype)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        return self.inner._bilinear_derivative(left_vecs.to(self.inner.dtype), right_vecs.to(self.inner.dtype))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return rounded_up(self.inner._get_indices(row_index, col_index, *batch_indices), self.dtype)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return self._around(self.inner._getitem(row_index, col_index, *batch_indices))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._around(self.inner._transpose_nonbatch())

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._around(self.inner._expand_batch(batch_shape))

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._around(self.inner._mul_constant(other.to(self.inner.dtype)))
