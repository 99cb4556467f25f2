"""The frozen kernels that have a formula of their own."""
# ruff: noqa: D102  (`FrozenKernel` documents the methods)

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpytorch_compaware.compiled.program import (
    COSINE,
    DOT,
    MATERN_KINDS,
    ONE,
    PERIODIC,
    RATIONAL_QUADRATIC,
    Factor,
    NoProgramError,
    Term,
    batch_rows,
)
from gpytorch_compaware.kernels.frozen.base import FrozenKernel
from gpytorch_compaware.kernels.periodic import cosine_of_root, on_circles
from gpytorch_compaware.kernels.radial import (
    correlation_matrix,
    correlation_tile,
    gain,
    rational_quadratic,
    squared_distances,
)
from gpytorch_compaware.kernels.tiled import Tile


@dataclass(frozen=True, eq=False)
class Stationary(FrozenKernel):
    """A Matérn kernel of unit variance.

    Attributes:
        smoothness: ν: 0.5, 1.5, 2.5, or infinity for the RBF kernel.
        precision: `... × 1 × d` or `... × 1 × 1`, the inverse squared lengthscales.
    """

    smoothness: float
    precision: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return correlation_matrix(x1, x2, self.precision, self.smoothness)

    def tile(self, x1: Tensor, x2: Tensor) -> Tile:
        return correlation_tile(x1, x2, self.precision, self.smoothness)

    def diagonal(self, x: Tensor) -> Tensor:
        return _ones(self.precision, x)

    def _terms(self, columns: list[int]) -> list[Term]:
        if self.smoothness not in MATERN_KINDS:
            raise NoProgramError
        weights = abs(gain(self.smoothness)) * batch_rows(self.precision, len(columns))
        return [(ONE, [Factor(MATERN_KINDS[self.smoothness], columns, weights)])]


@dataclass(frozen=True, eq=False)
class RationalQuadratic(FrozenKernel):
    """(1 + r² / 2α)^−α, with r the distance in lengthscales.

    Attributes:
        alpha: `... × 1 × 1`.
        precision: `... × 1 × d` or `... × 1 × 1`, the inverse squared lengthscales.
    """

    alpha: Tensor
    precision: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return rational_quadratic(squared_distances(x1, x2, self.precision), self.alpha.double()).to(x1.dtype)

    def diagonal(self, x: Tensor) -> Tensor:
        return _ones(self.precision, x)

    def _terms(self, columns: list[int]) -> list[Term]:
        alpha = batch_rows(self.alpha, 1)
        weights = batch_rows(self.precision, len(columns)) / (2 * alpha)
        return [(ONE, [Factor(RATIONAL_QUADRATIC, columns, weights, alpha)])]


@dataclass(frozen=True, eq=False)
class Periodic(FrozenKernel):
    """exp(−2 Σⱼ precisionⱼ sin²(π (xⱼ − x′ⱼ) / periodⱼ)), which is an RBF kernel on points of circles.

    Attributes:
        period: `... × 1 × d` or `... × 1 × 1`, in float64.
        precision: Of the same shape. It is the inverse of GPyTorch's lengthscale, which this kernel does not square.
    """

    period: Tensor
    precision: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return correlation_matrix(*self._as_rbf(x1, x2), math.inf).to(x1.dtype)

    def tile(self, x1: Tensor, x2: Tensor) -> Tile:
        precise = correlation_tile(*self._as_rbf(x1, x2), math.inf)
        return lambda rows, columns: precise(rows, columns).to(x1.dtype)

    def diagonal(self, x: Tensor) -> Tensor:
        return _ones(self.precision, x)

    def _as_rbf(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        precision = self.precision if self.precision.shape[-1] == 1 else self.precision.tile(2)
        return on_circles(x1, self.period), on_circles(x2, self.period), precision.double()

    def _terms(self, columns: list[int]) -> list[Term]:
        each = np.ones(len(columns))
        weights = each * batch_rows(self.precision, len(columns)) * 2 / math.log(2)
        rates = each / batch_rows(self.period, len(columns))
        return [(ONE, [Factor(PERIODIC, [column], weights[:, [k]], rates[:, [k]]) for k, column in enumerate(columns)])]


@dataclass(frozen=True, eq=False)
class Cosine(FrozenKernel):
    """cos(π ‖x − x′‖ / period), with a `... × 1 × 1` period in float64. It is a covariance only on one column.

    As in GPyTorch, it repeats after twice its period.
    """

    period: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        if x1.shape[-1] == 1:
            return (on_circles(x1, 2 * self.period) @ on_circles(x2, 2 * self.period).mT).to(x1.dtype)
        return cosine_of_root(squared_distances(x1, x2, (math.pi / self.period) ** 2)).to(x1.dtype)

    def diagonal(self, x: Tensor) -> Tensor:
        return _ones(self.period, x)

    def _terms(self, columns: list[int]) -> list[Term]:
        return [(ONE, [Factor(COSINE, columns, batch_rows(self.period, 1) ** -2)])]


@dataclass(frozen=True, eq=False)
class Linear(FrozenKernel):
    """Σⱼ varianceⱼ xⱼ x′ⱼ, with a `... × 1 × d` or `... × 1 × 1` variance."""

    variance: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (x1 * self.variance) @ x2.mT

    def matmul(self, x: Tensor, rhs: Tensor) -> Tensor:
        return (x * self.variance) @ (x.mT @ rhs)

    def diagonal(self, x: Tensor) -> Tensor:
        return (x.square() * self.variance).sum(-1)

    def _terms(self, columns: list[int]) -> list[Term]:
        return [(ONE, [Factor(DOT, columns, batch_rows(self.variance, len(columns)))])]


@dataclass(frozen=True, eq=False)
class Constant(FrozenKernel):
    """The same `... × 1 × 1` covariance between any two inputs."""

    variance: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.variance * x1.new_ones(*x1.shape[:-1], 1) * x2.new_ones(*x2.shape[:-2], 1, x2.shape[-2])

    def matmul(self, x: Tensor, rhs: Tensor) -> Tensor:
        return self.variance * x.new_ones(*x.shape[:-1], 1) * rhs.sum(-2, keepdim=True)

    def diagonal(self, x: Tensor) -> Tensor:
        return self.variance[..., 0] * x.new_ones(x.shape[:-1])

    def _terms(self, columns: list[int]) -> list[Term]:
        return [(batch_rows(self.variance, 1), [])]


def _ones(hyperparameter: Tensor, x: Tensor) -> Tensor:
    if x.ndim == 2:
        return x.new_ones((*hyperparameter.shape[:-2], x.shape[0]))
    return x.new_ones(*torch.broadcast_shapes(hyperparameter.shape[:-2], x.shape[:-2]), x.shape[-2])
