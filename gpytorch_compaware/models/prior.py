"""Evaluating a model's prior, in the form and the precision in which a solve and a prediction work with it.

Only `forward` defines the prior, so nothing here assumes a `mean_module` or a `covar_module`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpytorch_compaware.models.forward import PIECE, ForwardKernel
from gpytorch_compaware.operators.access import leaves
from gpytorch_compaware.operators.evaluator import (
    BoundKernel,
    gpytorch_turn,
    has_features,
    has_moving_grid,
    may_change_itself,
)
from gpytorch_compaware.operators.low_rank import LowRank
from gpytorch_compaware.operators.replica import in_float64, own_parameter, replica
from gpytorch_compaware.operators.tiled_kernel import is_tileable
from gpytorch_compaware.utils.modes import is_transformed, ordinary_tensors

Promoted = Literal["nothing", "kernel", "model"]
"""What is evaluated in float64 on behalf of a model of lower precision."""


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior at m points.

    Attributes:
        distribution: What `forward` returned.
        covariance: `... × m × m`, its covariance in the working precision. A kernel of features is evaluated, since
            that takes linear time, and so is one whose grid moves. Any other is left as `forward` left it.
        low_rank: The covariance's features, if it comes from a kernel of features.
        frozen: The cached solve's own kernel, in the working precision, if it may stand in for the covariance's.
    """

    distribution: MultivariateNormal
    covariance: LinearOperator
    low_rank: LowRank | None = None
    frozen: BoundKernel | None = None

    @classmethod
    def at(
        cls, model: ExactGP, inputs: Sequence[Tensor], options: dict[str, Any], most: float, promoted: Promoted
    ) -> "Prior":
        """Return a model's prior at some points, in the working precision.

        Args:
            model: Its `forward` is called, or that of a float64 copy.
            inputs: One `... × m × d` tensor for each argument of `forward`.
            options: Keyword arguments for `forward`.
            most: Above this many points, a `forward` that computes its covariance at once is called on pieces.
            promoted: What to compute in float64, as `promotion` found it.
        """
        if promoted != "model":
            returned = prior_at(model, inputs, options, most)
            if promoted == "nothing" or unevaluated_kernels(returned.lazy_covariance_matrix):
                return cls.of(returned, promoted == "kernel")
        options = {name: in_float64(x) if isinstance(x, Tensor) else x for name, x in options.items()}
        precise = prior_at(replica(model, in_float64), [in_float64(x) for x in inputs], options, most)
        return cls.of(type(precise)(precise.mean.to(model.train_targets.dtype), precise.lazy_covariance_matrix))

    @classmethod
    def of(cls, distribution: MultivariateNormal, promote: bool = False) -> "Prior":
        """Return the prior for what `forward` returned. A kernel of features, or with a moving grid, is evaluated.

        Args:
            distribution: The result of `forward`.
            promote: Whether to copy its kernels to float64. Its covariance must then consist of unevaluated kernels.
        """
        covariance = distribution.lazy_covariance_matrix
        if promote:
            covariance = with_copied_kernels(covariance, in_float64)
        if not isinstance(covariance, LazyEvaluatedKernelTensor):
            return cls(distribution, covariance)
        features = has_features(covariance.kernel)
        if not features and not has_moving_grid(covariance.kernel):
            return cls(distribution, covariance)
        # A copy takes the cache and the moved grid that an evaluation leaves behind.
        covariance = covariance if promote else with_copied_kernels(covariance, own_parameter)
        if torch.jit.is_tracing():  # GPyTorch cannot trace the making of a grid's covariance, only the use of its cache
            with ordinary_tensors():
                first_entries(covariance)
        covariance = covariance.evaluate_kernel()
        return cls(distribution, covariance, LowRank.of(covariance) if features else None)

    def leading(self, points: int) -> "Prior":
        """Return the marginal prior at the first points, such as the data among data and test points.

        Args:
            points: How many to keep, each with all its tasks.
        """
        whole, tasks = self.distribution, self.distribution.event_shape[1:]
        span, mean = slice(points * tasks.numel()), whole.mean.narrow(-1 - len(tasks), 0, points)
        low_rank = self.low_rank and self.low_rank.part(span)
        covariance = low_rank.operator() if low_rank else self.covariance[..., span, span]
        return Prior(type(whole)(mean, whole.lazy_covariance_matrix[..., span, span]), covariance, low_rank)

    def is_plain(self) -> bool:
        """Return whether the covariance is one unevaluated kernel, with one row for each point."""
        return is_tileable(self.covariance) and self.covariance.x1.shape[-2] == self.covariance.shape[-1]

    def with_data_at(self, index: Tensor, size: int) -> "Prior":
        """Return a plain prior whose covariance keeps, of its first `size` points, only those at some indices."""
        lazy = self.covariance
        x = torch.cat([lazy.x1.index_select(-2, index), lazy.x1[..., size:, :]], -2)
        return replace(self, covariance=LazyEvaluatedKernelTensor(x, x, lazy.kernel, **lazy.params))

    def working(self) -> MultivariateNormal:
        """Return the distribution with the working covariance, over a kernel that changes to the model do not reach."""
        covariance = self.covariance
        if isinstance(covariance, LazyEvaluatedKernelTensor):
            covariance = with_copied_kernels(covariance, own_parameter)
        return type(self.distribution)(self.distribution.mean, covariance)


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
    if inputs[0].shape[-2] > max(most, 2 * PIECE) and not is_transformed():
        sample = _forward(model, [tensor[..., :2, :] for tensor in inputs], options)
        if not isinstance(sample.lazy_covariance_matrix, LazyEvaluatedKernelTensor):
            return ForwardKernel(model, inputs, options, sample, _forward).prior(inputs)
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


