"""Actions that all test points share, so that the posterior is as smooth as the prior."""
# ruff: noqa: D102  (`Solution` documents the methods)

import math
from dataclasses import dataclass, replace
from functools import partial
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
from gpytorch_compaware.subspace import AnyBelief, FactoredBelief
from gpytorch_compaware.subspace.direct import differentiable_belief, extend_belief, extend_factored
from gpytorch_compaware.utils.modes import is_eager


@dataclass(frozen=True, eq=False)
class GlobalSolution(Solution):
    """A belief, and the solver that can take it further, if there still is one."""

    belief: AnyBelief
    solver: Solver | None = None
    local: ClassVar[None] = None

    def blocks(self, joint: Prior) -> tuple[Any, Any]:
        size = self.data.size
        if is_eager() and isinstance(self.belief, FactoredBelief) and self.belief.support and joint.is_plain():
            index = self.belief.support[0]
            joint, size = joint.with_data_at(index, size), len(index)
        if joint.frozen is not None:
            x = joint.covariance.x1
            return dense_blocks(joint.frozen, x, size * x.shape[-2] // joint.covariance.shape[-1])
        if joint.low_rank is None:
            return prediction_blocks(joint.covariance, size)
        train, test = joint.low_rank.part(slice(size)), joint.low_rank.part(slice(size, None))
        return test.operator(), train.between(test).mT

    def predict(self, mean: Tensor, own: Any, cross: Any, dtype: torch.dtype | None) -> tuple[Tensor, LinearOperator]:
        belief = self.belief
        if isinstance(belief, FactoredBelief) and is_eager() and cross.shape[-1] < self.data.size and belief.support:
            belief = belief.support[1]
        return posterior(mean, own, partial(shift_and_projection, belief, cross), dtype)

    def extend(self, plan: Plan, data: Observations) -> Solution | None:
        if not isinstance(self.belief, FactoredBelief) or not self.belief.blocks:
            extension = extended_belief(self, plan, data)
            return extension and GlobalSolution(plan, data, *extension)
        belief = extend_factored(self.belief, data.covariance(), data.targets(), data.observed())
        return GlobalSolution(plan, data, belief, _extended_report(self, data))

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
    report = solver.run(plan.max_iterations, seconds)
    warn_if_worse_than_prior(report, plan.policy)
    return GlobalSolution(plan, data, with_any_nan(solver.progress, data.targets()), report, solver)


def with_any_nan(belief: AnyBelief, targets: Tensor) -> AnyBelief:
    """Return the belief with NaN weights if a target is not finite, as GPyTorch's NaN policy "ignore" has it."""
    if targets.isfinite().all():
        return belief
    return replace(belief, weights=belief.weights + 0 * targets.sum(-1, keepdim=True))


def extended_belief(old: Solution, plan: Plan, data: Observations) -> tuple[Belief, Report] | None:
    """Return the global belief and the report for `Solution.extend`.

    Under a deadline, a large root is not worth multiplying out. That gives None.
    """
    root_bytes = 8 * data.size * (old.report.actions - old.report.neighbours)
    if plan.time_budget is not None and root_bytes > 2 * max(plan.memory_budget, DEFAULT_MEMORY):
        return None
    belief = extend_belief(old.belief.root, data.covariance(), data.targets(), data.observed())
    return belief, _extended_report(old, data)


def _extended_report(old: Solution, data: Observations) -> Report:
    return replace(old.report, actions=old.report.actions + data.size - old.data.size, residual=math.nan)
