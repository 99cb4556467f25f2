"""What every frozen kernel can do, and what is the same for all of them."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import InducingPointKernel, Kernel
from torch import Tensor

from gpytorch_compaware.compiled.program import (
    NoProgramError,
    Term,
)
from gpytorch_compaware.kernels.compiled_tiling import compiled_tiling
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
        if type(self).__module__.rpartition(".")[0] != __package__:  # a user's subclass may compute anything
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
