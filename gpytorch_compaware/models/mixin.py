"""What makes an ExactGP computation-aware.

It overrides the two hooks by which `ExactGP.__call__` evaluates the prior, and gives the model a
`ComputationAwareStrategy` as its `prediction_strategy`. Nothing in GPyTorch is patched.
"""

import copy
import importlib
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware import compiled
from gpytorch_compaware.budget import Report
from gpytorch_compaware.models import cache
from gpytorch_compaware.models.budgeted import BudgetedModel
from gpytorch_compaware.models.folding import FoldedCross
from gpytorch_compaware.models.leave_one_out import leave_one_out
from gpytorch_compaware.models.prior import prior_at, refresh_kernels
from gpytorch_compaware.operators.evaluator import Evaluator
from gpytorch_compaware.subspace.cholesky import rounded_up
from gpytorch_compaware.uncertainty import Uncertainty, require_splittable
from gpytorch_compaware.utils.checks import require_budget
from gpytorch_compaware.utils.modes import (
    branch_free,
    branch_free_gpytorch,
    is_eager,
    ordinary_tensors,
    under_functorch,
)

_TRAIN_HOOK, _TEST_HOOK = "_get_train_prior_distribution", "_get_test_prior_mean_and_covariances"
_OWN_POSTERIOR = ("HigherOrderGP", "KroneckerMultiTaskGP", "LatentKroneckerGP")

_LOCKS: "weakref.WeakKeyDictionary[ExactGP, threading.RLock]" = weakref.WeakKeyDictionary()
"""One for each model, kept here because a lock can be neither copied nor pickled."""


