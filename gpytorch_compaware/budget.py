"""How much a solve may spend, and what it says about how it ended."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

from gpytorch_compaware.utils.checks import require_count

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
            If a deadline left time only for a subset of the data, it is estimated from a sample of the rest.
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


def require_budget(max_iterations: object = None, neighbours: object = None, **amounts: object) -> None:
    """Check the limits of a solve. Any of them may be None.

    Args:
        max_iterations: A whole number from zero up.
        neighbours: A whole number from zero to `MAX_NEIGHBOURS`.
        **amounts: Times, sizes or tolerances, under the names that an error should give. Each is a number from zero
            up, and may be infinite.

    Raises:
        TypeError: If one is not a number of its kind.
        ValueError: If one is out of its range, or NaN.
    """
    if max_iterations is not None:
        require_count(max_iterations=max_iterations)
    if neighbours is not None:
        require_count(neighbours=neighbours)
        if neighbours > MAX_NEIGHBOURS:  # type: ignore[operator]
            raise ValueError(f"neighbours must be at most {MAX_NEIGHBOURS:,}, got {neighbours}.")
    for name, value in amounts.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real)):
            raise TypeError(f"{name} must be a number, got {value!r}.")
        if value is not None and not float(value) >= 0:
            raise ValueError(f"{name} must be zero or more, got {value}.")
