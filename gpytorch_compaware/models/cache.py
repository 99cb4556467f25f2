"""The cached solve of a `ComputationAwareMixin`: when it is kept, when it is made anew, and from which prior.

| The prediction finds that | The strategy is |
|---|---|
| the model's `Snapshot` and `Fingerprint` both match | kept, and solved further if the budget has grown |
| either differs | made anew from the prior at the data |
| even a new one differs, as the prior is random or moves with the test points | made from this call's own prior |

The caller holds the model's lock.
"""

import warnings
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch import settings
from torch import Tensor

from gpytorch_compaware.models.budgeted import BudgetedModel
from gpytorch_compaware.models.folding import Fold
from gpytorch_compaware.models.precision import needs_float64, promotion, warn_of_rounding
from gpytorch_compaware.models.prediction import is_small
from gpytorch_compaware.models.prior import (
    Prior,
    Promoted,
    joined_inputs,
    prior_at,
    unevaluated_kernels,
    use_kernels_once,
)
from gpytorch_compaware.models.snapshot import Fingerprint, Snapshot
from gpytorch_compaware.models.strategy import ComputationAwareStrategy
from gpytorch_compaware.operators import TiledKernelOperator
from gpytorch_compaware.operators.access import leaves
from gpytorch_compaware.operators.evaluator import has_features, has_moving_grid
from gpytorch_compaware.utils.devices import Deadline
from gpytorch_compaware.utils.modes import is_transformed, ordinary_tensors

Options = dict[str, Any]

_LEAST_FOLDED = 2**13
"""Up to so many rows, copies of the training inputs cost a prediction less than folding does."""


def solved_strategy(model: BudgetedModel, options: Options, seconds: float | None = None) -> ComputationAwareStrategy:
    """Return the model's strategy, checked against its prior at the data, and solved.

    Args:
        model: In eval mode, with data.
        options: Keyword arguments for `forward`.
        seconds: More time for a solve that its deadline stopped. It stands in for the model's own time budget.
    """
    with ordinary_tensors():
        known, strategy = model.prediction_strategy, current_strategy(model, options, seconds)
        if strategy is known and not strategy.fingerprint.matches(train_prior(model, strategy, options)):
            strategy = new_strategy(model, options, seconds=seconds)
    return _solved(model, strategy, options, seconds)


def joint_prior(
    model: BudgetedModel, train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor], options: Options
) -> Prior:
    """Return the prior at the data and some test points, and leave the model with a strategy solved for that prior.

    Args:
        model: In eval mode, with data.
        train_inputs: One `... × p × d` tensor for each argument of `forward`: usually the model's own.
        test_inputs: One `... × m × d` tensor for each.
        options: Keyword arguments for `forward`.

    Raises:
        RuntimeError: If the prior moves with the test points while the model is traced or transformed.
    """
    inputs, points = joined_inputs(train_inputs, test_inputs), train_inputs[0].shape[-2]
    most = min(2 * points, model._most_stored_points())
    own_inputs = all(given is own for given, own in zip(train_inputs, model.train_inputs, strict=False))
    if is_transformed() or model._custom_train_prior or not own_inputs:  # the joint prior cannot be compared
        strategy = solved_strategy(model, options)
        if is_transformed() and _moves(strategy):
            raise RuntimeError(
                "A grid that moves with the test points cannot be traced or transformed: set grid_bounds."
            )
        attach_if_asked(model, strategy, options)
        return Prior.at(model, inputs, options, most, strategy.promoted)
    strategy, from_joint = current_strategy(model, options), False
    if (joint := _matching_prior(model, strategy, inputs, options)) is None:
        if not _moves(strategy):
            strategy = new_strategy(model, options)
        joint = Prior.at(model, inputs, options, most, strategy.promoted)
        # If the prior at the data depends on the test points, or is random, only this call's own will do.
        from_joint = _moves(strategy) or not strategy.fingerprint.matches(joint)
    if from_joint:
        with torch.no_grad():
            leading = _detached(joint.leading(points))
        strategy = _install(model, model.train_inputs, leading, strategy.promoted)
    _solved(model, strategy, options)
    attach_if_asked(model, strategy, options, joint)
    return joint


def folded_prior(model: BudgetedModel, x: Tensor) -> tuple[Fold, Prior] | None:
    """Return batches of test points as one list, and `joint_prior` for that, if it gives the same result sooner.

    Args:
        model: In eval mode, with data and one input.
        x: `... × q × d`. The axes that the model's batch shape lacks are folded.
    """
    points = model.train_inputs[0].shape[-2]
    if x.shape[:-2].numel() * points < _LEAST_FOLDED or not 0 < x.shape[-2] <= settings.max_eager_kernel_size.value():
        return None
    strategy = current_strategy(model, {})
    axes = x.ndim - 2 - len(strategy.batch_shape_with(strategy.train_prior_dist.batch_shape))
    if axes < 1 or strategy.frozen_kernel is None or strategy.plan.wants_neighbours(strategy.num_train):
        return None
    fold = Fold.of(x, axes)
    joint = _matching_prior(model, strategy, joined_inputs(model.train_inputs, [fold.points]), {})
    if joint is None or not joint.is_plain():
        return None
    attach_if_asked(model, _solved(model, strategy, {}), {}, joint)
    return fold, joint


