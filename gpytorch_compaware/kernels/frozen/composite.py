"""The frozen kernels that are made of others."""
# ruff: noqa: D102  (`FrozenKernel` documents the methods)

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from gpytorch_compaware.compiled.program import (
    DOT,
    ONE,
    Factor,
    NoProgramError,
    Term,
    batch_rows,
    times,
)
from gpytorch_compaware.kernels.control_affine import split_rows
from gpytorch_compaware.kernels.frozen.base import FrozenKernel
from gpytorch_compaware.kernels.frozen.elementary import Constant, Stationary
from gpytorch_compaware.kernels.tiled import Tile


@dataclass(frozen=True, eq=False)
class Scaled(FrozenKernel):
    """A kernel times a `... × 1 × 1` variance."""

    base: FrozenKernel
    variance: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base(x1, x2) * self.variance

    def tile(self, x1: Tensor, x2: Tensor) -> Tile:
        base = self.base.tile(x1, x2)
        fits = isinstance(self.base, Stationary) and self.variance.shape[:-2] in ((), self.base.precision.shape[:-2])
        multiply = Tensor.mul_ if fits and not torch.is_grad_enabled() else Tensor.mul
        return lambda rows, columns: multiply(base(rows, columns), self.variance)

    def matmul(self, x: Tensor, rhs: Tensor) -> Tensor:
        return self.base.matmul(x, rhs) * self.variance

    def diagonal(self, x: Tensor) -> Tensor:
        return self.base.diagonal(x) * self.variance[..., 0]

    def _terms(self, columns: list[int]) -> list[Term]:
        return times(self.base.terms(columns), [(batch_rows(self.variance, 1), [])])


@dataclass(frozen=True, eq=False)
class Sum(FrozenKernel):
    """The sum of its parts."""

    parts: tuple[FrozenKernel, ...]

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return reduce(operator.add, (part(x1, x2) for part in self.parts))

    def tile(self, x1: Tensor, x2: Tensor) -> Tile:
        return _combined(operator.add, [part.tile(x1, x2) for part in self.parts])

    def matmul(self, x: Tensor, rhs: Tensor) -> Tensor:
        return reduce(operator.add, (part.matmul(x, rhs) for part in self.parts))

    def diagonal(self, x: Tensor) -> Tensor:
        return reduce(operator.add, (part.diagonal(x) for part in self.parts))

    def _terms(self, columns: list[int]) -> list[Term]:
        return [term for part in self.parts for term in part.terms(columns)]


@dataclass(frozen=True, eq=False)
class Product(FrozenKernel):
    """The product of its parts."""

    parts: tuple[FrozenKernel, ...]

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return reduce(operator.mul, (part(x1, x2) for part in self.parts))

    def tile(self, x1: Tensor, x2: Tensor) -> Tile:
        return _combined(operator.mul, [part.tile(x1, x2) for part in self.parts])

    def diagonal(self, x: Tensor) -> Tensor:
        return reduce(operator.mul, (part.diagonal(x) for part in self.parts))

    def _terms(self, columns: list[int]) -> list[Term]:
        return reduce(times, (part.terms(columns) for part in self.parts))


@dataclass(frozen=True, eq=False)
class Columns(FrozenKernel):
    """A kernel that sees only the input columns in a slice or an integer tensor, GPyTorch's `active_dims`."""

    base: FrozenKernel
    columns: slice | Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base(x1[..., self.columns], x2[..., self.columns])

    def tile(self, x1: Tensor, x2: Tensor) -> Tile:
        return self.base.tile(x1[..., self.columns], x2[..., self.columns])

    def matmul(self, x: Tensor, rhs: Tensor) -> Tensor:
        return self.base.matmul(x[..., self.columns], rhs)

    def diagonal(self, x: Tensor) -> Tensor:
        return self.base.diagonal(x[..., self.columns])

    def _terms(self, columns: list[int]) -> list[Term]:
        chosen = self.columns if isinstance(self.columns, slice) else self.columns.tolist()
        return self.base.terms(np.array(columns)[chosen].tolist())


@dataclass(frozen=True, eq=False)
class ControlAffine(FrozenKernel):
    """A `ControlAffineKernel`, on rows [x, u]. Its parts take states."""

    drift: FrozenKernel
    inputs: tuple[FrozenKernel, ...]
    state_dim: int

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        states, inputs = split_rows(x1, self.state_dim, len(self.inputs))
        covariance, *gains = self.affine_parts(states, x2)
        for j, part in enumerate(gains):
            covariance = torch.addcmul(covariance, inputs[..., j, None], part)
        return covariance

    def matmul(self, x: Tensor, rhs: Tensor) -> Tensor:
        states, inputs = split_rows(x, self.state_dim, len(self.inputs))
        product = self.drift.matmul(states, rhs)
        for kernel, u in zip(self.inputs, inputs.unsqueeze(-1).unbind(-2), strict=True):
            product = torch.addcmul(product, u, kernel.matmul(states, u * rhs))
        return product

    def diagonal(self, x: Tensor) -> Tensor:
        states, inputs = split_rows(x, self.state_dim, len(self.inputs))
        variance = self.drift.diagonal(states)
        for j, kernel in enumerate(self.inputs):
            variance = torch.addcmul(variance, inputs[..., j].square(), kernel.diagonal(states))
        return variance

    def affine_parts(self, states: Tensor, rows: Tensor) -> list[Tensor]:
        """Return the covariances of f and of each column of g with some observations of f + g u.

        Args:
            states: `m × state_dim`, where f and g are taken.
            rows: `n × d`, the rows [x, u] of the observations.

        Returns:
            One `... × m × n` matrix for each of f, g₁, g₂, …, in that order.
        """
        others, inputs = split_rows(rows, self.state_dim, len(self.inputs))
        gains = (kernel(states, others) * inputs[..., None, :, j] for j, kernel in enumerate(self.inputs))
        return [self.drift(states, others), *gains]

    def as_gains(self) -> tuple[FrozenKernel, int]:
        nothing = Constant(torch.zeros(1, 1, device="cpu"))
        return ControlAffine(nothing, (self.drift, *self.inputs), self.state_dim), self.state_dim

    def _terms(self, columns: list[int]) -> list[Term]:
        states, inputs = columns[: self.state_dim], columns[self.state_dim :]
        if len(columns) != self.state_dim + len(self.inputs):
            raise NoProgramError
        terms = self.drift.terms(states)
        for part, column in zip(self.inputs, inputs, strict=True):
            terms += times(part.terms(states), [(ONE, [Factor(DOT, [column], ONE)])])
        return terms


def _combined(combine: Callable[[Tensor, Tensor], Tensor], tiles: list[Tile]) -> Tile:
    return lambda rows, columns: reduce(combine, (tile(rows, columns) for tile in tiles))
