"""Global actions for an SGPR, RFF or SKI kernel, held among its features so that a prediction costs nothing in n."""
# ruff: noqa: D102  (`Solution` documents the methods)

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_compaware.budget import Reason, Report, default_limit
from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.prediction import posterior
from gpytorch_compaware.models.prior import Prior
from gpytorch_compaware.models.solutions.global_actions import GlobalSolution
from gpytorch_compaware.models.solutions.solution import Plan, Solution
from gpytorch_compaware.operators.low_rank import LowRank
from gpytorch_compaware.solver.pacing import algebra_seconds
from gpytorch_compaware.subspace.features import FIRST_BLOCK, FeatureBelief
from gpytorch_compaware.utils.modes import ordinary_tensors


@dataclass(frozen=True, eq=False)
class FeatureSolution(GlobalSolution):
    """It takes the test points' features in place of their covariance with the data."""

    belief: FeatureBelief  # type: ignore[assignment]

    def blocks(self, joint: Prior) -> tuple[Any, Any]:
        assert joint.low_rank is not None
        test = joint.low_rank.part(slice(self.data.size, None))
        return test.operator(), test

    def predict(self, mean: Tensor, own: Any, cross: Any, dtype: torch.dtype | None) -> tuple[Tensor, LinearOperator]:
        return posterior(mean, own, partial(self.belief.effects, cross), dtype)

    def extend(self, plan: Plan, data: Observations) -> None:
        return None

    def _spanning_root(self) -> Tensor:
        with ordinary_tensors():
            return self.belief.root_with_weights(self.data.covariance())


def solve(plan: Plan, data: Observations, earlier: Solution | None, seconds: float | None) -> FeatureSolution | None:
    """Return the solution among the features, or None unless the plan is for the exact GP and this is the quicker way.

    The arguments are those of `solving.solve`.
    """
    features, size = data.features, data.size
    if features is None or not plan.is_exact(size, True) or not isinstance(data.noise, DiagLinearOperator):
        return None
    to_rounding, rank = plan.is_exact(size), features.rank
    most = size if to_rounding else default_limit(size, data.centred.element_size(), plan.memory_budget)
    if (to_rounding or features.inner is None) and rank > min(most, size - 1):
        return None
    if features.values.dtype != torch.float64:
        return None
    in_time = min(most, rank) if seconds is None else _rank_in_time(features, min(most, rank), seconds, earlier)
    if in_time < rank and features.inner is None:
        return None
    noise, observed = data.noise.diagonal(), data.observed()
    precision = 1 / (noise if features.diagonal is None else noise + features.diagonal)
    precision = precision if observed is None else precision * observed
    belief = FeatureBelief.solve(features, precision, data.targets(), in_time, to_rounding)
    reason: Reason = "converged" if belief.converged else "time_budget" if in_time < most else "max_iterations"
    return FeatureSolution(plan, data, belief, Report(belief.mixing.shape[-1], math.nan, reason))


def _rank_in_time(features: LowRank, rank: int, seconds: float, earlier: Solution | None) -> int:
    """Return how many directions among the features there is time for. A continued solve gets more than it had."""
    least = max(FIRST_BLOCK, 0 if earlier is None else earlier.report.actions * 4 // 3)
    affordable = rank
    while affordable > least and algebra_seconds(FeatureBelief.flops(features, affordable)) > seconds:
        affordable = affordable * 3 // 4
    return min(rank, max(least, affordable))
