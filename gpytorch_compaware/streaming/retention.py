"""What a stream keeps: how many samples, and how many directions of their root."""

from dataclasses import dataclass

from gpytorch_compaware.utils.checks import require_count


@dataclass(frozen=True)
class Retention:
    """The arguments of `StreamingGP` that say what it keeps, and the sizes that follow from them."""

    window: int
    rank: int

    def __post_init__(self) -> None:
        require_count(least=1, window=self.window, rank=self.rank)
        vars(self).update(window=int(self.window), rank=int(self.rank))

    @property
    def kept_rank(self) -> int:
        """How many directions outlive a compression."""
        return min(self.rank, self.window)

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
