"""From a belief and the prior at some test points to the posterior there.

With P = k(x, X) D the projection of the test points, the mean is prior(x) + k(x, X) · weights, and the combined
covariance is k(x, x) − P Pᵀ (Wenger et al., 2022). `prediction_blocks` cuts k(x, x) and k(x, X) out of the prior, each
in the cheapest form that gives the same numbers, and `posterior` puts the result together.
"""

from collections.abc import Callable
from functools import partial

import torch
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_linear_operator
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    DenseLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpytorch_compaware.models.folding import FoldedCross
from gpytorch_compaware.models.posterior_covariance import PosteriorCovariance
from gpytorch_compaware.operators import Covariance, TiledKernelOperator, broadcast_matmul
from gpytorch_compaware.operators.access import interpolates, joined
from gpytorch_compaware.operators.evaluator import BoundKernel, Evaluator, is_built_in
from gpytorch_compaware.operators.replica import own_parameter, replica
from gpytorch_compaware.operators.tiled_kernel import is_tileable
from gpytorch_compaware.subspace import AnyBelief
from gpytorch_compaware.subspace.cholesky import rounded_up
from gpytorch_compaware.utils.modes import dense, is_transformed, under_functorch

_DENSE_CROSS = 2**22
"""The most entries, for one batch member, of a test-train covariance that is computed in one piece."""

_STRIP_ENTRIES, _STRIP_ROWS = 2**22, 64
"""A larger one is computed in strips of so many entries, but of at least so many rows."""


def posterior(
    mean: Tensor, own: Covariance, effects: Callable[[bool], tuple[Tensor, Tensor]], dtype: torch.dtype | None
) -> tuple[Tensor, LinearOperator]:
    """Return the `... × m` posterior mean and the combined covariance, which stays lazy for many test points.

    Args:
        mean: `... × m`, the prior mean at the test points.
        own: `... × m × m`, their prior covariance.
        effects: Maps whether variances are wanted to what `shift_and_projection` returns.
        dtype: That of the results, if it is lower than that of the work.
    """
    with_variance = settings.skip_posterior_variances.off()
    shift, projection = effects(with_variance)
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


def shift_and_projection(
    belief: AnyBelief, cross: Covariance | FoldedCross, with_variance: bool
) -> tuple[Tensor, Tensor]:
    """Return what the data do to the prior at m test points.

    A large `cross` is held a few rows at a time, in the backward pass too.

    Args:
        belief: The work done on n observations.
        cross: `... × m × n`, the prior covariance of the test points with the observations.
        with_variance: Whether to compute the projection, which only variances and covariances need.

    Returns:
        The `... × m × 1` shift of the mean, and the `... × m × i` projection P, which has no columns if not wanted.
    """
    if isinstance(cross, FoldedCross):
        shift, projection = shift_and_projection(belief, cross.matrix, with_variance)
        return cross.fold.unfold(shift), cross.fold.unfold(projection.expand(*shift.shape[:-1], -1))
    if isinstance(cross, Tensor):
        shift = broadcast_matmul(cross, belief.weights.unsqueeze(-1))
        return shift, belief.project(cross) if with_variance else shift[..., :0]
    if is_transformed():  # a loop would fix the number of rows in a trace
        return shift_and_projection(belief, dense(cross), with_variance)
    m = cross.shape[-2]
    step = max(_STRIP_ROWS, _STRIP_ENTRIES * m // max(cross.shape.numel(), 1))
    if m <= step:
        return shift_and_projection(belief, cross.to_dense(), with_variance)

    def strip(index: Tensor) -> tuple[Tensor, Tensor]:
        rows = cross.rows(index) if isinstance(cross, TiledKernelOperator) else cross[..., index, :].to_dense()
        return shift_and_projection(belief, rows, with_variance)

    run = partial(checkpoint, strip, use_reentrant=False) if torch.is_grad_enabled() else strip
    shift, projection = joined(map(run, torch.arange(m, device=cross.device).split(step)), (1, 1), m)
    return shift, projection


def prediction_blocks(covariance: LinearOperator, num_train: int, lazy: bool = False) -> tuple[Covariance, Covariance]:
    """Return the `... × m × m` test-test and the `... × m × n` test-train block of a prior's covariance.

    Large blocks of a kernel stay unevaluated, so variances take linear time. They hold their own copy of the kernel,
    which later changes to the model and other threads do not reach.

    Args:
        covariance: `... × (n + m) × (n + m)`, that of the data followed by the test points.
        num_train: n.
        lazy: Whether small blocks of a kernel stay unevaluated too.
    """
    if isinstance(covariance, BlockInterleavedLinearOperator) and is_tileable(covariance.base_linear_op):
        tasks, size = covariance.num_blocks, covariance.shape[-1]
        if is_small(size - num_train, num_train):  # independent tasks, from `from_batch_mvn`
            own, cross = prediction_blocks(covariance.base_linear_op, num_train // tasks)
            return _interleaved_blocks(own), _interleaved_blocks(cross)
    if not is_tileable(covariance):
        cross = covariance[..., :num_train, num_train:].evaluate_kernel().mT
        structured = isinstance(covariance, LazyEvaluatedKernelTensor) or interpolates(covariance)
        return covariance[..., num_train:, num_train:].evaluate_kernel(), cross if structured else cross.to_dense()
    x, evaluator = covariance.x1, Evaluator(covariance.kernel, covariance.params)
    tasks = evaluator.outputs(x, x)[0]
    train, test = x[..., : num_train // tasks, :], x[..., num_train // tasks :, :]
    num_test = test.shape[-2] * tasks
    if lazy or not is_small(num_test, num_train):
        evaluator = Evaluator(replica(covariance.kernel, own_parameter), covariance.params)
        own, cross = (
            TiledKernelOperator(test, other, *evaluator.hyperparameters(), evaluator=evaluator)
            for other in (test, train)
        )
        return own, cross
    return dense_blocks(evaluator.bind(x), x, num_train // tasks)


def is_small(num_test: int, num_train: int) -> bool:
    """Return whether the blocks of a prediction are small enough to be computed in one piece.

    Args:
        num_test: m, the number of scalar predictions. It may be at most GPyTorch's `max_eager_kernel_size`.
        num_train: n, the number of scalar observations. m · n may be at most about four million.
    """
    return num_test <= settings.max_eager_kernel_size.value() and num_test * num_train <= _DENSE_CROSS


def dense_blocks(kernel: BoundKernel, x: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """Return the dense test-test and test-train blocks of a kernel: `... × m × m` and `... × m × p` for one task.

    Args:
        kernel: The prior covariance, whose dtype the inputs are converted to.
        x: `... × (p + m) × d`, the training inputs followed by the test inputs.
        points: p.
    """
    x = x.to(kernel.dtype) if x.is_floating_point() else x
    test = x[..., points:, :]
    if kernel.plain is not None:
        both = kernel.matrix(test, x)
        return both[..., points:], both[..., :points]
    own = kernel.matrix(test, test)
    if own.dtype != torch.float64 and own.shape[-1] > 1 and is_built_in(kernel.evaluator.kernel):
        # One distant test point spoils GPyTorch's float32 distances among the others, but not their variances.
        own = own.diagonal_scatter(kernel.diagonal(test).expand(own.shape[:-1]), 0, -2, -1)
    return own, kernel.matrix(test, x[..., :points, :])


def _interleaved_blocks(blocks: Tensor) -> Tensor:
    """Return the `... × m·t × n·t` covariance of t independent tasks with the given `... × t × m × n` ones."""
    return blocks.movedim(-3, -1).diag_embed().transpose(-3, -2).flatten(-4, -3).flatten(-2)
