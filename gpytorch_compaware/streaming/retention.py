"""What a stream keeps: which samples, and how many directions of their root."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

from gpytorch_compaware.utils.checks import require_count

Forget = Literal["oldest", "redundant"]


@dataclass(frozen=True)
class Retention:
    """The arguments of `StreamingGP` that say what it keeps, and the sizes that follow from them."""

    window: int
    rank: int
    forget: Forget = "oldest"
    half_life: float | None = None

    def __post_init__(self) -> None:
        require_count(least=1, window=self.window, rank=self.rank)
        vars(self).update(window=int(self.window), rank=int(self.rank))
        if self.forget not in get_args(Forget):
            raise ValueError(f"forget must be 'oldest' or 'redundant', got {self.forget!r}.")
        if self.half_life is None:
            return
        if self.forget != "redundant":
            raise ValueError("half_life needs forget='redundant'. A sliding window follows a drift by its length.")
        if not (isinstance(self.half_life, Real) and 0 < float(self.half_life) < math.inf):
            raise ValueError(f"half_life must be a positive number or None, got {self.half_life!r}.")
        vars(self).update(half_life=float(self.half_life))

    @property
    def wear_rate(self) -> float | None:
        """The half-lives that each new sample adds to the others' wear, or None if the oldest sample leaves."""
        return None if self.forget == "oldest" else 1 / (self.half_life or math.inf)

    @property
    def kept_rank(self) -> int:
        """How many directions outlive a compression."""
        return min(self.rank, self.window) if self.forget == "oldest" else self.window

    @property
    def block(self) -> int:
        """How many samples and directions a compression frees."""
        return max(1, min(self.kept_rank // 4, self.window // 16))

    @property
    def is_exact(self) -> bool:
        """Whether each sample keeps a direction, so that nothing is ever compressed.

        A compression's cost is cubic in the rank, and an exact update's quadratic in the window. The rule follows
        where the compiled loops' times cross, which at rank 64 is at 448 samples.
        """
        rank = self.kept_rank
        return self.window <= max(rank + self.block, min(rank**2 // 9, 3 * rank + 256))
