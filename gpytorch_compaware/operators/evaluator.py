"""Evaluating any GPyTorch kernel, by the fastest route that its parts allow.

An `Evaluator` holds the kernel. Binding it to hyperparameters gives a `BoundKernel`, which computes entries. The
functions at the end tell from a kernel's parts which routes are open to it.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.kernels.freezing import translate
from gpytorch_compaware.kernels.tiled import Index, Tiling, tile_edge
from gpytorch_compaware.operators.replica import StandIns, original, replica
from gpytorch_compaware.utils.modes import dense

_GENERAL_EDGE = 1024
"""A call to a GPyTorch kernel has an overhead that only a larger tile hides."""

_NO_STRUCTURE = {kind.prediction_strategy for kind in (Kernel, kernels.ScaleKernel, kernels.LinearKernel)}

_GPYTORCH = threading.RLock()
_LONGEST_WAIT = 2.0
"""Seconds. Models that call one another from several threads could otherwise wait for each other for ever."""


@contextmanager
def gpytorch_turn() -> Iterator[None]:
    """Keep other threads of this package out of GPyTorch's kernels inside a `with` block.

    GPyTorch turns a kernel's `active_dims` and the process's `lazily_evaluate_kernels` off while it evaluates it.
    """
    held = _GPYTORCH.acquire(timeout=_LONGEST_WAIT)
    try:
        yield
    finally:
        if held:
            _GPYTORCH.release()


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A kernel and its keyword arguments. As in GPyTorch's lazy tensor, its own `active_dims` are already applied."""

    kernel: Kernel | FrozenKernel
    options: dict[str, Any] = field(default_factory=dict)

    def hyperparameters(self) -> list[Tensor]:
        """Return the kernel's own, in the order that the other methods expect."""
        return list(self.kernel.parameters()) if isinstance(self.kernel, Kernel) else []

    def batch_shape(self, x: Tensor) -> torch.Size:
        """Return the batch shape of the kernel's hyperparameters.

        Args:
            x: `... × n × d`. Only its width, dtype and device are used, to try a frozen kernel on one point.
        """
        if isinstance(self.kernel, Kernel):
            return self.kernel.batch_shape
        return self.kernel.diagonal(x.new_zeros(1, x.shape[-1])).shape[:-1]

    def outputs(self, x1: Tensor, x2: Tensor) -> tuple[int, int]:
        """Return how many rows and how many columns of the matrix one input makes: (1, 1) but for multi-output kernels.

        Args:
            x1: `... × m × d`, the inputs of the rows. A derivative kernel's count depends on d.
            x2: `... × n × d`, the inputs of the columns.
        """
        count = self.kernel.num_outputs_per_input(x1, x2) if isinstance(self.kernel, Kernel) else 1
        return count if isinstance(count, tuple) else (count, count)

    def bind(self, x: Tensor, hyperparameters: Sequence[Tensor] | None = None) -> "BoundKernel":
        """Return the kernel ready to be evaluated. The evaluator's own kernel is never changed.

        Args:
            x: `... × n × d`, inputs with the dtype and device of those to come.
            hyperparameters: Stand in for `self.hyperparameters()`, in the same order. None keeps those.
        """
        if isinstance(self.kernel, FrozenKernel):
            return BoundKernel(self, self.kernel, x.dtype)
        evaluator, kernel, stand_ins = self, self.kernel, {}
        if hyperparameters is not None:
            pairs = list(zip(kernel.parameters(), hyperparameters, strict=True))
            if values := {id(own): given for own, given in pairs if given is not own}:
                kernel = replica(kernel, lambda tensor: values.get(id(tensor), tensor))
                evaluator = Evaluator(kernel, self.options)
                stand_ins = {id(original(own)): given for own, given in pairs if given.requires_grad}
        plain = None if self.options else translate(kernel)
        given = next(self.kernel.parameters(), x) if not hyperparameters else hyperparameters[0]
        dtype = torch.promote_types(x.dtype, given.dtype)
        if plain is not None and given.dtype != dtype:
            plain = plain.to(x.device, dtype)
        return BoundKernel(evaluator, plain, dtype, stand_ins if plain is None and stand_ins else None)


