"""From a belief and the prior at some test points to the posterior there.

With P = k(x, X) D the projection of the test points, the mean is prior(x) + k(x, X) · weights, and the combined
covariance is k(x, x) − P Pᵀ (Wenger et al., 2022).
"""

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

from gpytorch_compaware.models.posterior_covariance import PosteriorCovariance, rounded_up
from gpytorch_compaware.operators import Covariance, TiledKernelOperator, broadcast_matmul
from gpytorch_compaware.operators.access import interpolates
from gpytorch_compaware.operators.low_rank import LowRank
from gpytorch_compaware.subspace import AnyBelief
from gpytorch_compaware.subspace.features import FeatureBelief
from gpytorch_compaware.utils.modes import dense, is_transformed, under_functorch

_STRIP_ENTRIES = 2**22
_STRIP_ROWS = 64


def predict(
    belief: AnyBelief | FeatureBelief,
    mean: Tensor,
    own: Covariance,
    cross: Covariance | LowRank,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, LinearOperator]:
    """Return the `... × m` posterior mean and the combined covariance, which stays lazy for many test points.

    Args:
        belief: The work done on n observations.
        mean: `... × m`, the prior mean at the test points.
        own: `... × m × m`, their prior covariance.
        cross: `... × m × n`, their prior covariance with the observations, or their features for a `FeatureBelief`.
        dtype: That of the results, if it is lower than that of the work.
    """
    with_variance = settings.skip_posterior_variances.off()
    if isinstance(belief, FeatureBelief):
        assert isinstance(cross, LowRank)
        shift, projection = belief.effects(cross, with_variance)
    else:
        shift, projection = shift_and_projection(belief, cross, with_variance)
    mean = mean + shift.squeeze(-1)
    mean, shape = mean if dtype is None else mean.to(dtype), (*mean.shape, mean.shape[-1])
    if not with_variance:
        return mean, ZeroLinearOperator(*shape, dtype=mean.dtype, device=mean.device)
    few = min(settings.max_eager_kernel_size.value(), settings.max_cholesky_size.value())
    if (own.shape[-1] <= few and not interpolates(own)) or under_functorch():
        matrix = rounded_up(dense(own) - projection @ projection.mT, dtype or projection.dtype)
        return mean, DenseLinearOperator(matrix.expand(shape))
    covariance = SumLinearOperator(to_linear_operator(own), MatmulLinearOperator(projection, -projection.mT))
    covariance = covariance if covariance.shape == shape else covariance._expand_batch(mean.shape[:-1])
    return mean, PosteriorCovariance(covariance, dtype or projection.dtype)


def shift_and_projection(belief: AnyBelief, cross: Covariance, with_variance: bool) -> tuple[Tensor, Tensor]:
    """Return what the data do to the prior at m test points, holding a few rows of `cross` at a time.

    Args:
        belief: The work done on n observations.
        cross: `... × m × n`, the prior covariance of the test points with the observations.
        with_variance: Whether to compute the projection, which only variances and covariances need.

    Returns:
        The `... × m × 1` shift of the mean, and the `... × m × i` projection P, which has no columns if not wanted.
    """
    return _by_strips(partial(_effects, belief, with_variance), cross)


def _effects(belief: AnyBelief, with_variance: bool, cross: Tensor) -> tuple[Tensor, Tensor]:
    shift = broadcast_matmul(cross, belief.weights.unsqueeze(-1))
    return shift, belief.project(cross) if with_variance else shift[..., :0]


def _by_strips(function: Callable[[Tensor], tuple[Tensor, Tensor]], cross: Covariance) -> tuple[Tensor, Tensor]:
    """Apply a function to the rows of a matrix. A large one is held a few rows at a time, in the backward pass too."""
    if isinstance(cross, Tensor) or is_transformed():  # a loop would fix the number of rows in a trace
        return function(dense(cross))
    m = cross.shape[-2]
    step = max(_STRIP_ROWS, _STRIP_ENTRIES * m // max(cross.shape.numel(), 1))
    if m <= step:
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