def _matching_prior(
    model: BudgetedModel, strategy: ComputationAwareStrategy, inputs: Sequence[Tensor], options: Options
) -> Prior | None:
    """Return the prior at the data followed by test points, or None if it is not the one that the strategy is for."""
    points, tasks = strategy.train_shape[0], strategy.train_shape[1:].numel()
    # Without gradients, a few points are quickest with the solve's own kernel, which is translated and cast already.
    quick = not torch.is_grad_enabled() and is_small((inputs[0].shape[-2] - points) * tasks, points * tasks)
    frozen, most = strategy.frozen_kernel if quick else None, min(2 * points, model._most_stored_points())
    joint = Prior.at(model, inputs, options, most, "nothing" if frozen else strategy.promoted)
    if not strategy.fingerprint.matches(joint):
        return None
    return replace(joint, frozen=frozen) if frozen else joint


def current_strategy(model: BudgetedModel, options: Options, seconds: float | None = None) -> ComputationAwareStrategy:
    """Return the model's strategy, made anew if its state, or the precision that its plan needs, has changed.

    Args:
        model: In eval mode, with data. Only what it holds is checked here, and not what its `forward` computes.
        options: Keyword arguments for `forward`.
        seconds: As for `new_strategy`.
    """
    strategy, plan = model.prediction_strategy, model._plan()
    known = ComputationAwareStrategy.can_be_checked(strategy)
    if not (known and strategy.snapshot.matches(model) and strategy.has_same_noise(model.likelihood)):
        return new_strategy(model, options, seconds=seconds)
    if plan != strategy.plan:
        exact = plan.is_exact(strategy.num_train, strategy.observations.features is not None)
        too_coarse = strategy.observations.centred.dtype != torch.float64
        if too_coarse if exact else strategy.promoted_for_exactness:
            return new_strategy(model, options, seconds=seconds)
        strategy.plan = plan
    return strategy


@ordinary_tensors()
def new_strategy(model: BudgetedModel, options: Options, seconds: float | None = None) -> ComputationAwareStrategy:
    """Give the model a strategy for its present state, not yet solved, and return that.

    Args:
        model: In eval mode, with data. Any strategy that it had is dropped.
        options: Keyword arguments for `forward`.
        seconds: The time budget to check the set-up against, in s. None is the model's own.

    Warns:
        RuntimeWarning: If evaluating the covariance in one piece has taken more than twice that budget.
    """
    seconds, model.prediction_strategy = model.time_budget if seconds is None else seconds, None
    deadline = Deadline(0.0, model.train_targets.device) if seconds else None  # overdue by the time that this takes
    snapshot, inputs = Snapshot(model), list(model.train_inputs)
    returned = model._get_train_prior_distribution(inputs, **options)
    use_kernels_once(returned)
    kernels = unevaluated_kernels(returned.lazy_covariance_matrix)
    features = len(kernels) == 1 and has_features(kernels[0].kernel)
    custom = model._custom_train_prior or model._custom_test_prior
    exact = model._plan().is_exact(returned.event_shape.numel(), features)
    needed = needs_float64(returned, model.train_targets, model.likelihood, inputs)
    promoted = promotion(model, returned, inputs, options) if (exact or needed) and not custom else "nothing"
    if promoted == "model":
        prior = Prior.at(model, inputs, options, model._most_stored_points(), promoted)
    else:
        prior = Prior.of(returned, promoted == "kernel")
    seen = prior
    if model._custom_train_prior:  # later predictions can compare only what `forward` itself gives
        seen = Prior.of(prior_at(model, inputs, options, model._most_stored_points()))
    strategy = _install(model, inputs, prior, promoted, snapshot, seen)
    strategy.promoted_for_exactness = promoted != "nothing" and not needed
    if needed and promoted == "nothing":
        warn_of_rounding(strategy.observations)
    if seconds and deadline is not None:
        strategy.set_up = -deadline.remaining()
        _warn_if_late(strategy, seconds)
    return strategy


@ordinary_tensors()
def continue_in(
    fantasy: BudgetedModel, parent: ComputationAwareStrategy, inputs: Sequence[Tensor], options: Options
) -> None:
    """Give a fantasy a strategy for its inputs, which keeps its parent's work if their priors agree on the old data.

    Args:
        fantasy: A copy of the parent's model, with further observations after the old ones.
        parent: The strategy of the model that it was copied from.
        inputs: All the fantasy's training inputs, one tensor for each argument of `forward`.
        options: Keyword arguments for `forward`.
    """
    fantasy.prediction_strategy = None
    if fantasy._custom_train_prior:
        prior = Prior.of(fantasy._get_train_prior_distribution(inputs, **options))
    seen = Prior.at(fantasy, inputs, options, fantasy._most_stored_points(), parent.promoted)
    strategy = _install(fantasy, inputs, prior if fantasy._custom_train_prior else seen, parent.promoted, seen=seen)
    strategy.promoted_for_exactness = parent.promoted_for_exactness
    if parent.fingerprint.matches(seen, copied=True):
        strategy.inherit(parent)


