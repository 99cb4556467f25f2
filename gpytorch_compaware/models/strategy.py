"""The prediction strategy: what an ExactGP keeps between predictions."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.budget import Report
from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.prediction import predict
from gpytorch_compaware.models.snapshot import Snapshot
from gpytorch_compaware.operators import Covariance, stored
from gpytorch_compaware.policies import Policy
from gpytorch_compaware.solver import Solver, relative_residual
from gpytorch_compaware.subspace import AnyBelief, direct


@dataclass(frozen=True)
class Plan:
    """A model's settings for a solve."""

    max_iterations: int | None
    time_budget: float | None
    memory_budget: float
    policy: Policy | None


@dataclass(frozen=True, eq=False)
class Solution:
    """A belief, the plan that led to it, and the solver that can take it further, if there still is one."""

    plan: Plan
    belief: AnyBelief
    report: Report
    solver: Solver | None = None

    def leads_to(self, plan: Plan) -> bool:
        """Return whether going on from here is the same as starting afresh under a plan."""
        if plan.max_iterations is None:
            return plan.policy is self.plan.policy and self.plan.max_iterations is None
        return plan.policy is self.plan.policy and plan.max_iterations >= self.report.actions


class ComputationAwareStrategy:
    """Stands where GPyTorch's `DefaultPredictionStrategy` does, with the same constructor and public names.

    Attributes:
        plan: What the next solve follows. The model keeps it current.
        snapshot: The model as it was at the last solve.
    """

    plan: Plan
    snapshot: Snapshot

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> None:
        self.train_inputs, self.train_prior_dist = list(train_inputs), train_prior_dist
        self.train_labels, self.likelihood = train_labels, likelihood
        self.train_shape = train_prior_dist.event_shape
        self.num_train = self.train_shape.numel()
        self.observations = Observations.of(train_prior_dist, train_labels, likelihood, self.train_inputs)
        self._memoize_cache: dict[str, Solution] = {}
        self._exact: dict[str, AnyBelief] = {}

    @property
    def lik_train_train_covar(self) -> LinearOperator:
        """K̂."""
        return self.observations.covariance()

    @property
    def mean_cache(self) -> Tensor:
        """The belief's weights."""
        return self.solution().belief.weights

    @property
    def covar_cache(self) -> Tensor:
        """The belief's root."""
        return self.solution().belief.root

    def batch_shape_with(self, test_batch: torch.Size) -> torch.Size:
        """Return the batch shape of a prediction. The targets and the noise may have axes that the prior lacks."""
        own = (self.observations.centred.shape[:-1], self.observations.noise.batch_shape)
        return torch.broadcast_shapes(test_batch, *own) if any(own) else test_batch

    def is_solved(self) -> bool:
        """Return whether there is a solution for the current plan and NaN policy."""
        known = self._memoize_cache.get(_nan_policy())
        return known is not None and known.plan == self.plan

    def solution(self) -> Solution:
        """Return the solution for the current plan and NaN policy."""
        return self._memoize_cache[_nan_policy()] if self.is_solved() else self.solve(self.plan.time_budget)

    @torch.no_grad()
    def solve(self, time_budget: float | None, cross: Callable[[Any], Tensor] | None = None) -> Solution:
        """Work on the plan for some time, going on from earlier work where that gives the same result."""
        if _nan_policy() == "fill":
            warnings.warn("Observation NaN policy 'fill' gives each batch member its own solve.", RuntimeWarning, 2)
        plan, known, targets = self.plan, self._memoize_cache.get(_nan_policy()), self.observations.targets()
        if known is not None and known.solver is not None and known.leads_to(plan):
            solver = known.solver
        else:
            covariance, observed = self.lik_train_train_covar, self.observations.observed()
            finite = targets.nan_to_num(0.0, 0.0, 0.0)
            solver = Solver(
                covariance, finite, plan.policy, observed=observed, cross=cross, memory_budget=plan.memory_budget
            )
        report = solver.run(plan.max_iterations, time_budget)
        belief = solver.progress
        if not targets.isfinite().all():  # the policy "ignore" lets NaN spread to the mean
            belief = replace(belief, weights=belief.weights + 0 * targets.sum(-1, keepdim=True))
        return self._keep(Solution(plan, belief, report, solver))

    @torch.no_grad()
    def report(self) -> Report:
        """Return how the solve ended. A fantasy's residual takes a product with K̂, so it waits until now."""
        solution, data = self.solution(), self.observations
        if not math.isnan(solution.report.residual):
            return solution.report
        targets, observed = data.targets(), data.observed()
        residual = targets - (data.covariance() @ solution.belief.weights.unsqueeze(-1)).squeeze(-1)
        residual = residual if observed is None else residual * observed
        return replace(solution.report, residual=relative_residual(residual, targets))

    @torch.no_grad()
    def exact_belief(self) -> AnyBelief:
        """Return the belief that unlimited computation would reach."""
        solution, data = self.solution(), self.observations
        if solution.report.actions >= self.num_train and solution.report.reason == "converged":
            return solution.belief
        if _nan_policy() not in self._exact:
            self._exact[_nan_policy()] = direct.finished(stored(data.covariance()), data.targets(), data.observed())
        return self._exact[_nan_policy()]

    def attached_belief(self, prior: MultivariateNormal) -> Belief:
        """Return the belief with gradients to all that a freshly evaluated prior, the noise and the targets carry."""
        data = Observations.of(prior, self.train_labels, self.likelihood, self.train_inputs)
        return direct.attached(self.covar_cache, data.covariance(), data.targets())

    def believing(self, belief: AnyBelief) -> "ComputationAwareStrategy":
        """Return a passing copy that predicts from another belief."""
        other = copy.copy(self)
        other._memoize_cache = {_nan_policy(): replace(self.solution(), belief=belief)}
        return other

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Covariance, test_train_covar: Covariance
    ) -> tuple[Tensor, LinearOperator]:
        """Return the posterior mean and the combined covariance."""
        return predict(self.solution().belief, test_mean, test_test_covar, test_train_covar)

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "ComputationAwareStrategy":
        """Return the strategy that keeps the work done so far and adds one action for each new observation."""
        solution, likelihood = self.solution(), self.likelihood.get_fantasy_likelihood(**kwargs)
        with torch.no_grad():
            grown = type(self)(full_inputs, full_output, full_targets, likelihood)
            data, grown.plan = grown.observations, self.plan
            belief = direct.grown(solution.belief.root, data.covariance(), data.targets(), data.observed())
        report = replace(solution.report, actions=belief.root.shape[-1], residual=math.nan)  # see `report`
        grown._keep(Solution(self.plan, belief, report))
        return grown

    def adopt(self, plan: Plan) -> None:
        """Let the solutions so far count as following a plan, such as that of a copy of their model."""
        self.plan = plan
        self._memoize_cache = {key: replace(known, plan=plan) for key, known in self._memoize_cache.items()}

    def _keep(self, solution: Solution) -> Solution:
        self._memoize_cache[_nan_policy()] = solution
        return solution

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        return None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the beliefs and drops the solvers, which hold the kernel matrix."""
        solutions = {key: replace(known, solver=None) for key, known in self._memoize_cache.items()}
        return {**self.__dict__, "_memoize_cache": solutions}


def _nan_policy() -> str:
    return settings.observation_nan_policy.value()
