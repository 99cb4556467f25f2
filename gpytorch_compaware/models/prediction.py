"""From a belief and the prior at some test points to the posterior there."""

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

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.operators import Covariance, TiledKernelOperator
from gpytorch_compaware.subspace.direct import broadcast_matmul

_GRAPH_ENTRIES = 2**24
"""Up to this size a test-train covariance stays in the autograd graph, which second derivatives need."""


def predict(belief: Belief, mean: Tensor, own: Covariance, cross: Covariance) -> tuple[Tensor, LinearOperator]:
    """Return the `... × m` posterior mean and the combined covariance, which stays lazy for many test points.

    Args:
        belief: The work done on n observations.
        mean: `... × m`, the prior mean at the test points.
        own: `... × m × m`, their prior covariance.
        cross: `... × m × n`, their prior covariance with the observations.
    """
    eager = own.shape[-1] <= settings.max_eager_kernel_size.value()
    if eager and not isinstance(cross, TiledKernelOperator):
        cross = cross.to_dense()
    mean = mean + _times(cross, belief.weights.unsqueeze(-1)).squeeze(-1)
    if settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=mean.dtype, device=mean.device)
    projection = _times(cross, belief.root)
    covariance: LinearOperator
    if eager:
        covariance = DenseLinearOperator(own.to_dense() - projection @ projection.mT)
    else:
        covariance = SumLinearOperator(to_linear_operator(own), MatmulLinearOperator(projection, -projection.mT))
    if covariance.batch_shape != mean.shape[:-1]:
        covariance = covariance.expand(*mean.shape, mean.shape[-1])
    return mean, covariance


def _times(cross: Covariance, rhs: Tensor) -> Tensor:
    if isinstance(cross, Tensor):
        return broadcast_matmul(cross, rhs)
    if rhs.shape[-2:].numel() == 0:
        batch = torch.broadcast_shapes(cross.shape[:-2], rhs.shape[:-2])
        return rhs.new_zeros(*batch, cross.shape[-2], rhs.shape[-1])
    if isinstance(cross, TiledKernelOperator) and cross.shape.numel() <= _GRAPH_ENTRIES:
        return cross._matmul(rhs)
    return cross @ rhs
