"""Actions that all test points share, so that the posterior is as smooth as the prior."""
# ruff: noqa: D102  (`Solution` documents the methods)

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.budget import DEFAULT_MEMORY, Report
from gpytorch_compaware.models.observations import Cross, Observations
from gpytorch_compaware.models.prediction import dense_blocks, posterior, prediction_blocks, shift_and_projection
from gpytorch_compaware.models.prior import Prior
from gpytorch_compaware.models.solutions.solution import Plan, Solution
from gpytorch_compaware.solver import Solver, warn_if_worse_than_prior
from gpytorch_compaware.subspace import AnyBelief
from gpytorch_compaware.subspace.direct import differentiable_belief, extend_belief


@dataclass(frozen=True, eq=False)
class GlobalSolution(Solution):
    """A belief, and the solver that can take it further, if there still is one."""

    belief: AnyBelief
    solver: Solver | None = None
    local: ClassVar[None] = None

    def blocks(self, joint: Prior) -> tuple[Any, Any]:
        size = self.data.size
        if joint.frozen is not None:
            return dense_blocks(joint.frozen, joint.covariance.x1, self.data.prior.x1.shape[-2])
        if joint.low_rank is None:
            return prediction_blocks(joint.covariance, size)
        train, test = joint.low_rank.part(slice(size)), joint.low_rank.part(slice(size, None))
        return test.operator(), train.between(test).mT

    def predict(self, mean: Tensor, own: Any, cross: Any, dtype: torch.dtype | None) -> tuple[Tensor, LinearOperator]:
        return posterior(mean, own, lambda wanted: shift_and_projection(self.belief, cross, wanted), dtype)

    def extend(self, plan: Plan, data: Observations) -> Solution | None:
        extension = extended_belief(self, plan, data)
        return extension and GlobalSolution(plan, data, *extension)

    def differentiable(self, data: Observations) -> Solution:
        belief = differentiable_belief(self._spanning_root(), data.covariance(), data.targets())
        return GlobalSolution(self.plan, data, belief, self.report)

    def finished(self) -> Solution:
        return replace(self, solver=None)

    def leads_to(self, plan: Plan) -> bool:
        """Return whether going on from here gives the same result as starting afresh under new settings."""
        if plan.policy is not self.plan.policy or (plan.time_budget is None and self.plan.time_budget is not None):
            return False  # a deadline may have chosen cheaper actions
        if plan.max_iterations is None:
            return self.plan.max_iterations is None
        return plan.max_iterations >= self.report.actions

    def _spanning_root(self) -> Tensor:
        """Return a root whose columns span the weights, as the gradient of the mean needs."""
        return self.belief.root


def solve(
    plan: Plan, data: Observations, earlier: Solution | None, seconds: float | None, cross: Cross | None
) -> GlobalSolution:
    """Return the solution by the plan's policy, which suits any data. The arguments are those of `solving.solve`."""
    solver = earlier.solver if isinstance(earlier, GlobalSolution) and earlier.leads_to(plan) else None
    solver = solver or data.solver(plan.policy, cross, plan.memory_budget)
    report, belief, targets = solver.run(plan.max_iterations, seconds), solver.progress, data.targets()
    warn_if_worse_than_prior(report, plan.policy)
    if not targets.isfinite().all():  # the policy "ignore" lets NaN spread to the mean
        belief = replace(belief, weights=belief.weights + 0 * targets.sum(-1, keepdim=True))
    return GlobalSolution(plan, data, belief, report, solver)


def extended_belief(old: Solution, plan: Plan, data: Observations) -> tuple[Belief, Report] | None:
    """Return the global belief and the report for `Solution.extend`.

    A deadline may have left a large subset of the data, whose root is not worth multiplying out. That gives None.
    """
    root_bytes = 8 * data.size * (old.report.actions - old.report.neighbours)
    if plan.time_budget is not None and root_bytes > 2 * max(plan.memory_budget, DEFAULT_MEMORY):
        return None
    belief = extend_belief(old.belief.root, data.covariance(), data.targets(), data.observed())
    return belief, replace(old.report, actions=old.report.actions + data.size - old.data.size, residual=math.nan)
