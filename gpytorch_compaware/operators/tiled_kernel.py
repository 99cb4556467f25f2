"""A kernel matrix that is never stored."""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.kernels.tiled import Tiling
from gpytorch_compaware.operators.evaluator import BoundKernel, Evaluator, is_structured
from gpytorch_compaware.utils.modes import is_transformed

_ALL = slice(None)
_BACKWARD_ENTRIES = 2**21
"""The entries whose graph is held at once: 16 MB for each of its intermediate results in float64."""


class TiledKernelOperator(LinearOperator):
    """k(x1, x2) in memory linear in the number of points, for products and for their gradients.

    It works for any GPyTorch kernel, with batches and several outputs for each input. The kernels that `freeze` knows
    run as plain tensor operations. The matrix is stored only to slice a kernel with several outputs, or to rearrange
    the batch of a batched one.

    Args:
        x1: `... × m × d`, with the kernel's own `active_dims` already applied.
        x2: `... × n × d`. Pass the same tensor as x1 for a symmetric matrix.
        *hyperparameters: Those of `evaluator.hyperparameters()`, or tensors that stand in for them.
        evaluator: The kernel. `from_lazy` and `from_frozen` make all four arguments.

    Examples:
        >>> from gpytorch.kernels import MaternKernel
        >>> kernel, x = MaternKernel(), torch.rand(100, 2)
        >>> covariance = TiledKernelOperator.from_lazy(kernel(x))
        >>> (covariance @ torch.ones(100, 1)).sum().backward()
        >>> kernel.raw_lengthscale.grad.shape
        torch.Size([1, 1])
    """

    def __init__(self, x1: Tensor, x2: Tensor, *hyperparameters: Tensor, evaluator: Evaluator) -> None:
        self._kernel_batch = evaluator.batch_shape(x1)
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], self._kernel_batch)
        if x1.shape[:-2] != batch or x2.shape[:-2] != batch:
            wide = x1.expand(*batch, -1, -1)
            x1, x2 = wide, wide if x1 is x2 else x2.expand(*batch, -1, -1)
        super().__init__(x1, x2, *hyperparameters, evaluator=evaluator)
        self.x1, self.x2, self.hyperparameters, self.evaluator = x1, x2, hyperparameters, evaluator
        self._outputs = evaluator.outputs(x1, x2)
        self._kept: Tiling | None = None

    @classmethod
    def from_lazy(cls, lazy: LazyEvaluatedKernelTensor) -> "TiledKernelOperator":
        """Return the operator for what calling a GPyTorch kernel returned.

        Args:
            lazy: `kernel(x)` or `kernel(x1, x2)`, not yet evaluated.

        Raises:
            TypeError: If it is anything else.
        """
        if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.last_dim_is_batch:
            raise TypeError(f"Expected the unevaluated result of calling a kernel, got {type(lazy).__name__}.")
        evaluator = Evaluator(lazy.kernel, lazy.params)
        return cls(lazy.x1, lazy.x2, *evaluator.hyperparameters(), evaluator=evaluator)

    @classmethod
    def from_frozen(cls, kernel: FrozenKernel, x: Tensor) -> "TiledKernelOperator":
        """Return the operator for kernel(x, x).

        Args:
            kernel: From `freeze`.
            x: `n × d`.
        """
        return cls(x, x, evaluator=Evaluator(kernel))

    @property
    def dtype(self) -> torch.dtype:
        """That of the matrix. The inputs may be integers, such as task indices."""
        return torch.promote_types(self.x1.dtype, self._args[min(2, len(self._args) - 1)].dtype)

    def rows(self, index: Tensor) -> Tensor:
        """Return r dense rows, `... × r × n`.

        Args:
            index: `r`, their indices.
        """
        tiling, tasks = self._tiling(), self._outputs[0]
        if tasks == 1:
            return tiling.rows(index)
        points, position = (index // tasks).unique(return_inverse=True)
        return tiling.rows(points).index_select(-2, position * tasks + index % tasks)

    def submatrix(self, row_index: Tensor, column_index: Tensor) -> Tensor:
        """Return the `... × r × c` entries of some rows and columns, at a cost that does not grow with n.

        Args:
            row_index: `r` indices.
            column_index: `c` indices.
        """
        (down, across), kernel = self._outputs, self._bound()
        if down == across == 1:
            return kernel.matrix(self.x1[..., row_index, :], self.x2[..., column_index, :])
        row_points, row_place = (row_index // down).unique(return_inverse=True)
        column_points, column_place = (column_index // across).unique(return_inverse=True)
        block = kernel.matrix(self.x1[..., row_points, :], self.x2[..., column_points, :])
        return block[..., row_place * down + row_index % down, :][..., column_place * across + column_index % across]

    def to_dense(self) -> Tensor:
        """Return the `... × m × n` matrix. It is not cached."""
        if is_transformed():  # a loop over tiles would fix the number of points in a trace
            return self._bound().matrix(self.x1, self.x2)
        return self._tiling().dense()

    def _tiling(self) -> Tiling:
        """Return the tiles. Those without a graph are kept, since one solve asks for them many times."""
        if torch.is_grad_enabled():
            return self._bound().tiling(self.x1, self.x2, self.x1 is self.x2)
        if self._kept is None:
            self._kept = self._bound().tiling(self.x1, self.x2, self.x1 is self.x2 or torch.equal(self.x1, self.x2))
        return self._kept

    def _bound(self) -> BoundKernel:
        return self.evaluator.bind(self.x1, self.hyperparameters)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": None}

    def _size(self) -> torch.Size:
        rows, columns = self._outputs
        return torch.Size([*self.x1.shape[:-2], self.x1.shape[-2] * rows, self.x2.shape[-2] * columns])

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._matmul(rhs.unsqueeze(-1)).squeeze(-1) if rhs.ndim == 1 else self._tiling().matmul(rhs)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        if left_vecs.ndim == 1:
            left_vecs, right_vecs = left_vecs.unsqueeze(-1), right_vecs.unsqueeze(-1)
        leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in self.representation()]
        if any(leaf.requires_grad for leaf in leaves):
            with torch.enable_grad():
                for loss in self._strip_losses(leaves, left_vecs.detach(), right_vecs.detach()):
                    loss.backward(retain_graph=True, inputs=[leaf for leaf in leaves if leaf.requires_grad])
        return tuple(leaf.grad for leaf in leaves)

    def _strip_losses(self, leaves: list[Tensor], left: Tensor, right: Tensor) -> Iterator[Tensor]:
        """Yield the terms of Σ leftᵀ K right, a few rows of K at a time."""
        x1, x2, *hyperparameters = leaves
        tiling = self.evaluator.bind(x1, hyperparameters).tiling(x1, x2)
        step = max(16, _BACKWARD_ENTRIES // (self.shape[-1] * self._outputs[0] * self.batch_shape.numel()))
        for number, part in enumerate(left.split(step * self._outputs[0], -2)):
            yield (part * (tiling.strip(slice(number * step, (number + 1) * step), step) @ right)).sum()

    def _diagonal(self) -> Tensor:
        if self.x1 is self.x2 or (not self.x1.requires_grad and not self.x2.requires_grad and self.x1.equal(self.x2)):
            return self._bound().diagonal(self.x1).expand(self.shape[:-1])
        tiling = self._tiling()
        spans = (slice(start, start + tiling.edge) for start in range(0, tiling.points[0], tiling.edge))
        return torch.cat([tiling.tile(span, span).diagonal(dim1=-2, dim2=-1) for span in spans], -1)

    def _with_inputs(self, change: Any) -> "TiledKernelOperator":
        x1 = change(self.x1)
        return self._on(x1, x1 if self.x1 is self.x2 else change(self.x2))

    def _on(self, x1: Tensor, x2: Tensor) -> "TiledKernelOperator":
        return type(self)(x1, x2, *self.hyperparameters, evaluator=self.evaluator)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._on(self.x2, self.x1)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with_inputs(lambda x: x.expand(*batch_shape, -1, -1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        if dim > len(self.batch_shape) - len(self._kernel_batch):
            return DenseLinearOperator(self.to_dense().unsqueeze(dim))
        return self._with_inputs(lambda x: x.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        if self._kernel_batch:
            return DenseLinearOperator(self.to_dense().permute(*dims, -2, -1))
        return self._with_inputs(lambda x: x.permute(*dims, -2, -1))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        whole_batch = all(isinstance(index, slice) and index == _ALL for index in batch_indices)
        if self._outputs != (1, 1) or (self._kernel_batch and not whole_batch):
            return DenseLinearOperator(self.to_dense())._getitem(row_index, col_index, *batch_indices)
        x1 = self.x1[(*batch_indices, ...)][..., row_index, :]
        same = self.x1 is self.x2 and isinstance(row_index, slice) and row_index is col_index
        return self._on(x1, x1 if same else self.x2[(*batch_indices, ...)][..., col_index, :])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        needed, position = row_index.unique(return_inverse=True)
        return self.rows(needed)[(*batch_indices, position, col_index)]


def is_tileable(covariance: LinearOperator) -> bool:
    """Return whether a covariance is an unevaluated kernel that may be computed a block at a time.

    Args:
        covariance: A prior's `lazy_covariance_matrix`. It must be one call of a kernel, between a set of points and
            itself, and the kernel must not be one that `is_structured`.
    """
    return (
        isinstance(covariance, LazyEvaluatedKernelTensor)
        and not covariance.last_dim_is_batch
        and (covariance.x1 is covariance.x2 or torch.equal(covariance.x1, covariance.x2))
        and not is_structured(covariance.kernel)
    )
