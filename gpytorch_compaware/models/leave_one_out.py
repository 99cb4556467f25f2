"""Predicting each observation from the others, at a cost that the model's budget allows.

An exact solve gives the closed form (Rasmussen and Williams, 2006, §5.4.2). A partial one cannot: its actions were
chosen with every target in sight, so removing one's weight would not remove its influence. Each observation is then
predicted from its neighbours, which are actions that have not seen it.
"""

import torch
from torch import Tensor

from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.solutions import Plan, neighbours
from gpytorch_compaware.neighbours.prediction import condition_all
from gpytorch_compaware.operators import stored
from gpytorch_compaware.subspace.direct import exact_belief

_NEIGHBOURS = 64
"""The most that are used unless the model states a number. A point then costs about 0.15 ms."""


def leave_one_out(plan: Plan, data: Observations) -> tuple[Tensor, Tensor]:
    """Return the `... × n` errors of the leave-one-out means, and their variances with the noise. NaN where missing.

    Raises:
        ValueError: If the plan is not for the exact GP, and the model has no neighbours to use.
    """
    if plan.is_exact(data.size) and plan.time_budget is None:
        belief = exact_belief(stored(data.covariance()), data.targets(), data.observed())
        variance = 1 / belief.root.square().sum(-1)
        error = belief.weights * variance
    else:
        error, variance = _from_neighbours(plan, data)
    error = error + 0 * data.centred
    return error, variance + 0 * error


def _from_neighbours(plan: Plan, data: Observations) -> tuple[Tensor, Tensor]:
    if (obstacle := neighbours.obstacle(data)) is not None:
        raise ValueError(
            f"Under a budget leave-one-out uses neighbours, but {obstacle}. Set max_iterations={data.size} for the "
            "exact result."
        )
    tasks = data.size // data.prior.x1.shape[-2]
    limit = _NEIGHBOURS if plan.max_iterations is None else min(_NEIGHBOURS, plan.max_iterations)
    local = neighbours.alone(data, (plan.neighbours or limit // tasks) + 1)  # the point itself is among them
    x = local.features.double()
    points = torch.arange(x.shape[-2], device=x.device)
    _, found = condition_all(local, x, x.new_zeros(len(points), tasks, 0), leave_out=points)
    return local.residual - found.shift.flatten(-2), found.variance.flatten(-2) + local.noise