class ComputationAwareMixin(BudgetedModel):
    """Gives any ExactGP subclass a budget. It has no constructor: set its attributes on the class or the instance.

    A change to any of them takes effect at the next prediction, and a larger budget goes on from the work done.
    Several threads may predict from one model; they take turns.

    Each prediction checks the cached solve against what the model holds, exactly, and against what `forward` computes
    at the data, to rounding. A kernel of your own is compared among about 32 training points. If the prior is random
    or depends on the test points, each call solves again; but a trace, a `torch.func` transform or an overridden
    `_get_train_prior_distribution` hides that dependence. Posteriors joined by `from_independent_mvns` are sampled by
    GPyTorch, like the prior, and lose variance above 800 points.

    Attributes:
        max_iterations: The most actions. From the number of scalar observations up, the result is the exact GP.
            With neither this nor a time it is `DEFAULT_ITERATIONS`, or all the actions of a finite policy.
        time_budget: The most seconds for one solve.
        memory_budget: The kernel matrix is stored if it takes at most this many bytes, and computed in tiles if not.
        policy: Chooses the actions. None is `Mixed()`.
        neighbours: How many nearby training points each test point is also conditioned on. 0 is none. None lets large
            data choose, unless `max_iterations`, `time_budget` or `policy` is set. A BoTorch model takes the smooth
            `NearBest()` instead.

    Examples:
        ```python
        class BudgetedGP(botorch.models.SingleTaskGP, ComputationAwareMixin):
            max_iterations = 32
        ```
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        from_botorch = [base.__name__ for base in cls.__mro__ if base.__module__.startswith("botorch.")]
        for name in from_botorch:
            if name in _OWN_POSTERIOR:
                raise TypeError(f"{name} computes its own posterior, which no budget would reach.")
        if from_botorch:
            cls._optimised = True
            importlib.import_module("gpytorch_compaware.models.botorch_paths")
        later = cls.__mro__[cls.__mro__.index(ComputationAwareMixin) + 1 : cls.__mro__.index(ExactGP)]
        for base in later:
            if vars(base).keys() & {_TRAIN_HOOK, _TEST_HOOK}:
                raise TypeError(f"List ComputationAwareMixin after {base.__name__}, or it hides how that predicts.")
        cls._custom_train_prior, cls._custom_test_prior = (
            getattr(cls, hook) is not getattr(ComputationAwareMixin, hook) for hook in (_TRAIN_HOOK, _TEST_HOOK)
        )

    def __call__(self, *args: Tensor, **kwargs: Any) -> Any:
        """Return the prior in training and prior mode, and otherwise the posterior with the combined covariance.

        Args:
            *args: One `... × m × d` tensor for each argument of `forward`.
            **kwargs: For `forward`.

        Returns:
            A distribution of the class that `forward` returns.
        """
        if self.training:
            return super().__call__(*args, **kwargs)
        with self._lock():
            if settings.prior_mode.on() or not self._has_data():
                refresh_kernels(self)
                return super().__call__(*args, **kwargs)
            with nullcontext() if self.time_budget is None else compiled.no_loading():
                if self._custom_test_prior:  # it need not call ours, which is where the strategy is checked
                    cache.attach_if_asked(self, cache.solved_strategy(self, kwargs), kwargs)
                elif self.prediction_strategy is None:  # or ExactGP would make its own
                    cache.new_strategy(self, kwargs)
                with branch_free_gpytorch() if under_functorch() else nullcontext():
                    return super().__call__(*args, **kwargs)

    def solve(self, time_budget: float | None = None, **kwargs: Any) -> Report:
        """Do the solve that the next prediction would do, if it is not done.

        Args:
            time_budget: Seconds to go on for, if the solve was stopped by its deadline.
            **kwargs: For `forward`.

        Returns:
            How the solve ended.

        Raises:
            RuntimeError: If the model is in training mode or has no data.
        """
        require_budget(time_budget=time_budget)
        self._require_eval("solve")
        with self._lock(), compiled.no_loading(time_budget is not None or self.time_budget is not None):
            if not self._has_data():
                raise RuntimeError("There is nothing to solve: the model has no training data.")
            solution = cache.solved_strategy(self, kwargs, time_budget).solution()
            with ordinary_tensors():
                return solution.full_report()

    def uncertainty(self, *args: Tensor, **kwargs: Any) -> Uncertainty:
        """Split the variance of `model(*args, **kwargs)` into its mathematical and computational parts.

        This needs the exact solve, so the first call is cubic in the number of observations.

        Args:
            *args: One `... × m × d` tensor for each argument of `forward`.
            **kwargs: For `forward`.

        Returns:
            Latent variances, each of the shape of `model(*args).variance`.

        Raises:
            RuntimeError: If the model is in training mode.
            ValueError: If there are more than `MAX_SPLIT_SIZE` observations.
        """
        self._require_eval("uncertainty")
        return self._split(lambda model: model(*args, **kwargs).variance, kwargs)

    def posterior_uncertainty(self, x: Tensor, **options: Any) -> Uncertainty:
        """Split the variance of a BoTorch model's `posterior`, which applies the input and outcome transforms.

        Args:
            x: `... × q × d`, raw inputs.
            **options: For `posterior`. Any observation noise counts as mathematical.

        Returns:
            Variances in the units of the outcomes, each `... × q × outputs`.

        Raises:
            TypeError: If the model has no `posterior` method.
            ValueError: If there are more than `MAX_SPLIT_SIZE` observations.
        """
        if not hasattr(self, "posterior"):
            raise TypeError(f"{type(self).__name__} is no BoTorch model: it has no posterior(). Use uncertainty().")
        return self.eval()._split(lambda model: model.posterior(x, **options).variance, {})

    def leave_one_out(self, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """Predict each training target from the others, within the budget.

        The result is exact if the model's solve is. Otherwise each point is predicted from its `neighbours`, by default
        64 or `max_iterations` if that is less, and the variance is at least the exact one. With several tasks, the
        exact form leaves out one observation, and neighbours all those of a point.

        Args:
            **kwargs: For `forward`.

        Returns:
            The means, and the variances with the noise, each of the shape and in the units of `train_targets`.

        Raises:
            RuntimeError: If the model is in training mode or has no data.
            ValueError: If the budget is not the exact GP's, and the kernel or the noise does not suit neighbours.
        """
        self._require_eval("leave_one_out")
        if not self._has_data():
            raise RuntimeError("There is nothing to leave out: the model has no training data.")
        with self._lock(), ordinary_tensors():
            strategy, targets = cache.new_strategy(copy.copy(self), kwargs), self.train_targets
            parts = leave_one_out(strategy.plan, strategy.observations)
            error, variance = (part.unflatten(-1, strategy.train_shape) for part in parts)
            return (targets - error).to(targets.dtype), rounded_up(variance, targets.dtype)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Any:
        """Return a model with more data, which keeps the work done and adds one action for each new observation.

        Args:
            inputs: `... × m × d`, or a list with one such tensor for each argument of `forward`.
            targets: `... × m`, or `... × m × tasks`. They may have one more leading axis than the inputs.
            **kwargs: For `forward`, and `noise` for a likelihood with fixed noise.

        Returns:
            A new model. This one is left as it is.

        Raises:
            RuntimeError: If the model has not predicted yet.
        """
        options = {name: value for name, value in kwargs.items() if name != "noise"}
        inputs = list(inputs) if isinstance(inputs, tuple) else inputs
        with self._lock(), ordinary_tensors(torch.is_grad_enabled()):
            if self.prediction_strategy is not None:
                cache.solved_strategy(self, options)
            state = self.prediction_strategy, self.train_inputs, self.train_targets, self.likelihood
            try:
                fantasy = super().get_fantasy_model(inputs, targets, **kwargs)
            finally:
                self.prediction_strategy, self.train_inputs, self.train_targets, self.likelihood = state
            cache.continue_in(fantasy, self.prediction_strategy, fantasy.prediction_strategy, options)
        return fantasy

    def _get_train_prior_distribution(self, train_inputs: Sequence[Tensor], **kwargs: Any) -> MultivariateNormal:
        return prior_at(self, train_inputs, kwargs, self._most_stored_points())

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor], **kwargs: Any
    ) -> tuple[Any, ...]:
        """Return the test mean, the test-test and test-train blocks, the batch and test shapes, and the class."""
        if not kwargs and (folded := self._folded_prior_blocks(train_inputs, test_inputs)):
            return folded
        joint = cache.joint_prior(self, train_inputs, test_inputs, kwargs)
        strategy, prior = self.prediction_strategy, joint.distribution
        size, (own, cross) = strategy.num_train, (strategy.attached or strategy.solution()).blocks(joint)
        test_shape = torch.Size([prior.event_shape[0] - train_inputs[0].shape[-2], *prior.event_shape[1:]])
        kind: Any = type(prior)
        kind = branch_free(kind) if under_functorch() else kind
        return prior.loc[..., size:], own, cross, strategy.batch_shape_with(prior.batch_shape), test_shape, kind

    def _folded_prior_blocks(
        self, train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor]
    ) -> tuple[Any, ...] | None:
        """Return the same for many batches of test points, from one list of them all, if the model allows that."""
        is_usual = len(train_inputs) == len(test_inputs) == 1 and train_inputs[0] is self.train_inputs[0]
        if not is_usual or self._custom_train_prior or self._custom_test_prior or not is_eager():
            return None
        if (folded := cache.folded_prior(self, test_inputs[0])) is None:
            return None
        (fold, joint), strategy = folded, self.prediction_strategy
        size, prior, lazy = strategy.num_train, joint.distribution, joint.covariance
        _, cross = (strategy.attached or strategy.solution()).blocks(joint)
        batch = strategy.batch_shape_with(prior.batch_shape)
        mean = fold.unfold(prior.loc[..., size:, None].expand(*batch, -1, -1)).squeeze(-1)
        x = fold.unfold(lazy.x1[..., size:, :].expand(*batch, -1, -1))
        kernel = joint.frozen or Evaluator(lazy.kernel, lazy.params).bind(x)
        x = x.to(kernel.dtype) if x.is_floating_point() else x
        own = kernel.matrix(x, x)
        return mean, own, FoldedCross(cross, fold), mean.shape[:-1], mean.shape[-1:], type(prior)

    def _split(self, variance: Callable[[Any], Tensor], options: dict[str, Any]) -> Uncertainty:
        """Split a variance by asking a shallow copy of the model, which has the full budget, for the same one."""
        with self._lock(), settings.skip_posterior_variances(False):
            if settings.prior_mode.on() or not self._has_data():
                return Uncertainty.split(*[variance(self)] * 2)
            require_splittable(cache.current_strategy(self, options).num_train)
            combined, strategy = variance(self), self.prediction_strategy
            report, size = strategy.solution().report, strategy.num_train
            if report.actions >= size and report.reason == "converged":
                return Uncertainty.split(combined, combined)
            exact = copy.copy(self)
            exact.max_iterations, exact.time_budget, exact.prediction_strategy = size, None, strategy.exact
            mathematical, strategy.exact = variance(exact), exact.prediction_strategy
            return Uncertainty.split(combined, mathematical)

    def _lock(self) -> "threading.RLock":
        return _LOCKS.get(self) or _LOCKS.setdefault(self, threading.RLock())

    def _has_data(self) -> bool:
        return self.train_inputs is not None and self.train_targets is not None

    def _require_eval(self, method: str) -> None:
        if self.training:
            raise RuntimeError(f"{method}() is about the posterior: call model.eval() first.")
