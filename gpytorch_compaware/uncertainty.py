"""The split of a variance into mathematical and computational uncertainty (Wenger et al., 2022).

With C the solver's approximation of K̂⁻¹, and k the prior covariance of a point x with the data,

    combined = k(x, x) − kᵀC k,     mathematical = k(x, x) − kᵀK̂⁻¹k,     computational = kᵀ(K̂⁻¹ − C) k.

The last two need the exact solve, so the split is a diagnostic. Predictions use the combined variance alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

MAX_SPLIT_SIZE = 10_000
"""The most observations for which the split is offered."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Latent variances of one shape, with `combined = mathematical + computational`.

    Attributes:
        combined: The variance that predictions carry.
        mathematical: The exact GP's variance. Only more data removes it.
        computational: The price of stopping early. More computation removes it.
    """

    combined: Tensor
    mathematical: Tensor
    computational: Tensor

    @classmethod
    def split(cls, combined: Tensor, exact: Tensor) -> "Uncertainty":
        """Return a combined variance split at the exact one.

        Args:
            combined: Variances under a budget, of any shape.
            exact: The exact GP's, which rounding may have put a little above those.
        """
        mathematical = torch.minimum(exact.to(combined), combined)
        return cls(combined, mathematical, combined - mathematical)


def require_splittable(size: int) -> None:
    """Refuse, before any work is done, to split the uncertainty of too many observations.

    Args:
        size: The number of scalar observations.

    Raises:
        ValueError: If that is more than `MAX_SPLIT_SIZE`.
    """
    if size > MAX_SPLIT_SIZE:
        raise ValueError(
            f"Splitting the uncertainty needs the exact solve, which is cubic in the {size:,} observations; "
            f"the limit is {MAX_SPLIT_SIZE:,}. The combined variance has no such limit."
        )
