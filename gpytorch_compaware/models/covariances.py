"""The blocks of a prior's covariance, each in the cheapest form that gives the same numbers."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import kernels, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_compaware.operators import Covariance, TiledKernelOperator
from gpytorch_compaware.operators.evaluator import Evaluator

_DENSE_CROSS = 2**22
"""The most entries, for one batch member, of a test-train covariance that is computed in one piece."""

_NO_STRUCTURE = {kind.prediction_strategy for kind in (kernels.Kernel, kernels.ScaleKernel, kernels.LinearKernel)}


def train_covariance(prior: MultivariateNormal) -> LinearOperator:
    """Return the prior's covariance: tiled if it is a kernel yet to be evaluated, and else in its own structure."""
    covariance = prior.lazy_covariance_matrix
    return TiledKernelOperator.from_lazy(covariance) if _tileable(covariance) else covariance.evaluate_kernel()


def observation_noise(
    likelihood: Likelihood, prior: MultivariateNormal, *params: Any, **kwargs: Any
) -> MultivariateNormal:
    """Return the distribution of the observations if the function were exactly its prior mean."""
    certain = type(prior)(prior.mean, DiagLinearOperator(prior.loc.new_zeros(prior.loc.shape[-1])))
    return likelihood(certain, *params, **kwargs)


def joined_inputs(train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return each training input followed by its test points, all with one batch shape."""
    if len(train_inputs) != len(test_inputs):
        raise ValueError(f"The model has {len(train_inputs)} training input(s), but got {len(test_inputs)}.")
    batches = {tensor.shape[:-2] for tensor in (*train_inputs, *test_inputs)}
    pairs = list(zip(train_inputs, test_inputs, strict=True))
    for train, test in pairs:
        if test.ndim < 2 or train.shape[-1] != test.shape[-1]:
            raise RuntimeError(f"Test inputs must have shape ... × m × {train.shape[-1]}, got {tuple(test.shape)}.")
    if len(batches) > 1:
        batch = torch.broadcast_shapes(*batches)
        pairs = [(train.expand(*batch, -1, -1), test.expand(*batch, -1, -1)) for train, test in pairs]
    return [torch.cat(pair, -2) for pair in pairs]


def prediction_blocks(joint: MultivariateNormal, num_train: int) -> tuple[Covariance, Covariance]:
    """Return the test-test and test-train blocks of a prior whose first `num_train` entries are the data.

    A large test-test block stays unevaluated, with its own copy of the hyperparameters, so variances take linear time.
    """
    covariance = joint.lazy_covariance_matrix
    if not _tileable(covariance):
        cross = covariance[..., :num_train, num_train:].evaluate_kernel().mT
        return covariance[..., num_train:, num_train:].evaluate_kernel(), cross
    x, evaluator = covariance.x1, Evaluator(covariance.kernel, covariance.params)
    tasks = evaluator.outputs(x, x)[0]
    train, test = x[..., : num_train // tasks, :], x[..., num_train // tasks :, :]
    num_test = test.shape[-2] * tasks
    if num_test > settings.max_eager_kernel_size.value() or num_test * num_train > _DENSE_CROSS:
        values = [value.clone() for value in evaluator.hyperparameters()]
        own, cross = (TiledKernelOperator(test, other, *values, evaluator=evaluator) for other in (test, train))
        return own, cross
    kernel = evaluator.bind(x)
    if kernel.plain is None:
        return kernel.matrix(test, test), kernel.matrix(test, train)
    both = kernel.matrix(test, x)
    return both[..., num_train:], both[..., :num_train]


def _tileable(covariance: LinearOperator) -> bool:
    """Grids, inducing points and random features have faster products of their own, and depend on seeing all points."""
    return (
        isinstance(covariance, LazyEvaluatedKernelTensor)
        and not covariance.last_dim_is_batch
        and (covariance.x1 is covariance.x2 or torch.equal(covariance.x1, covariance.x2))
        and not _structured(covariance.kernel)
    )


def _structured(module: torch.nn.Module) -> bool:
    if not isinstance(module, kernels.Kernel | torch.nn.ModuleList):
        return False
    if isinstance(module, kernels.Kernel) and (
        isinstance(module, kernels.GridKernel) or type(module).prediction_strategy not in _NO_STRUCTURE
    ):
        return True
    return any(map(_structured, module.children()))
