"""`NearBest` on large data: it is solved on a working set of the observations, so its cost stops growing with n.

Actions that give the other observations no weight are actions like any others, so the variance is still valid.
"""

import math
from dataclasses import replace

from linear_operator.operators import DiagLinearOperator

from gpytorch_compaware import compiled
from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.solutions import global_actions
from gpytorch_compaware.models.solutions.solution import Plan, Solution
from gpytorch_compaware.operators import TiledKernelOperator
from gpytorch_compaware.policies import NearBest
from gpytorch_compaware.subspace import FactoredBelief, Subspace

WORKING_SET = 4096
"""Their covariance takes 134 MB, and the solve under a second."""


def solve(plan: Plan, data: Observations) -> Solution | None:
    """Return the solution by `NearBest`, or None unless the plan is for that policy's own actions and no others.

    The arguments are those of `solving.solve`.
    """
    if (policy := plan.near_best(data.size)) is None:
        return None
    with compiled.no_loading():  # loading would take longer than this solve
        return _solve(plan, data, policy)


def _solve(plan: Plan, data: Observations, policy: NearBest) -> Solution:
    own, prior, targets = replace(plan, policy=policy), data.prior, data.targets()
    is_plain = isinstance(prior, TiledKernelOperator) and prior.x1.shape[-2] == data.size
    if data.size <= WORKING_SET or not is_plain or not isinstance(data.noise, DiagLinearOperator):
        return replace(global_actions.solve(own, data, None, None, None).finished(), plan=plan)
    index = policy.working_set(Subspace(data.covariance(), targets.nan_to_num(0.0), data.observed()), WORKING_SET)
    x, noise = prior.x1[..., index, :], DiagLinearOperator(data.noise.diagonal()[..., index])
    kernel = TiledKernelOperator(x, x, *prior.hyperparameters, evaluator=prior.evaluator)
    part = global_actions.solve(own, Observations(kernel, noise, data.centred[..., index]), None, None, None)
    assert isinstance(part.belief, FactoredBelief)
    belief = global_actions.with_any_nan(part.belief.among(index, data.size), targets)
    return global_actions.GlobalSolution(plan, data, belief, replace(part.report, residual=math.nan))
