"""Covariances of the form K = F B Fᵀ + diagonal, with far fewer features than points.

Inducing-point (SGPR) and random-feature (RFF) kernels have dense features F and B = I. Grid interpolation (SKI; Wilson
and Nickisch, 2015) has sparse interpolation weights as F, and the covariance of the grid as B.
"""

from dataclasses import dataclass, replace

import torch
from linear_operator.operators import (
    DiagLinearOperator,
    InterpolatedLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from linear_operator.utils.interpolation import left_interp
from linear_operator.utils.sparse import bdsmm, make_sparse_from_indices_and_values
from torch import Tensor

from gpytorch_compaware.operators.access import broadcast_matmul

_STRIP_ENTRIES = 2**22
"""The entries of a temporary that are held at once: 32 MB in float64."""


@dataclass(frozen=True, eq=False)
class LowRank:
    """The covariance of n points with g features.

    Attributes:
        values: F, `... × n × g`, or the `... × n × s` nonzero entries of each of its rows.
        indices: `... × n × s`, the columns of those entries. None if F is dense.
        inner: B, `... × g × g`. None if F is dense.
        diagonal: `... × n`, variance that each point shares with no other. None is zero.
    """

    values: Tensor
    indices: Tensor | None = None
    inner: LinearOperator | None = None
    diagonal: Tensor | None = None

    @classmethod
    def of(cls, covariance: LinearOperator) -> "LowRank | None":
        """Return the parts of a covariance, or None if it does not have this form.

        Args:
            covariance: `... × n × n`, symmetric and already evaluated. A root or an interpolated operator is
                recognised, alone or plus a diagonal.
        """
        match covariance:
            case DiagLinearOperator():
                return None
            case RootLinearOperator():
                return cls(covariance.root.to_dense())
            case InterpolatedLinearOperator():
                return cls(covariance.left_interp_values, covariance.left_interp_indices, covariance.base_linear_op)
            case SumLinearOperator(linear_ops=(first, DiagLinearOperator() as second)):
                parts = cls.of(first)
                return replace(parts, diagonal=second.diagonal()) if parts and parts.diagonal is None else None
            case _:
                return None

    @property
    def rank(self) -> int:
        """The number of features, g."""
        return self.values.shape[-1] if self.inner is None else self.inner.shape[-1]

    def part(self, points: slice) -> "LowRank":
        """Return the covariance of some consecutive points. It shares its tensors with this one.

        Args:
            points: Which of the n points to keep.
        """
        indices = None if self.indices is None else self.indices[..., points, :]
        diagonal = None if self.diagonal is None else self.diagonal[..., points]
        return LowRank(self.values[..., points, :], indices, self.inner, diagonal)

    def between(self, other: "LowRank") -> LinearOperator:
        """Return the `... × n × m` cross-covariance F B F′ᵀ with other points, as a lazy operator.

        Args:
            other: The features F′ of m points, for the same B. Neither diagonal is included.
        """
        if self.inner is None:
            return MatmulLinearOperator(self.values, other.values.mT)
        return InterpolatedLinearOperator(self.inner, self.indices, self.values, other.indices, other.values)

    def operator(self) -> LinearOperator:
        """Return K, `... × n × n`."""
        shared = RootLinearOperator(self.values) if self.inner is None else self.between(self)
        return shared if self.diagonal is None else shared + DiagLinearOperator(self.diagonal)

    def times(self, matrix: Tensor) -> Tensor:
        """Return F times a matrix, `... × n × r`.

        Args:
            matrix: `... × g × r`, with one row for each feature.
        """
        if self.indices is None:
            return broadcast_matmul(self.values, matrix)
        # One entry of each row at a time, so that no temporary is larger than the result.
        entries = zip(self.indices.split(1, -1), self.values.split(1, -1), strict=True)
        terms = (left_interp(index, value, matrix) for index, value in entries)
        return sum(terms, next(terms))

    def transpose_times(self, vector: Tensor) -> Tensor:
        """Return Fᵀ times a vector, `... × g`.

        Args:
            vector: `... × n`, with one entry for each point.
        """
        if self.indices is None:
            return broadcast_matmul(vector.unsqueeze(-2), self.values).squeeze(-2)
        terms = self.values * vector.unsqueeze(-1)
        total = terms.new_zeros(*terms.shape[:-2], self.rank)
        return total.scatter_add_(-1, self.indices.expand_as(terms).flatten(-2), terms.flatten(-2))

    def inner_times(self, matrix: Tensor) -> Tensor:
        """Return B times a matrix, `... × g × r`.

        Args:
            matrix: `... × g × r`. With dense features B is the identity, and this very tensor is returned.
        """
        return matrix if self.inner is None else self.inner @ matrix

    def weighted_gram(self, weights: Tensor, directions: Tensor) -> Tensor:
        """Return Fᵀ diag(weights) F R, `... × g × r`. It is meant to be called without gradients.

        Args:
            weights: `... × n`, not negative, such as the noise precision of each point.
            directions: R, `... × g × r`.
        """
        values = self.values * weights.sqrt().unsqueeze(-1)
        if self.indices is None:
            return values.mT @ values @ directions
        transposed = make_sparse_from_indices_and_values(self.indices.expand_as(values), values, self.rank)
        strips = directions.split(max(16, _STRIP_ENTRIES // values.shape[:-1].numel()), -1)
        batch = values.shape[:-2]
        return torch.cat([bdsmm(transposed, bdsmm(transposed.mT, x.expand(*batch, -1, -1))) for x in strips], -1)
