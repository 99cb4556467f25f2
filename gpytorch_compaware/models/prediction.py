"""From a belief and the prior at some test points to the posterior there."""

from collections.abc import Callable
from functools import partial

import torch
from gpytorch import settings
from linear_operator import to_linear_operator
from linear_operator.operators import (
    DenseLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpytorch_compaware.operators import Covariance, TiledKernelOperator, broadcast_matmul
from gpytorch_compaware.subspace import AnyBelief

_STRIP_ENTRIES = 2**22
_STRIP_ROWS = 64


def predict(belief: AnyBelief, mean: Tensor, own: Covariance, cross: Covariance) -> tuple[Tensor, LinearOperator]:
    """Return the `... × m` posterior mean and the combined covariance, which stays lazy for many test points.

    Args:
        belief: The work done on n observations.
        mean: `... × m`, the prior mean at the test points.
        own: `... × m × m`, their prior covariance.
        cross: `... × m × n`, their prior covariance with the observations.
    """
    shift, projection = _by_strips(partial(_effects, belief, settings.skip_posterior_variances.off()), cross)
    mean = mean + shift.squeeze(-1)
    shape = (*mean.shape, mean.shape[-1])
    if settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*shape, dtype=mean.dtype, device=mean.device)
    if own.shape[-1] <= settings.max_eager_kernel_size.value():
        return mean, DenseLinearOperator((own.to_dense() - projection @ projection.mT).expand(shape))
    covariance = SumLinearOperator(to_linear_operator(own), MatmulLinearOperator(projection, -projection.mT))
    return mean, covariance if covariance.shape == shape else covariance.expand(shape)


def _effects(belief: AnyBelief, with_variance: bool, cross: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `... × m × 1` shift of the mean and the `... × m × i` projection, which is empty if not wanted."""
    shift = broadcast_matmul(cross, belief.weights.unsqueeze(-1))
    return shift, belief.project(cross) if with_variance else shift[..., :0]


def _by_strips(function: Callable[[Tensor], tuple[Tensor, Tensor]], cross: Covariance) -> tuple[Tensor, Tensor]:
    """Apply a function to the rows of a matrix. A large one is held a few rows at a time, in the backward pass too."""
    m = cross.shape[-2]
    step = max(_STRIP_ROWS, _STRIP_ENTRIES * m // max(cross.shape.numel(), 1))
    if isinstance(cross, Tensor) or m <= step:
        return function(cross.to_dense())

    def strip(index: Tensor) -> tuple[Tensor, Tensor]:
        return function(
            cross.rows(index) if isinstance(cross, TiledKernelOperator) else cross[..., index, :].to_dense()
        )

    run = partial(checkpoint, strip, use_reentrant=False) if torch.is_grad_enabled() else strip
    results: list[Tensor] = []
    for start in range(0, m, step):
        parts = run(torch.arange(start, min(start + step, m), device=cross.device))
        # Results kept in a list would land between the freed strips, and the allocator could not use those again.
        results = results or [part.new_empty(*part.shape[:-2], m, part.shape[-1]) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[..., start : start + step, :] = part
    return results[0], results[1]
