"""Kernels whose hyperparameters are fixed, as trees of plain tensor operations.

A GPyTorch kernel pays for constraints, lazy wrappers and checks at each call, which is most of the cost of a single
prediction. These pay once, in `freeze`. They are differentiable in their inputs only. Hyperparameters have the
kernel's batch shape `...` followed by two axes, so that they broadcast against a matrix.
"""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import InducingPointKernel, Kernel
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
    times,
)
from gpytorch_compaware.kernels.compiled_tiling import compiled_tiling
from gpytorch_compaware.kernels.control_affine import split_rows
from gpytorch_compaware.kernels.periodic import cosine_of_root, on_circles
from gpytorch_compaware.kernels.radial import (
    correlation_matrix,
    correlation_tile,
    gain,
    rational_quadratic,
    squared_distances,
)
from gpytorch_compaware.kernels.tiled import Tile, Tiling, tile_edge

_LEAST_COMPILED_ENTRIES = 2**24
"""A smaller matrix is stored, or so quick in torch that loading the compiled loops would not pay."""


@dataclass(frozen=True, eq=False)
class FrozenKernel(ABC):
    """An immutable covariance function.

    Attributes:
        origin: For a periodic, RQ or cosine part, a copy of the GPyTorch kernel that it was frozen from. It is never
            evaluated. Earlier releases saved such parts as raw parameters, which only its constraints can read.
    """

    origin: Kernel | None = field(default=None, kw_only=True, repr=False)

    @abstractmethod
    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return the `... × m × n` covariance.

        Args:
            x1: `m × d`.
            x2: `n × d`.
        """

    @abstractmethod
    def diagonal(self, x: Tensor) -> Tensor:
        """Return the `... × m` variance.

        Args:
            x: `m × d`.
        """

    def matmul(self, x: Tensor, rhs: Tensor) -> Tensor:
        """Return the `... × n × k` product of k(x, x) and a matrix, without ever holding k(x, x).

        Args:
            x: `n × d`.
            rhs: `... × n × k`.
        """
        return self.tiling(x, x, symmetric=True, edge=tile_edge(rhs)).matmul(rhs)

    def tiling(self, x1: Tensor, x2: Tensor, symmetric: bool, edge: int) -> Tiling:
        """Return k(x1, x2) as tiles. A large one's products and rows are compiled where they can be.

        Args:
            x1: `m × d`.
            x2: `n × d`.
            symmetric: Whether they are the same points.
            edge: The points along one side of a tile.
        """
        points, threaded = (x1.shape[-2], x2.shape[-2]), x1.is_cpu and not self.gpytorch_parts()
        is_large = points[0] * points[1] >= _LEAST_COMPILED_ENTRIES
        if threaded and is_large and (compiled := compiled_tiling(self, self.tile, x1, x2, symmetric, edge)):
            return compiled
        return Tiling(self.tile(x1, x2), points, symmetric, edge, threaded=threaded)

    def tile(self, x1: Tensor, x2: Tensor) -> Tile:
        """Return the function that computes blocks of k(x1, x2).

        Args:
            x1: `m × d`.
            x2: `n × d`.
        """
        return lambda rows, columns: self(x1[..., rows, :], x2[..., columns, :])

    def terms(self, columns: list[int]) -> list[Term]:
        """Multiply the kernel out for the compiled loops.

        Args:
            columns: Those of the whole input that this part sees.

        Raises:
            NoProgramError: If it has no compiled form.
        """
        if type(self).__module__ != __name__:  # a user's subclass may compute anything
            raise NoProgramError
        return self._terms(columns)

    def _terms(self, columns: list[int]) -> list[Term]:
        raise NoProgramError

    def as_gains(self) -> "tuple[FrozenKernel, int] | None":
        """Return a control-affine kernel as one on rows [x, 1, u], and the length of x. None for any other kernel."""
        return None

    def hyperparameters(self) -> list[Tensor]:
        """Return the floating-point tensors of this kernel and its parts, but none of a GPyTorch kernel's."""
        return [leaf for leaf in self._contents if isinstance(leaf, Tensor) and leaf.is_floating_point()]

    def gpytorch_parts(self) -> list[Kernel]:
        """Return the kernels of the `Opaque` parts. They change as they run, so threads cannot share them."""
        return [leaf for leaf in self._contents if isinstance(leaf, Kernel)]

    def definition(self) -> dict[str, Any]:
        """Return the hyperparameters, parts and settings that define this kernel, by name."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "origin"}

    @cached_property
    def _contents(self) -> list[Any]:
        """All that this kernel and its parts hold."""
        return _leaves(tuple(self.definition().values()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_contents", "_in_float64")}

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "FrozenKernel":
        """Return the same kernel on another device or in another precision.

        Args:
            device: Where to.
            dtype: That of the hyperparameters, which inputs must share. A period stays in float64.
        """
        parts = self.definition().items()
        return replace(
            self, **{key: _moved(part, device, torch.float64 if key == "period" else dtype) for key, part in parts}
        )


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


@dataclass(frozen=True, eq=False)
class Opaque(FrozenKernel):
    """A private copy of any other GPyTorch kernel, called at GPyTorch's speed.

    It is evaluated in float64 if its code allows, and the result is rounded once. In float32, GPyTorch's distances lose
    most of their digits within a hundred lengthscales.
    """

    kernel: Kernel

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        if x1.shape[-2] == 0 or x2.shape[-2] == 0:
            return x1.new_zeros(*self.kernel.batch_shape, x1.shape[-2], x2.shape[-2])
        return self._evaluate(x1, x2)

    def diagonal(self, x: Tensor) -> Tensor:
        return self._evaluate(x, diag=True)

    def _evaluate(self, *points: Tensor, **options: bool) -> Tensor:
        x = points[0]
        if x.dtype == torch.float32 and x.numel() and (precise := self._precise_copy(x)) is not None:
            return precise(*(each.double() for each in points), **options).to_dense().to(x.dtype)
        return self.kernel(*points, **options).to_dense()

    def _precise_copy(self, x: Tensor) -> Kernel | None:
        if "_in_float64" not in vars(self):
            with torch.inference_mode(False), torch.no_grad():
                x = x[..., :2, :].clone()
                self.kernel(x).to_dense()  # so that both copies have whatever a kernel draws at its first call
                try:
                    precise = private_copy(self.kernel).double()
                    precise(x.double()).to_dense()
                except RuntimeError:  # as when a user's code holds a float32 tensor that is no parameter or buffer
                    precise = None
            vars(self)["_in_float64"] = precise
        return vars(self)["_in_float64"]


ONCE_OPAQUE = (RationalQuadratic, Periodic, Cosine)
"""The kernels that earlier releases saved as `Opaque` parts, together with any scales directly around them."""


def private_copy(kernel: Kernel) -> Kernel:
    """Return a copy in evaluation mode that shares nothing with a kernel, takes no gradients and has empty caches.

    Args:
        kernel: Any GPyTorch kernel. It is not changed.
    """
    private = copy.deepcopy(kernel)
    for part in list(private.modules()):
        if isinstance(part, InducingPointKernel):  # whose own copy shares the user's likelihood
            part.likelihood = copy.deepcopy(part.likelihood)
    return private.train().eval().requires_grad_(False)  # training mode empties the caches


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, FrozenKernel):
        return value._contents
    return [leaf for part in value for leaf in _leaves(part)] if isinstance(value, tuple) else [value]


def _combined(combine: Callable[[Tensor, Tensor], Tensor], tiles: list[Tile]) -> Tile:
    return lambda rows, columns: reduce(combine, (tile(rows, columns) for tile in tiles))


def _ones(hyperparameter: Tensor, x: Tensor) -> Tensor:
    if x.ndim == 2:
        return x.new_ones((*hyperparameter.shape[:-2], x.shape[0]))
    return x.new_ones(*torch.broadcast_shapes(hyperparameter.shape[:-2], x.shape[:-2]), x.shape[-2])


def _moved(value: Any, device: torch.device | str, dtype: torch.dtype) -> Any:
    match value:
        case tuple():
            return tuple(_moved(part, device, dtype) for part in value)
        case Tensor():
            return value.to(device, dtype if value.is_floating_point() else value.dtype)
        case FrozenKernel():
            return value.to(device, dtype)
        case Kernel():
            return private_copy(value).to(device, dtype)
        case _:
            return value