def train_prior(model: BudgetedModel, strategy: ComputationAwareStrategy, options: Options) -> Prior:
    """Return the prior that `forward` now gives at a strategy's inputs, in its precision.

    Args:
        model: As it is now, which may differ from when the strategy was made.
        strategy: Gives the training inputs, and what to compute in float64.
        options: Keyword arguments for `forward`.
    """
    return Prior.at(model, strategy.train_inputs, options, model._most_stored_points(), strategy.promoted)


def attach_if_asked(
    model: BudgetedModel, strategy: ComputationAwareStrategy, options: Options, joint: Prior | None = None
) -> None:
    """Give the next prediction gradients through the solve, if `detach_test_caches(False)` asks for them.

    Args:
        model: Its prior at the data is evaluated again, with a graph.
        strategy: The model's, already solved.
        options: Keyword arguments for `forward`.
        joint: The prior at the data and the test points. Its first part is used if the prior at the data alone differs
            from the one that was solved for, as it does with a moving grid.
    """
    strategy.attached = None
    if settings.detach_test_caches.on() or not torch.is_grad_enabled():
        return
    if model._custom_train_prior:
        prior = Prior.of(model._get_train_prior_distribution(strategy.train_inputs, **options))
    else:
        prior = train_prior(model, strategy, options)
        if joint is not None and not strategy.fingerprint.matches(prior):
            prior = joint.leading(strategy.train_shape[0])
    strategy.attached = strategy.solution().differentiable(strategy.observations_under(prior, model.likelihood))


@ordinary_tensors()
def _install(
    model: BudgetedModel,
    inputs: Sequence[Tensor],
    prior: Prior,
    promoted: Promoted,
    snapshot: Snapshot | None = None,
    seen: Prior | None = None,
) -> ComputationAwareStrategy:
    """Give the model a strategy for a prior. Later priors are compared with `seen`, which is by default the same."""
    snapshot, fingerprint = snapshot or Snapshot(model), Fingerprint(model, seen or prior)
    if model._custom_test_prior:  # it gives a prediction the covariance with the data, and no features
        prior = replace(prior, low_rank=None)
    strategy = ComputationAwareStrategy(inputs, prior, model.train_targets, model.likelihood, promoted)
    snapshot.settle(model)
    strategy.plan, strategy.snapshot, strategy.fingerprint = model._plan(), snapshot, fingerprint
    model.prediction_strategy = strategy
    return strategy


def _solved(
    model: BudgetedModel, strategy: ComputationAwareStrategy, options: Options, seconds: float | None = None
) -> ComputationAwareStrategy:
    """Return a strategy after solving it, if it is unsolved or has been given more time."""
    if not strategy.is_solved() or (seconds is not None and strategy.solution().report.reason == "time_budget"):
        cross = partial(_call_weakly, weakref.WeakMethod(model._working_cross_covariance), **options)
        with ordinary_tensors():
            strategy.solve(model.time_budget if seconds is None else seconds, cross)
            strategy.snapshot.settle(model)
    return strategy


def _moves(strategy: ComputationAwareStrategy) -> bool:
    """Return whether the prior has a grid that moves with the test points."""
    kernels = unevaluated_kernels(strategy.train_prior_dist.lazy_covariance_matrix)
    return any(has_moving_grid(part.kernel) for part in kernels)


def _detached(prior: Prior) -> Prior:
    """Return a prior without the graph of the prediction that it was cut from, which a backward pass would free."""
    distribution, covariance = prior.distribution, prior.covariance.detach()
    returned = type(distribution)(distribution.mean.detach(), distribution.lazy_covariance_matrix.detach())
    return Prior(returned, covariance, prior.low_rank and prior.low_rank.of(covariance))


def _warn_if_late(strategy: ComputationAwareStrategy, seconds: float) -> None:
    """A covariance that only `forward` can evaluate, and only as a whole, is beyond the reach of a deadline."""
    tiled = any(isinstance(part, TiledKernelOperator) for part in leaves(strategy.observations.prior))
    if not tiled and strategy.set_up > 2 * seconds:
        warnings.warn(
            f"time_budget={seconds} cannot be kept: this model evaluates its covariance at the data in one piece, "
            "which alone takes more than twice as long.",
            RuntimeWarning,
            stacklevel=2,
        )


def _call_weakly(method: Any, *args: Any, **kwargs: Any) -> Any:
    """The solver must not keep its model alive, or a discarded model would go on holding its kernel matrix."""
    return method()(*args, **kwargs)
