"""What makes an ExactGP computation-aware."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.budget import DEFAULT_MEMORY, Report, require_budget
from gpytorch_compaware.models.covariances import has_moving_grid, joined_inputs, leading_points, prediction_blocks
from gpytorch_compaware.models.forward import prior_at
from gpytorch_compaware.models.snapshot import Snapshot
from gpytorch_compaware.models.strategy import ComputationAwareStrategy, Plan
from gpytorch_compaware.policies import Policy
from gpytorch_compaware.solver import require_policy
from gpytorch_compaware.subspace import AnyBelief
from gpytorch_compaware.uncertainty import Uncertainty, require_splittable

_HOOKS = ("_get_train_prior_distribution", "_get_test_prior_mean_and_covariances")
_OWN_POSTERIOR = ("HigherOrderGP", "KroneckerMultiTaskGP", "LatentKroneckerGP")


class ComputationAwareMixin(ExactGP):
    """Gives any ExactGP subclass a budget. It has no constructor: set its attributes on the class or the instance.

    A change to any of them takes effect at the next prediction, and a larger budget goes on from the work done.

    Attributes:
        max_iterations: The most actions. From the number of scalar observations up, the result is the exact GP.
            With neither this nor a time it is `DEFAULT_ITERATIONS`, or all the actions of a finite policy.
        time_budget: The most seconds for one solve.
        memory_budget: The kernel matrix is stored if it takes at most this many bytes, and computed in tiles if not.
        policy: Chooses the actions. None is `Mixed()`.

    Example:
        >>> class BudgetedGP(SingleTaskGP, ComputationAwareMixin):
        ...     max_iterations = 32
    """

    max_iterations: int | None = None
    time_budget: float | None = None
    memory_budget: float = DEFAULT_MEMORY
    prediction_strategy: Any
    train_inputs: Any
    train_targets: Any
    likelihood: Any
    _class_policy: Policy | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "policy" in vars(cls):  # left there, it would hide the policy of an instance, which is a submodule
            cls._class_policy = vars(cls)["policy"]
            delattr(cls, "policy")
        for base in cls.__mro__:
            if base.__module__.startswith("botorch.") and base.__name__ in _OWN_POSTERIOR:
                raise TypeError(f"{base.__name__} computes its own posterior, which no budget would reach.")
        later = cls.__mro__[cls.__mro__.index(ComputationAwareMixin) + 1 : cls.__mro__.index(ExactGP)]
        for base in later:
            if vars(base).keys() & set(_HOOKS):
                raise TypeError(f"List ComputationAwareMixin after {base.__name__}, or it hides how that predicts.")

    @property
    def policy(self) -> Policy | None:
        """The rule that chooses the actions."""
        return self._modules.get("policy", self._class_policy)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "policy":
            require_policy(value)
            if value is None:
                self._modules.pop(name, None)
                return
        elif name == "memory_budget" and value is None:
            value = DEFAULT_MEMORY
        elif name in ("max_iterations", "time_budget", "memory_budget"):
            require_budget(**{name: value})
        super().__setattr__(name, value)

    def __call__(self, *args: Tensor, **kwargs: Any) -> Any:
        """Return the prior in training and prior mode, and otherwise the posterior with the combined covariance."""
        if self.training or settings.prior_mode.on() or not self._has_data():
            return super().__call__(*args, **kwargs)
        strategy = self._solved_strategy(kwargs)
        if settings.detach_test_caches.off() and torch.is_grad_enabled():
            prior = self._get_train_prior_distribution(strategy.train_inputs, **kwargs)
            return self._predict_from(strategy.attached_belief(prior), args, kwargs)
        return super().__call__(*args, **kwargs)

    def solve(self, time_budget: float | None = None, **kwargs: Any) -> Report:
        """Do the solve that the next prediction would do, if it is not done, and return how it ended.

        Args:
            time_budget: Seconds to go on for, if the solve was stopped by its deadline.
            **kwargs: For `forward`.
        """
        require_budget(time_budget=time_budget)
        self._require_eval("solve")
        if not self._has_data():
            raise RuntimeError("There is nothing to solve: the model has no training data.")
        return self._solved_strategy(kwargs, time_budget).report()

    def uncertainty(self, *args: Tensor, **kwargs: Any) -> Uncertainty:
        """Split the variance of `model(*args, **kwargs)` into its mathematical and computational parts.

        This needs the exact solve. The first call is cubic in the number of observations, and more than
        `MAX_SPLIT_SIZE` of them are refused.
        """
        self._require_eval("uncertainty")
        if settings.prior_mode.on() or not self._has_data():
            variance = self(*args, **kwargs).variance
            return Uncertainty.split(variance, variance)
        require_splittable(self._current_strategy(kwargs).num_train)
        with settings.skip_posterior_variances(False):
            combined = self(*args, **kwargs).variance
            exact = self._predict_from(self.prediction_strategy.exact_belief(), args, kwargs).variance
        return Uncertainty.split(combined, exact)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Any:
        """Return a model with more data, which keeps the work done and adds one action for each new observation."""
        if self.prediction_strategy is not None:
            self._solved_strategy({name: value for name, value in kwargs.items() if name != "noise"})
        inputs = list(inputs) if isinstance(inputs, tuple) else inputs
        state = self.prediction_strategy, self.train_inputs, self.train_targets, self.likelihood
        try:
            fantasy = super().get_fantasy_model(inputs, targets, **kwargs)
        finally:
            self.prediction_strategy, self.train_inputs, self.train_targets, self.likelihood = state
        fantasy.prediction_strategy.likelihood = fantasy.likelihood
        fantasy.prediction_strategy.adopt(fantasy._plan())
        fantasy.prediction_strategy.snapshot = Snapshot(fantasy)
        return fantasy

    def cross_covariance(self, points: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Return the `... × m × n` prior covariance with the data of m points, given as one tensor for each input."""
        joint = self._joint_prior(self.train_inputs, points, kwargs)
        return prediction_blocks(joint, self.train_inputs[0].shape[-2] * joint.event_shape[1:].numel())[1].to_dense()

    def _get_train_prior_distribution(self, train_inputs: Sequence[Tensor], **kwargs: Any) -> MultivariateNormal:
        return prior_at(self, train_inputs, kwargs, self._most_stored_points())

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor], **kwargs: Any
    ) -> tuple[Any, ...]:
        if not isinstance(self.prediction_strategy, ComputationAwareStrategy):  # `ExactGP.__call__` was used by name
            self._solved_strategy(kwargs)
        joint, points = self._joint_prior(train_inputs, test_inputs, kwargs), train_inputs[0].shape[-2]
        if has_moving_grid(joint):
            joint = type(joint)(joint.mean, joint.lazy_covariance_matrix.evaluate_kernel())
            if self._is_stale():
                self._solve_on_moved_grid(leading_points(joint, points))
        strategy = self.prediction_strategy
        own, cross = prediction_blocks(joint, strategy.num_train)
        test_shape = torch.Size([joint.event_shape[0] - points, *joint.event_shape[1:]])
        batch_shape = strategy.batch_shape_with(joint.batch_shape)
        return joint.loc[..., strategy.num_train :], own, cross, batch_shape, test_shape, type(joint)

    def _joint_prior(
        self, train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor], kwargs: dict[str, Any]
    ) -> MultivariateNormal:
        most = min(2 * train_inputs[0].shape[-2], self._most_stored_points())
        return prior_at(self, joined_inputs(train_inputs, test_inputs), kwargs, most)

    def _solve_on_moved_grid(self, prior: MultivariateNormal) -> None:
        """Solve for this prediction only. The old snapshot stays, so the next one starts again."""
        old = self.prediction_strategy
        with torch.no_grad():
            new = ComputationAwareStrategy(self.train_inputs, prior, self.train_targets, self.likelihood)
        new.plan, new.snapshot = old.plan, old.snapshot
        self.prediction_strategy = new

    def _current_strategy(self, kwargs: dict[str, Any]) -> ComputationAwareStrategy:
        """Return the strategy, made anew if the data or the hyperparameters are no longer those it was solved for."""
        strategy = self.prediction_strategy
        if not isinstance(strategy, ComputationAwareStrategy) or self._is_stale():
            self.prediction_strategy = None
            with torch.no_grad():
                prior = self._get_train_prior_distribution(list(self.train_inputs), **kwargs)
                strategy = ComputationAwareStrategy(self.train_inputs, prior, self.train_targets, self.likelihood)
            strategy.snapshot = Snapshot(self)
            self.prediction_strategy = strategy
        strategy.plan = self._plan()
        return strategy

    def _is_stale(self) -> bool:
        return not torch.jit.is_tracing() and not self.prediction_strategy.snapshot.matches(self)

    def _solved_strategy(self, kwargs: dict[str, Any], seconds: float | None = None) -> ComputationAwareStrategy:
        strategy = self._current_strategy(kwargs)
        if not strategy.is_solved() or (seconds is not None and strategy.solution().report.reason == "time_budget"):
            cross = partial(_call_weakly, weakref.WeakMethod(self.cross_covariance), **kwargs)
            strategy.solve(self.time_budget if seconds is None else seconds, cross)
            strategy.snapshot = Snapshot(self)  # some kernels and policies fill their buffers at first use
        return strategy

    def _predict_from(self, belief: AnyBelief, args: Sequence[Tensor], kwargs: dict[str, Any]) -> Any:
        strategy = self.prediction_strategy
        self.prediction_strategy = strategy.believing(belief)
        try:
            return super().__call__(*args, **kwargs)
        finally:
            self.prediction_strategy = strategy

    def _plan(self) -> Plan:
        return Plan(self.max_iterations, self.time_budget, self.memory_budget, self.policy)

    def _most_stored_points(self) -> float:
        return (self.memory_budget / self.train_targets.element_size()) ** 0.5

    def _has_data(self) -> bool:
        return self.train_inputs is not None and self.train_targets is not None

    def _require_eval(self, method: str) -> None:
        if self.training:
            raise RuntimeError(f"{method}() is about the posterior: call model.eval() first.")


def _call_weakly(method: Any, *args: Any, **kwargs: Any) -> Any:
    """The solver must not keep its model alive, or a discarded model would go on holding its kernel matrix."""
    return method()(*args, **kwargs)
