"""The blocks of a prior's covariance, each in the cheapest form that gives the same numbers."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from gpytorch import kernels, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import BlockInterleavedLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_compaware.operators import Covariance, TiledKernelOperator
from gpytorch_compaware.operators.access import interpolates
from gpytorch_compaware.operators.evaluator import BoundKernel, Evaluator
from gpytorch_compaware.operators.replica import own_parameter, replica

_DENSE_CROSS = 2**22
"""The most entries, for one batch member, of a test-train covariance that is computed in one piece."""

_NO_STRUCTURE = {kind.prediction_strategy for kind in (kernels.Kernel, kernels.ScaleKernel, kernels.LinearKernel)}


def train_covariance(prior: MultivariateNormal) -> LinearOperator:
    """Return a prior's `... × n × n` covariance in the form that a solve takes.

    Args:
        prior: The prior at the training inputs. An unevaluated kernel becomes a tiled operator, and any other
            covariance keeps its own structure.
    """
    covariance = prior.lazy_covariance_matrix
    return TiledKernelOperator.from_lazy(covariance) if is_tileable(covariance) else covariance.evaluate_kernel()


def observation_noise(
    likelihood: Likelihood, prior: MultivariateNormal, *params: Any, **kwargs: Any
) -> MultivariateNormal:
    """Return the distribution of the observations if the function were exactly its prior mean.

    Its covariance is therefore that of the noise alone, whatever the likelihood.

    Args:
        likelihood: A Gaussian likelihood.
        prior: The prior at the observations. Only its mean and its class are used.
        *params: Further arguments for the likelihood, such as the training inputs.
        **kwargs: Its keyword arguments.
    """
    certain = type(prior)(prior.mean, DiagLinearOperator(prior.loc.new_zeros(prior.loc.shape[-1])))
    return likelihood(certain, *params, **kwargs)


def joined_inputs(train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return each training input followed by its test points, `... × (p + m) × d`, all with one batch shape.

    Args:
        train_inputs: One `... × p × d` tensor for each argument of `forward`.
        test_inputs: One `... × m × d` tensor for each. The batch shapes broadcast.

    Raises:
        ValueError: If there are not as many test tensors as training tensors.
        RuntimeError: If a test tensor has another width.
    """
    if len(train_inputs) != len(test_inputs):
        raise ValueError(f"The model has {len(train_inputs)} training input(s), but got {len(test_inputs)}.")
    batches = {tensor.shape[:-2] for tensor in (*train_inputs, *test_inputs)}
    pairs = list(zip(train_inputs, test_inputs, strict=True))
    for train, test in pairs:
        if test.ndim < 2 or train.shape[-1] != test.shape[-1]:
            raise RuntimeError(
                f"Test inputs and inducing points must have shape ... × m × {train.shape[-1]}, got {tuple(test.shape)}."
            )
    if len(batches) > 1:
        batch = torch.broadcast_shapes(*batches)
        pairs = [(train.expand(*batch, -1, -1), test.expand(*batch, -1, -1)) for train, test in pairs]
    return [torch.cat(pair, -2) for pair in pairs]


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


def has_moving_grid(kernel: kernels.Kernel) -> bool:
    """Return whether a kernel fits a new grid to the inputs of each call, so that all blocks must come from one.

    Args:
        kernel: It does if any of its parts is a `GridInterpolationKernel` that was given no `grid_bounds`.
    """
    return any(isinstance(part, kernels.GridInterpolationKernel) and part.grid_is_dynamic for part in _parts(kernel))


def has_features(kernel: kernels.Kernel) -> bool:
    """Return whether a kernel has the low-rank form of inducing points (SGPR), random features (RFF) or a grid (SKI).

    Args:
        kernel: It may be inside a `ScaleKernel`. A sum or a product with such a part does not count.
    """
    if isinstance(kernel, kernels.ScaleKernel):
        return has_features(kernel.base_kernel)
    return isinstance(kernel, kernels.InducingPointKernel | kernels.RFFKernel | kernels.GridInterpolationKernel)


def may_change_itself(kernel: kernels.Kernel) -> bool:
    """Return whether a kernel may set attributes when it is evaluated, as RFF does when it draws its features.

    Args:
        kernel: Any kernel with the user's own code in it is assumed to.
    """
    return not is_built_in(kernel) or any(isinstance(part, kernels.RFFKernel) for part in _parts(kernel))


def is_built_in(kernel: kernels.Kernel) -> bool:
    """Return whether all of a kernel's code is GPyTorch's. A user's may read any state, and need not support `diag`.

    Args:
        kernel: Its class, and that of each kernel it is composed of, must be defined in GPyTorch.
    """
    return all(type(part).__module__.startswith("gpytorch.") for part in _parts(kernel))


def is_tileable(covariance: LinearOperator) -> bool:
    """Return whether a covariance is an unevaluated kernel that may be computed a block at a time.

    Grids, inducing points and random features have faster products of their own, and depend on seeing all points.

    Args:
        covariance: A prior's `lazy_covariance_matrix`. It must be one call of a kernel, between a set of points and
            itself.
    """
    return (
        isinstance(covariance, LazyEvaluatedKernelTensor)
        and not covariance.last_dim_is_batch
        and (covariance.x1 is covariance.x2 or torch.equal(covariance.x1, covariance.x2))
        and not any(map(_structured, _parts(covariance.kernel)))
    )


def _structured(kernel: kernels.Kernel) -> bool:
    return isinstance(kernel, kernels.GridKernel) or type(kernel).prediction_strategy not in _NO_STRUCTURE


def _parts(module: torch.nn.Module | None) -> Iterator[kernels.Kernel]:
    """Yield a kernel and those that it is composed of."""
    if isinstance(module, kernels.Kernel):
        yield module
    if isinstance(module, kernels.Kernel | torch.nn.ModuleList):
        for child in module._modules.values():
            yield from _parts(child)
