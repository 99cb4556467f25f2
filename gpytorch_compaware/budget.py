"""How much a solve may spend, and what it says about how it ended."""

from dataclasses import dataclass
from typing import Literal

DEFAULT_ITERATIONS = 1536
"""The budget when none is given. Up to this many observations it is enough for the exact GP."""

DEFAULT_MEMORY = 2**30
"""The most bytes that a stored kernel matrix may take."""

MAX_NEIGHBOURS = 4096
"""Each test point factorises a matrix of this size, which takes about a second."""

Reason = Literal["converged", "max_iterations", "time_budget", "policy"]


@dataclass(frozen=True)
class Report:
    """How a solve ended.

    Attributes:
        actions: The number taken so far. With neighbours, the number behind each prediction, theirs included.
        residual: ‖y − K̂Cy‖ / ‖y‖, the worst in the batch. It measures the mean's progress, not the variance's.
            It is estimated from a sample of the observations where computing it would cost more than the solve.
        reason: `"converged"` if the solve is exact to rounding or has met its tolerance, `"max_iterations"` or
            `"time_budget"` if that ran out, and `"policy"` if no budget was set and the given actions are all taken.
        neighbours: The nearby training points that each test point is also conditioned on. The residual ignores them.
    """

    actions: int
    residual: float
    reason: Reason
    neighbours: int = 0


def default_limit(size: int, element_size: int, memory_budget: float, timed: bool = False) -> int:
    """Return the most actions when no `max_iterations` is given.

    Args:
        size: n, the number of observations. Each action keeps a vector of that length, so memory limits their number.
        element_size: The bytes of one number.
        memory_budget: The bytes allowed, if more than `DEFAULT_MEMORY`.
        timed: Whether there is a time budget, which lifts the limit of `DEFAULT_ITERATIONS`.
    """
    fitting = max(memory_budget, DEFAULT_MEMORY) / max(1, size * element_size)
    return int(min(fitting, max(size, 1) if timed else DEFAULT_ITERATIONS))
