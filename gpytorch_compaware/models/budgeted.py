"""The part of a computation-aware model that the cached solve reads: its budget, and its covariance with the data."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.budget import DEFAULT_MEMORY, MAX_NEIGHBOURS
from gpytorch_compaware.models.prediction import prediction_blocks
from gpytorch_compaware.models.prior import Prior, Promoted, joined_inputs
from gpytorch_compaware.models.solutions import Plan
from gpytorch_compaware.policies import Policy
from gpytorch_compaware.solver import require_policy
from gpytorch_compaware.utils.checks import require_budget, require_count

_BUDGET = ("max_iterations", "time_budget", "memory_budget", "neighbours")
"""The attributes that are checked when they are set, and saved with a state dict."""

_ENTRIES_A_SECOND = 2e7
"""A cautious guess of how fast GPyTorch evaluates a dense kernel."""


class BudgetedModel(ExactGP):
    """Checks, holds and saves the attributes that `ComputationAwareMixin` documents."""

    max_iterations: int | None = None
    time_budget: float | None = None
    memory_budget: float = DEFAULT_MEMORY
    neighbours: int | None = None
    prediction_strategy: Any
    train_inputs: Any
    train_targets: Any
    likelihood: Any
    _class_policy: Policy | None = None
    _custom_train_prior = _custom_test_prior = False  # whether a subclass overrides GPyTorch's two hooks
    _optimised = False  # whether it is built on BoTorch, whose optimisers need a smooth posterior

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "policy" in vars(cls):  # left there, it would hide the policy of an instance, which is a submodule
            cls._class_policy = vars(cls)["policy"]
            delattr(cls, "policy")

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
        elif name == "neighbours" and value is not None:
            require_count(neighbours=value)
            if value > MAX_NEIGHBOURS:
                raise ValueError(f"neighbours must be at most {MAX_NEIGHBOURS:,}, got {value}.")
        elif name in _BUDGET:
            require_budget(**{name: value})
            if name == "time_budget" and value is not None:
                torch.broadcast_shapes((), ())  # Its first call imports SymPy, which no deadline should pay for.
        super().__setattr__(name, value)

    def cross_covariance(self, points: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Return the prior covariance of some points with the data.

        Args:
            points: One `... × m × d` tensor for each argument of `forward`.
            **kwargs: For `forward`.

        Returns:
            `... × m × n`, with the tasks of each point side by side.
        """
        return self._cross_covariance(points, kwargs, "nothing")

    def _working_cross_covariance(self, points: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Return `cross_covariance` in the precision of the solve."""
        strategy = self.prediction_strategy
        points = [x.to(own.dtype) for x, own in zip(points, self.train_inputs, strict=False)]
        return self._cross_covariance(points, kwargs, strategy.promoted)

    def _cross_covariance(self, points: Sequence[Tensor], options: dict[str, Any], promoted: Promoted) -> Tensor:
        count = self.train_inputs[0].shape[-2]
        most = min(2 * count, self._most_stored_points())
        joint = Prior.at(self, joined_inputs(self.train_inputs, points), options, most, promoted)
        return prediction_blocks(joint.covariance, count * joint.distribution.event_shape[1:].numel())[1].to_dense()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The budget goes in the dict's metadata. A key for it would stop an ExactGP from loading the dict."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        budget = {name: getattr(self, name) for name in _BUDGET}
        if hasattr(destination, "_metadata") and budget != {name: vars(BudgetedModel)[name] for name in _BUDGET}:
            destination._metadata[prefix[:-1]]["budget"] = {name: _builtin(value) for name, value in budget.items()}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: dict[str, Any], *args: Any) -> None:
        budget = local_metadata.get("budget", {})
        for name in budget.keys() & _BUDGET:
            setattr(self, name, budget[name])
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)

    def _plan(self) -> Plan:
        custom = self._custom_train_prior or self._custom_test_prior  # their covariances need not be the kernel's
        if custom and self.neighbours:
            raise ValueError("neighbours cannot be used by a model that overrides how its prior is split into blocks.")
        neighbours = 0 if custom else self.neighbours
        return Plan(self.max_iterations, self.time_budget, self.memory_budget, self.policy, neighbours, self._optimised)

    def _most_stored_points(self) -> float:
        """Return the most points on which a `forward` that computes its covariance at once is called."""
        entries = self.memory_budget / self.train_targets.element_size()
        return (entries if self.time_budget is None else min(entries, self.time_budget * _ENTRIES_A_SECOND)) ** 0.5


def _builtin(number: Any) -> Any:
    """Return a NumPy number as Python's own, which `torch.load` accepts with `weights_only`."""
    return number.item() if hasattr(number, "item") else number
