"""Calling a model's `forward`, the only thing that defines its prior, on any number of points."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from torch import Tensor

from gpytorch_compaware.operators.evaluator import gpytorch_turn
from gpytorch_compaware.utils.modes import is_transformed

_PIECE = 512


def prior_at(model: ExactGP, inputs: Sequence[Tensor], options: dict[str, Any], most: float) -> MultivariateNormal:
    """Return a model's prior at some points, with the tasks of each point side by side.

    Args:
        model: Its `forward` is called, in whatever mode it is in.
        inputs: One `... × m × d` tensor for each argument of `forward`.
        options: Keyword arguments for `forward`.
        most: Above this many points, a `forward` that computes its covariance at once is called on pieces as needed.

    Raises:
        RuntimeError: If `forward` returns no `MultivariateNormal`.
    """
    if not model.training:
        refresh_kernels(model)
    if inputs[0].shape[-2] > max(most, 2 * _PIECE) and not is_transformed():
        sample = _forward(model, [tensor[..., :2, :] for tensor in inputs], options)
        if not isinstance(sample.lazy_covariance_matrix, LazyEvaluatedKernelTensor):
            return ForwardKernel(model, inputs, options, sample).prior(inputs)
    return _forward(model, inputs, options)


def refresh_kernels(module: torch.nn.Module) -> None:
    """Drop what the kernels of a model in eval mode have cached, such as SGPR's and SKI's inducing matrices.

    GPyTorch keeps those when a hyperparameter changes. These kernels also define another prior in training mode, which
    is where a new or copied one starts, so they are put in eval mode.

    Args:
        module: The model, or any module. All the kernels below it are reached.
    """
    queue = [module]
    for part in queue:
        queue += [child for child in part._modules.values() if child is not None]
        if isinstance(part, Kernel) and type(part)._clear_cache is not Kernel._clear_cache:
            part._clear_cache()
            part.training = False


def interleaved(prior: MultivariateNormal) -> MultivariateNormal:
    """Return a multitask prior with the tasks of each point side by side, as flattened targets have them.

    Args:
        prior: Any prior. One that is ordered task by task gets a dense covariance, and any other is returned as it is.
    """
    if not isinstance(prior, MultitaskMultivariateNormal) or prior._interleaved:
        return prior
    points, tasks = prior.event_shape
    order = torch.arange(points * tasks, device=prior.loc.device).view(tasks, points).T.flatten()
    return type(prior)(prior.mean, to_linear_operator(prior.covariance_matrix[..., order, :][..., order]))


def _forward(model: ExactGP, inputs: Sequence[Tensor], options: dict[str, Any]) -> MultivariateNormal:
    with gpytorch_turn():
        prior = super(ExactGP, model).__call__(*inputs, **options)
    if not isinstance(prior, MultivariateNormal):
        raise RuntimeError(f"ExactGP.forward must return a MultivariateNormal, got {type(prior).__name__}.")
    return interleaved(prior)


class ForwardKernel(Kernel):
    """A model's `forward` as a kernel, on rows that hold all its inputs side by side.

    It lets a `forward` that computes its whole covariance at once be evaluated a block at a time.

    Args:
        model: The model whose `forward` is called.
        inputs: One tensor for each argument of `forward`. Only their widths and dtypes are kept.
        options: Keyword arguments for `forward`.
        sample: What `forward` returned at a few points, which shows the batch shape, the tasks and the dtype.
    """

    def __init__(
        self, model: ExactGP, inputs: Sequence[Tensor], options: dict[str, Any], sample: MultivariateNormal
    ) -> None:
        super().__init__()
        self.model, self._options = model, options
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
        mean = torch.cat([self._at(piece).mean for piece in rows.split(_PIECE, -2)], -1 - len(self._tasks))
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
        strips = [[self._between(a, b) for b in x2.split(_PIECE, -2)] for a in x1.split(_PIECE, -2)]
        return torch.cat([torch.cat(strip, -1) for strip in strips], -2)

    def _between(self, x1: Tensor, x2: Tensor) -> Tensor:
        cut = x1.shape[-2] * self._tasks.numel()
        return self._at(torch.cat([x1, x2], -2)).covariance_matrix[..., :cut, cut:].clone()

    def _at(self, rows: Tensor) -> MultivariateNormal:
        inputs = [part.to(dtype) for part, dtype in zip(rows.split(self._widths, -1), self._dtypes, strict=True)]
        return _forward(self.model, inputs, self._options)
