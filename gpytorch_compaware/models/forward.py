"""Tiling the covariance of a `forward` that computes it all at once, such as a Hadamard multitask model's."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from torch import Tensor

PIECE = 512
"""The points along one side of a block."""


class ForwardKernel(Kernel):
    """A model's `forward` as a kernel, on rows that hold all its inputs side by side.

    It lets a `forward` that computes its whole covariance at once be evaluated a block at a time.

    Args:
        model: The model whose `forward` is called.
        inputs: One tensor for each argument of `forward`. Only their widths and dtypes are kept.
        options: Keyword arguments for `forward`.
        sample: What `forward` returned at a few points, which shows the batch shape, the tasks and the dtype.
        call: Maps the model, a list of inputs and the options to the prior there.
    """

    def __init__(
        self,
        model: ExactGP,
        inputs: Sequence[Tensor],
        options: dict[str, Any],
        sample: MultivariateNormal,
        call: Callable[..., MultivariateNormal],
    ) -> None:
        super().__init__()
        self.model, self._options, self._call = model, options, call
        self._widths, self._dtypes = [x.shape[-1] for x in inputs], [x.dtype for x in inputs]
        self._batch_shape, self._tasks = sample.batch_shape, sample.event_shape[1:]
        self._distribution, self._row_dtype = type(sample), sample.lazy_covariance_matrix.dtype

    @property
    def batch_shape(self) -> torch.Size:
        """That of the prior."""
        return self._batch_shape

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of tasks, which is how many rows and columns of the matrix one point makes.

        Args:
            x1: Unused: the number does not depend on the points.
            x2: Likewise.
        """
        return self._tasks.numel()

    def prior(self, inputs: Sequence[Tensor]) -> MultivariateNormal:
        """Return the prior with its mean computed in pieces, and this kernel, unevaluated, as its covariance.

        Args:
            inputs: One `... × m × d` tensor for each argument of `forward`.
        """
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in inputs))
        rows = torch.cat([x.to(self._row_dtype).expand(*batch, -1, -1) for x in inputs], -1)
        mean = torch.cat([self._at(piece).mean for piece in rows.split(PIECE, -2)], -1 - len(self._tasks))
        return self._distribution(mean, LazyEvaluatedKernelTensor(rows, rows, self))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the dense `... × m·t × n·t` covariance between two sets of rows, for t tasks, or its diagonal.

        Args:
            x1: `... × m × d`, where each row joins one point's entries in all the model's inputs.
            x2: `... × n × d`, likewise.
            diag: Whether to return only the `... × m·t` variances at x1.
            **params: Ignored. The model's `forward` gets the options given to the constructor.
        """
        if diag or torch.equal(x1, x2):
            matrix = self._at(x1).covariance_matrix
            return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix
        strips = [[self._between(a, b) for b in x2.split(PIECE, -2)] for a in x1.split(PIECE, -2)]
        return torch.cat([torch.cat(strip, -1) for strip in strips], -2)

    def _between(self, x1: Tensor, x2: Tensor) -> Tensor:
        cut = x1.shape[-2] * self._tasks.numel()
        return self._at(torch.cat([x1, x2], -2)).covariance_matrix[..., :cut, cut:].clone()

    def _at(self, rows: Tensor) -> MultivariateNormal:
        inputs = [part.to(dtype) for part, dtype in zip(rows.split(self._widths, -1), self._dtypes, strict=True)]
        return self._call(self.model, inputs, self._options)