@dataclass(frozen=True, eq=False)
class BoundKernel:
    """A kernel ready to be evaluated: as plain tensor operations if it translates, and through GPyTorch if not.

    Attributes:
        evaluator: The GPyTorch or frozen kernel, with the hyperparameters that were bound.
        plain: Its translation into a frozen kernel, or None if there is none.
        dtype: The dtype to which the inputs of `plain` are converted.
        stand_ins: For `StandIns`, if gradients are to reach other tensors than the kernel's own parameters.
    """

    evaluator: Evaluator
    plain: FrozenKernel | None
    dtype: torch.dtype
    stand_ins: dict[int, Tensor] | None = None

    def tiling(self, x1: Tensor, x2: Tensor, symmetric: bool = False) -> Tiling:
        """Return kernel(x1, x2) as tiles, each of which is computed only when it is asked for.

        Args:
            x1: `... × m × d`, the inputs of the rows.
            x2: `... × n × d`, the inputs of the columns.
            symmetric: Whether x1 and x2 are the same points, so that a tile also gives its mirror image.
        """
        points, edge = (x1.shape[-2], x2.shape[-2]), tile_edge(x1.to(self.dtype))
        if self.plain is not None:
            return self.plain.tiling(x1.to(self.dtype), x2.to(self.dtype), symmetric, edge)

        def tile(rows: Index, columns: slice) -> Tensor:
            return self.matrix(x1[..., rows, :], x2[..., columns, :])

        outputs = self.evaluator.outputs(x1, x2)
        diagonal = (lambda index: self.diagonal(x1[..., index, :])) if symmetric else None
        return Tiling(tile, points, symmetric, max(1, max(edge, _GENERAL_EDGE) // max(outputs)), outputs, diagonal)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return kernel(x1, x2) as one dense tensor: `... × m × n`, or larger for a multi-output kernel.

        Args:
            x1: `... × m × d`, the inputs of the rows.
            x2: `... × n × d`, the inputs of the columns. Where there is a choice, pass the training inputs here.
        """
        if self.plain is not None:
            return self.plain(x1.to(self.dtype), x2.to(self.dtype))
        # GPyTorch centres distances on its first argument. Here that is the data, never a stray test point.
        with gpytorch_turn(), self._standing_in():
            matrix = dense(LazyEvaluatedKernelTensor(x2, x1, self.evaluator.kernel, **self.evaluator.options))
        return matrix.mT.clone(memory_format=torch.contiguous_format)

    def diagonal(self, x: Tensor) -> Tensor:
        """Return the diagonal of kernel(x, x), in time linear in its length.

        Args:
            x: `... × n × d`.

        Returns:
            `... × n`, or `... × (n · t)` for a kernel with t outputs.
        """
        if self.plain is not None:
            return self.plain.diagonal(x.to(self.dtype))
        parts = x.split(_GENERAL_EDGE // 2, -2)
        with self._standing_in():
            return torch.cat([_diagonal(self.evaluator.kernel, part, self.evaluator.options) for part in parts], -1)

    def _standing_in(self) -> AbstractContextManager[Any]:
        return StandIns(self.stand_ins) if self.stand_ins and torch.is_grad_enabled() else nullcontext()


def _diagonal(kernel: Kernel, x: Tensor, options: dict[str, Any]) -> Tensor:
    """Return a GPyTorch kernel's diagonal, even if it is a user's kernel that ignores `diag` and gives the matrix."""
    with gpytorch_turn():
        result = gpytorch.Module.__call__(kernel, x, x, diag=True, last_dim_is_batch=False, **options).to_dense()
    is_matrix = result.ndim == max(x.ndim - 2, len(kernel.batch_shape)) + 2
    return result.diagonal(dim1=-2, dim2=-1) if is_matrix else result


def has_moving_grid(kernel: Kernel) -> bool:
    """Return whether a kernel fits a new grid to the inputs of each call, so that all blocks must come from one.

    Args:
        kernel: It does if any of its parts is a `GridInterpolationKernel` that was given no `grid_bounds`.
    """
    return any(isinstance(part, kernels.GridInterpolationKernel) and part.grid_is_dynamic for part in parts_of(kernel))


def has_features(kernel: Kernel) -> bool:
    """Return whether a kernel has the low-rank form of inducing points (SGPR), random features (RFF) or a grid (SKI).

    Args:
        kernel: It may be inside a `ScaleKernel`. A sum or a product with such a part does not count.
    """
    if isinstance(kernel, kernels.ScaleKernel):
        return has_features(kernel.base_kernel)
    return isinstance(kernel, kernels.InducingPointKernel | kernels.RFFKernel | kernels.GridInterpolationKernel)


def may_change_itself(kernel: Kernel) -> bool:
    """Return whether a kernel may set attributes when it is evaluated, as RFF does when it draws its features.

    Args:
        kernel: Any kernel with the user's own code in it is assumed to.
    """
    return not is_built_in(kernel) or any(isinstance(part, kernels.RFFKernel) for part in parts_of(kernel))


def is_built_in(kernel: Kernel) -> bool:
    """Return whether all of a kernel's code is GPyTorch's. A user's may read any state, and need not support `diag`.

    Args:
        kernel: Its class, and that of each kernel it is composed of, must be defined in GPyTorch.
    """
    return all(type(part).__module__.startswith("gpytorch.") for part in parts_of(kernel))


def is_structured(kernel: Kernel) -> bool:
    """Return whether some part of a kernel has a fast product of its own, which depends on seeing all the points.

    Args:
        kernel: Grids, inducing points and random features have, and so has any with its own prediction strategy.
    """
    return any(
        isinstance(part, kernels.GridKernel) or type(part).prediction_strategy not in _NO_STRUCTURE
        for part in parts_of(kernel)
    )


def parts_of(module: torch.nn.Module | None) -> Iterator[Kernel]:
    """Yield a kernel and those that it is composed of.

    Args:
        module: A kernel, or a list of them. Anything else yields nothing.
    """
    if isinstance(module, Kernel):
        yield module
    if isinstance(module, Kernel | torch.nn.ModuleList):
        for child in module._modules.values():
            yield from parts_of(child)
