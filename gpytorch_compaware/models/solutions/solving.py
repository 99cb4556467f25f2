"""The one place that chooses how a plan is solved."""

from gpytorch_compaware.models.observations import Cross, Observations
from gpytorch_compaware.models.solutions import features, global_actions, near_best, neighbours
from gpytorch_compaware.models.solutions.solution import Plan, Solution


def solve(
    plan: Plan,
    data: Observations,
    earlier: Solution | None = None,
    seconds: float | None = None,
    spent: float = 0.0,
    cross: Cross | None = None,
) -> Solution:
    """Return the solution of a plan, going on from earlier work where that gives the same result.

    Args:
        plan: The model's settings.
        data: Its linear system.
        earlier: The last solution of that system.
        seconds: The time budget, or None.
        spent: The seconds of it that went into evaluating the prior.
        cross: For the `InducingPoints` policy.
    """
    # If setting up took all the time, as copying a million points can, a few actions still beat the prior.
    left = None if seconds is None else max(seconds / 4, seconds - spent)
    # Evaluating the features has cost about as much as solving among them, and any other action costs as much.
    in_features = features.solve(plan, data, earlier, left and max(left, 2 * spent)) if left != 0 else None
    chosen = in_features or near_best.solve(plan, data) or neighbours.solve(plan, data, cross)
    return chosen or global_actions.solve(plan, data, earlier, left, cross)
