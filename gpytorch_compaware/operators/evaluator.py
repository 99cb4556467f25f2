"""Calls a kernel with hyperparameters that are passed in, by the fastest route that the kernel allows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.kernels.freezing import translate
from gpytorch_compaware.kernels.tiled import Index, Tiling, tile_edge

_GENERAL_EDGE = 1024
"""A call to a GPyTorch kernel has an overhead that only a larger tile hides."""


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A kernel and its keyword arguments. As in GPyTorch's lazy tensor, its own `active_dims` are already applied."""

    kernel: Kernel | FrozenKernel
    options: dict[str, Any] = field(default_factory=dict)

    def hyperparameters(self) -> list[Tensor]:
        """Return the kernel's own, in the order that the other methods expect."""
        return list(self.kernel.parameters()) if isinstance(self.kernel, Kernel) else []

    def batch_shape(self, x: Tensor) -> torch.Size:
        """Return the batch shape of the hyperparameters."""
        if isinstance(self.kernel, Kernel):
            return self.kernel.batch_shape
        return self.kernel.diagonal(x.new_zeros(1, x.shape[-1])).shape[:-1]

    def outputs(self, x1: Tensor, x2: Tensor) -> tuple[int, int]:
        """Return the rows and the columns that one input makes."""
        count = self.kernel.num_outputs_per_input(x1, x2) if isinstance(self.kernel, Kernel) else 1
        return count if isinstance(count, tuple) else (count, count)

    def bind(self, x: Tensor, hyperparameters: Sequence[Tensor] | None = None) -> "BoundKernel":
        """Return the kernel for inputs like x, with these hyperparameters or with its own."""
        if isinstance(self.kernel, FrozenKernel):
            return BoundKernel(self, self.kernel, None, x.dtype)
        values = None
        if hyperparameters is not None:
            named = dict(self.kernel.named_parameters())
            if any(given is not own for given, own in zip(hyperparameters, named.values(), strict=True)):
                values = {f"kernel.{name}": value for name, value in zip(named, hyperparameters, strict=True)}
        plain = None if self.options else _with_values(self.kernel, values, translate)
        given = next(self.kernel.parameters(), x) if not hyperparameters else hyperparameters[0]
        dtype = torch.promote_types(x.dtype, given.dtype)
        if plain is not None and given.dtype != dtype:
            plain = plain.to(x.device, dtype)
        return BoundKernel(self, plain, values, dtype)


@dataclass(frozen=True, eq=False)
class BoundKernel:
    """A kernel ready to be evaluated: as plain tensor operations if it translates, and through GPyTorch if not."""

    evaluator: Evaluator
    plain: FrozenKernel | None
    values: dict[str, Tensor] | None
    dtype: torch.dtype

    def tiling(self, x1: Tensor, x2: Tensor, symmetric: bool = False) -> Tiling:
        """Return kernel(x1, x2) as tiles."""
        points, edge = (x1.shape[-2], x2.shape[-2]), tile_edge(x1.to(self.dtype))
        if self.plain is not None:
            return self.plain.tiling(x1.to(self.dtype), x2.to(self.dtype), symmetric, edge)

        def tile(rows: Index, columns: slice) -> Tensor:
            return self.matrix(x1[..., rows, :], x2[..., columns, :])

        outputs = self.evaluator.outputs(x1, x2)
        diagonal = (lambda index: self.diagonal(x1[..., index, :])) if symmetric else None
        return Tiling(tile, points, symmetric, max(1, max(edge, _GENERAL_EDGE) // max(outputs)), outputs, diagonal)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return kernel(x1, x2) in one piece."""
        if self.plain is not None:
            return self.plain(x1.to(self.dtype), x2.to(self.dtype))
        # GPyTorch centres distances on its first argument. Here that is the data, never a stray test point.
        matrix = self._call(lambda kernel, **options: _matrix(kernel, x2, x1, options))
        return matrix.mT.clone(memory_format=torch.contiguous_format)

    def diagonal(self, x: Tensor) -> Tensor:
        """Return the diagonal of kernel(x, x), in time linear in its length."""
        if self.plain is not None:
            return self.plain.diagonal(x.to(self.dtype))
        parts = x.split(_GENERAL_EDGE // 2, -2)
        return self._call(lambda kernel, **options: torch.cat([_diagonal(kernel, p, options) for p in parts], -1))

    def _call(self, function: Callable[..., Tensor]) -> Tensor:
        return _with_values(self.evaluator.kernel, self.values, function, **self.evaluator.options)


def _matrix(kernel: Kernel, x1: Tensor, x2: Tensor, options: dict[str, Any]) -> Tensor:
    return LazyEvaluatedKernelTensor(x1, x2, kernel, **options).to_dense()


def _diagonal(kernel: Kernel, x: Tensor, options: dict[str, Any]) -> Tensor:
    """Users' kernels may ignore `diag` and return the matrix."""
    result = gpytorch.Module.__call__(kernel, x, x, diag=True, last_dim_is_batch=False, **options).to_dense()
    is_matrix = result.ndim == max(x.ndim - 2, len(kernel.batch_shape)) + 2
    return result.diagonal(dim1=-2, dim2=-1) if is_matrix else result


class _Holder(torch.nn.Module):
    """Lets `functional_call`, which only calls `forward`, run any function of a kernel."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, function: Callable[..., Any], /, **options: Any) -> Any:
        return function(self.kernel, **options)


def _with_values(kernel: Kernel, values: dict[str, Tensor] | None, function: Callable[..., Any], **options: Any) -> Any:
    if values is None:
        return function(kernel, **options)
    return torch.func.functional_call(_Holder(kernel), values, (function,), options)
