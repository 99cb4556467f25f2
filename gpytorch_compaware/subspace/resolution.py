"""Whether a precision resolves a problem. The answer does not depend on the budget, so more work can only help."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_compaware.subspace.cholesky import entry_error, rounding, shrinkage
from gpytorch_compaware.subspace.subset import spread_order

_NOISE_SHARE = 0.002
"""The share of the noise variance up to which rounding may count as noise.

Actions overlap, which multiplies it: on random problems a variance grew by up to 100 times this share.
"""

_VARIANCE_SHARE = 0.05
"""The share of the exact variance that rounding may add to it, which widens an interval by a fortieth."""

_SAMPLE, _HELD_OUT = 128, 16
"""The observations from which the exact variance is estimated, in under a millisecond, and those it is estimated at."""


def is_resolved(variance: Tensor, noise: Tensor, block: Callable[[Tensor], Tensor]) -> bool:
    """Return whether what a solve allows for rounding is small beside both the noise and the exact variance.

    Args:
        variance: `... × n`, the prior's at the observations, in the dtype that is in question.
        noise: `... × n`, the noise's. The batch shapes broadcast.
        block: Maps s indices to the `... × s × s` prior covariance among those observations.
    """
    n, dtype = variance.shape[-1], variance.dtype
    ratio = float((variance / noise).max()) if n else 0.0
    if not rounding(dtype) * entry_error(ratio, n) <= _NOISE_SHARE:
        return False
    least_share = (1 - shrinkage(dtype) ** 2) / _VARIANCE_SHARE
    if least_share * (1 + n * ratio) <= 1:  # not even n repeats of one point take its variance that low
        return True
    # Once a sample has brought the variance below the noise, further data only average that, and it falls as 1 / n.
    index = spread_order(variance, 0, min(n, _SAMPLE))
    variance, noise = variance[..., index].double(), noise[..., index].double()
    factor, _ = torch.linalg.cholesky_ex(block(index).double() + noise.diag_embed())
    left = factor.diagonal(dim1=-2, dim2=-1).square() - noise
    too_small = (left < noise) & (left * len(index) / n < least_share * variance)
    return not too_small[..., -_HELD_OUT:].any()