def unevaluated_kernels(covariance: LinearOperator) -> list[LazyEvaluatedKernelTensor]:
    """Return the unevaluated kernels that a covariance is made of, or an empty list if it has any other part.

    Args:
        covariance: A prior's `lazy_covariance_matrix`. A `ForwardKernel` counts as another part, since the covariance
            behind it is one that `forward` evaluates.
    """
    parts = list(leaves(covariance))
    pure = all(isinstance(x, LazyEvaluatedKernelTensor) and not isinstance(x.kernel, ForwardKernel) for x in parts)
    return parts if pure else []


def use_kernels_once(distribution: MultivariateNormal) -> None:
    """Evaluate a prior's kernels at two points if they may change themselves, so that their copies inherit that.

    Args:
        distribution: What `forward` returned. Its own kernels are called, so RFF draws its features before any copy.
    """
    for part in unevaluated_kernels(distribution.lazy_covariance_matrix):
        if may_change_itself(part.kernel) and not has_moving_grid(part.kernel) and part.shape[-1]:
            first_entries(part)


def _forward(model: ExactGP, inputs: Sequence[Tensor], options: dict[str, Any]) -> MultivariateNormal:
    with gpytorch_turn():
        prior = super(ExactGP, model).__call__(*inputs, **options)
    if not isinstance(prior, MultivariateNormal):
        raise RuntimeError(f"ExactGP.forward must return a MultivariateNormal, got {type(prior).__name__}.")
    return interleaved(prior)


def first_entries(part: LazyEvaluatedKernelTensor) -> Tensor:
    """Return an unevaluated kernel's values among its first two points."""
    x = part.x1[..., :2, :]
    return LazyEvaluatedKernelTensor(x, x, part.kernel, part.last_dim_is_batch, **part.params).to_dense()


def with_copied_kernels(covariance: LinearOperator, convert: Callable[[Tensor], Tensor]) -> LinearOperator:
    """Return a covariance of unevaluated kernels with their tensors and inputs converted."""
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return type(covariance)(*(with_copied_kernels(x, convert) for x in covariance._args), **covariance._kwargs)
    x1 = convert(covariance.x1)
    x2 = x1 if covariance.x2 is covariance.x1 else convert(covariance.x2)
    kernel = replica(covariance.kernel, convert)
    return LazyEvaluatedKernelTensor(x1, x2, kernel, covariance.last_dim_is_batch, **covariance.params)
