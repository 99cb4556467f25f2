"""Policies whose actions the user supplies."""

from collections.abc import Iterator

import torch
from torch import Tensor

from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.subspace import Actions, DenseActions, Subspace
from gpytorch_compaware.utils.checks import require_finite


class FixedActions(Policy):
    """The columns of a given matrix.

    Args:
        matrix: `... × n × b`, one action in each column.

    Raises:
        ValueError: If it is no matrix or is not finite.
    """

    finite = True
    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        if matrix.ndim < 2:
            raise ValueError(f"matrix must have shape ... × n × b, got {tuple(matrix.shape)}.")
        require_finite(matrix=matrix)
        self.register_buffer("matrix", matrix.detach(), persistent=False)

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield the matrix as one block.

        Args:
            subspace: The state of the solve.

        Raises:
            ValueError: If the matrix does not have one row for each observation.
        """
        n = subspace.targets.shape[-1]
        if self.matrix.shape[-2] != n:
            raise ValueError(f"The actions have {self.matrix.shape[-2]} rows, but there are {n} observations.")
        yield DenseActions(self.matrix.to(subspace.targets))


class InducingPoints(Policy):
    """The kernel's columns k(X, z) at given points z: the span of a sparse GP, without its overconfidence.

    Args:
        points: `m × d`, or one tensor for each input of the model's `forward`. With t tasks they make m·t actions.
    """

    finite = True

    def __init__(self, *points: Tensor) -> None:
        super().__init__()
        for position, tensor in enumerate(points):
            require_finite(points=tensor)
            column = tensor.unsqueeze(-1) if tensor.ndim == 1 else tensor
            self.register_buffer(f"points_{position}", column.detach(), persistent=False)

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield the columns as one block.

        Args:
            subspace: The state of the solve.

        Raises:
            ValueError: If the solve has only a matrix, and no kernel to evaluate at the points.
        """
        if subspace.cross is None:
            raise ValueError("InducingPoints needs a kernel: use it with a model or `condition`, not a bare matrix.")
        targets = subspace.targets
        points = [_like(targets, tensor) for tensor in self.buffers()]
        yield DenseActions(subspace.cross(points).mT.to(targets.dtype))


def _like(targets: Tensor, points: Tensor) -> Tensor:
    """Move points to the data, leaving integers such as task indices as they are."""
    return points.to(targets.device, targets.dtype if torch.is_floating_point(points) else points.dtype)
