"""What a model asks of a solve, and what it gets back."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpytorch_compaware.budget import DEFAULT_ITERATIONS, Report
from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.prior import Prior
from gpytorch_compaware.neighbours import selection
from gpytorch_compaware.operators import rows
from gpytorch_compaware.operators.access import has_cheap_entries
from gpytorch_compaware.policies import NearBest, Policy
from gpytorch_compaware.solver import relative_residual
from gpytorch_compaware.subspace import AnyBelief
from gpytorch_compaware.subspace.features import FeatureBelief
from gpytorch_compaware.subspace.subset import SAMPLED_ROWS, spread_order


@dataclass(frozen=True)
class Plan:
    """A model's settings for a solve. They are the attributes of `ComputationAwareMixin` of the same names.

    `optimised` says that gradients will optimise the posterior, so that the default must be smooth.
    """

    max_iterations: int | None
    time_budget: float | None
    memory_budget: float
    policy: Policy | None
    neighbours: int | None = None
    optimised: bool = False

    def is_stated(self) -> bool:
        """Return whether the user has said which global actions to take, how many, or for how long."""
        return self.max_iterations is not None or self.time_budget is not None or self.policy is not None

    def is_exact(self, size: int, features: bool = False) -> bool:
        """Return whether the plan aims at the exact GP. A time budget may still stop it short.

        Args:
            size: n, the number of scalar observations.
            features: Whether the kernel has a low-rank form, for which the default plan is exact at any size.
        """
        if self.max_iterations is not None:
            return self.max_iterations >= size
        if self.policy is None:
            return features or size <= DEFAULT_ITERATIONS
        return size <= DEFAULT_ITERATIONS and not self.policy.finite

    def wants_neighbours(self, size: int) -> bool:
        """Return whether test points are to have actions on their neighbours, if the model allows that.

        Args:
            size: n, the number of scalar observations. Unless the plan states a number of neighbours, n must be large,
                and the plan must state no budget or policy.
        """
        if self.neighbours == 0 or size == 0 or self.is_exact(size):
            return False
        return self.neighbours is not None or (self._is_left_to_large_data(size) and not self.optimised)

    def near_best(self, size: int) -> NearBest | None:
        """Return the `NearBest` policy whose actions, and no others, are to be taken on so many observations."""
        if self.max_iterations is not None or self.time_budget is not None or self.neighbours:
            return None
        if self.optimised and self.neighbours is None and self._is_left_to_large_data(size):
            return NearBest()
        return self.policy if isinstance(self.policy, NearBest) else None

    def _is_left_to_large_data(self, size: int) -> bool:
        return not self.is_stated() and size > selection.LEAST_SIZE


@dataclass(frozen=True, eq=False)
class Solution:
    """The work done on a model's n observations. It is abstract, but no `ABC`, since older pickles hold instances.

    Attributes:
        plan: What was asked for.
        data: The linear system.
        belief: The work of the global actions.
        report: How the solve ended. Its residual is NaN if that would take a product with K̂ of its own.
    """

    plan: Plan
    data: Observations
    belief: AnyBelief | FeatureBelief
    report: Report

    @abstractmethod
    def blocks(self, joint: Prior) -> tuple[Any, Any]:
        """Return the test-test and the test-train block of a prior, in the form that `predict` reads fastest.

        Args:
            joint: The prior at the data followed by m test points.
        """

    @abstractmethod
    def predict(self, mean: Tensor, own: Any, cross: Any, dtype: torch.dtype | None) -> tuple[Tensor, LinearOperator]:
        """Return the `... × m` posterior mean and the `... × m × m` combined covariance.

        Args:
            mean: `... × m`, the prior mean at the test points.
            own: Their prior covariance, from `blocks`.
            cross: Their prior covariance with the observations, from `blocks`.
            dtype: That of the results, if it is lower than that of the work.
        """

    @abstractmethod
    def extend(self, plan: Plan, data: Observations) -> "Solution | None":
        """Return the same work plus one action for each new observation, or None if solving again is quicker.

        Args:
            plan: That of the model with the new data.
            data: The n observations, under the same prior, followed by the new ones.
        """

    @abstractmethod
    def differentiable(self, data: Observations) -> "Solution":
        """Return a solution with the same actions, held constant, and gradients to all that some data carry.

        Args:
            data: The same system, evaluated again with its autograd graph.
        """

    def finished(self) -> "Solution":
        """Return this solution without what it keeps in order to go on, such as the kernel matrix."""
        return self

    def full_report(self) -> Report:
        """Return the report with its residual, which on large data may be estimated from a sample of the rows."""
        if not math.isnan(self.report.residual):
            return self.report
        targets, observed, covariance = self.data.targets(), self.data.observed(), self.data.covariance()
        if self.data.size > selection.LEAST_SIZE and has_cheap_entries(covariance):
            sample = spread_order(targets, 0, min(self.data.size, SAMPLED_ROWS))
            targets, covariance = targets[..., sample], rows(covariance, sample)
            observed = None if observed is None else observed[..., sample]
        residual = targets - (covariance @ self.belief.weights.unsqueeze(-1)).squeeze(-1)
        residual = residual if observed is None else residual * observed
        return replace(self.report, residual=relative_residual(residual, targets))
