"""What a controller returns."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from compaware_control.arrays import Array
from compaware_control.bounds import BoundKind
from compaware_control.cone import Solution, Status
from compaware_control.prediction import Sigma

# Copying one of these is the quickest way to a tensor without axes.
_STATUSES = {status.value: np.array(status.value, np.int64) for status in Status}
_FLAGS = {flag: np.array(flag) for flag in (False, True)}


@dataclass(frozen=True, eq=False)
class Decision(Solution):
    """A controller's `Solution`, with what its margins rest on.

    The margins are in the order of the certificates, and a barrier with several values has one for each.

    Attributes:
        bound: Which kind of β was used. None if the model was taken as exact.
        sigma: How σ was taken, likewise.
        inside: `...`, true where the state is in the set that the barriers keep invariant. For a high-order barrier
            that is less than {E ≤ 0}: it leaves out states that approach the edge too fast. None without a barrier.
    """

    bound: BoundKind | None
    sigma: Sigma | None
    inside: Tensor | None = None


def from_arrays(
    inputs: Array,
    status: int,
    margin: Array,
    bound: BoundKind | None,
    sigma: Sigma | None,
    inside: bool | None,
    dtype: torch.dtype = torch.float64,
) -> Decision:
    """Return the decision for one state, which may share the memory of the `m` inputs and of the margins."""
    found, margins = torch.from_numpy(inputs), torch.from_numpy(margin)
    if dtype is not torch.float64:
        found, margins = found.to(dtype), margins.to(dtype)
    flag = None if inside is None else torch.from_numpy(_FLAGS[inside].copy())
    code, decision = torch.from_numpy(_STATUSES[status].copy()), object.__new__(Decision)
    # A frozen class's own constructor would take as long as all of the above.
    vars(decision).update(input=found, status=code, margin=margins, bound=bound, sigma=sigma, inside=flag)
    return decision
