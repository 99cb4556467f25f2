"""A covariance whose diagonal is known, and whose other entries are computed only if they are asked for."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor


class Once:
    """Calls a function at most once, in the autograd mode in which this was made. A pickle holds the result.

    Args:
        function: Takes no arguments and returns a tensor. It is first called when the result is asked for.
    """

    def __init__(self, function: Callable[[], Tensor]) -> None:
        self._state: Tensor | Callable[[], Tensor] = function
        self._grad = torch.is_grad_enabled()

    def __call__(self) -> Tensor:
        """Return the result."""
        state = self._state
        if not isinstance(state, Tensor):
            with torch.set_grad_enabled(self._grad):
                state = self._state = state()
        return state

    def __getstate__(self) -> dict[str, Any]:
        return {"_state": self(), "_grad": self._grad}


class DeferredCovariance(LinearOperator):
    """Variances, batch slices and sums with noise cost nothing. Anything else computes the matrix, once.

    Args:
        variance: `... × m`, the diagonal.
        matrix: Gives the `... × m × m` matrix.
    """

    def __init__(self, variance: Tensor, *, matrix: Once) -> None:
        super().__init__(variance, matrix=matrix)
        self._variance, self._matrix = variance, matrix

    def to_dense(self) -> Tensor:
        """Return the `... × m × m` matrix."""
        return self._matrix()

    def representation(self) -> tuple[Tensor, ...]:
        """Return the matrix. Solves and products rebuild an operator from this, and send their gradients to it."""
        return (self.to_dense(),)

    def representation_tree(self) -> Any:
        """Return what rebuilds this operator, as a dense one."""
        return self._dense().representation_tree()

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        """Return the covariance on another device or in another dtype."""
        return self._mapped(lambda tensor: tensor.to(*args, **kwargs))

    def type(self, dtype: torch.dtype) -> LinearOperator:
        """Return the covariance in another dtype, without computing the matrix.

        Args:
            dtype: That of the variances, and of the matrix once it is computed.
        """
        return self.to(dtype)

    def cpu(self) -> LinearOperator:
        """Return the covariance on the CPU."""
        return self.to("cpu")

    def cuda(self, device_id: Any = None) -> LinearOperator:
        """Return the covariance on a GPU, without computing the matrix.

        Args:
            device_id: Which GPU, as for `Tensor.cuda`. None is the current one.
        """
        return self._mapped(lambda tensor: tensor.cuda(device_id))

    def detach(self) -> LinearOperator:
        """Return the covariance without its graph."""
        return self._mapped(Tensor.detach)

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "DeferredCovariance":
        """Apply a change that acts on each entry, or on the batch axes, and so commutes with taking the diagonal."""
        variance = change(self._variance.unsqueeze(-1)).squeeze(-1)
        return DeferredCovariance(variance, matrix=Once(lambda: change(self.to_dense())))

    def _dense(self) -> DenseLinearOperator:
        return DenseLinearOperator(self.to_dense())

    def _size(self) -> torch.Size:
        return torch.Size([*self._variance.shape, self._variance.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self._variance

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._mapped(lambda tensor: tensor.expand(*batch_shape, -1, -1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._mapped(lambda tensor: tensor.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._mapped(lambda tensor: tensor.permute(*dims, -2, -1))

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._mapped(lambda tensor: tensor * other[..., None, None])

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if not (isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index):
            return self._dense()._getitem(row_index, col_index, *batch_indices)
        variance = self._variance[(*batch_indices, row_index)]
        return DeferredCovariance(
            variance, matrix=Once(lambda: self.to_dense()[(*batch_indices, row_index, col_index)])
        )

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        if torch.equal(row_index, col_index):
            return self._variance[(*batch_indices, row_index)]
        return self.to_dense()[(*batch_indices, row_index, col_index)]
