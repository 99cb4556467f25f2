"""What the online filter says about one call."""

from dataclasses import dataclass
from enum import Enum

from compaware_control.arrays import Array


class Verdict(Enum):
    """How far an input of the `OnlineSafetyFilter` can be trusted. Where several apply, the last is given.

    Attributes:
        HELD: The state is inside every barrier, the input meets every barrier's and every hard condition for all
            errors within the bound, and the bound covered the last measurement.
        UNCHECKED: No measurement has checked the bound, as at the first call and after a reset or a gap.
        MISSED: The last measurement fell outside the bound, which has been widened.
        UNSURE: The input allows for the errors measured so far, but the GP is too unsure here to allow for its own.
        INFEASIBLE: No allowed input meets the conditions. The input is the one that comes nearest.
        OUTSIDE: The state is outside a barrier, or approaches it faster than its rates allow.
        FAILED: The state, the model or a certificate was not finite. The last input is repeated.
    """

    HELD = "held"
    UNCHECKED = "unchecked"
    MISSED = "missed"
    UNSURE = "unsure"
    INFEASIBLE = "infeasible"
    OUTSIDE = "outside"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class FilterStep:
    """One call of an `OnlineSafetyFilter`. Its arrays have an entry for each value of each certificate.

    Attributes:
        input: `m`, what the call returned.
        verdict: How far that can be trusted.
        intervened: Whether it differs from the reference, for a certificate or for the limits.
        value: Each certificate's function at the state. A barrier is safe at or below zero.
        margin: The room that the input leaves in each condition, negative where that is not met.
        bound: How much of each condition was set aside for the model's error.
        note: What was unusual about the call, in words, or None.
    """

    input: Array
    verdict: Verdict
    intervened: bool
    value: Array
    margin: Array
    bound: Array
    note: str | None

    @property
    def held(self) -> bool:
        """Whether the verdict is `HELD`."""
        return self.verdict is Verdict.HELD
