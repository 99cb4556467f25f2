"""Choosing, from the data, how many neighbours to use and whether to add global actions.

A few hundred training points are each predicted from their neighbours, first a few and then four times as many. If the
extra ones change little, those further off would change less, and neighbours alone will do. If they change much, the
function is smooth on the scale of a neighbourhood, and only actions that reach all the data can average the noise out.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch

from gpytorch_compaware.neighbours.conditional import NeighbourBelief
from gpytorch_compaware.neighbours.prediction import condition_all
from gpytorch_compaware.policies import CG, Policy
from gpytorch_compaware.policies.mixed import Cells, shuffled
from gpytorch_compaware.subspace import Actions, SparseActions, Subspace

LEAST_SIZE = 4096
"""Up to this many observations global actions are cheap and nearly exact, so neighbours are used only if asked for."""

MOST_GLOBAL_SIZE = 2**16
"""Past this many observations, passes over the whole kernel matrix are not made unless they are asked for."""

_CHEAP_SIZE = 2**14
"""Up to this many observations a pass takes a fraction of a second, so even a small gain is worth global actions."""

_PROBES = 192
_FEW, _SOME, _MANY = 64, 96, 256
"""Sizes of a neighbourhood, in scalar observations."""

_NEGLIGIBLE, _SMALL, _LARGE = 0.01, 0.1, 0.2
"""Changes from `_FEW` to `_MANY` neighbours, as shares of the squared error."""

_CELLS = 1024
_CG_ENTRIES = 2e10
"""The kernel entries that the CG steps may cost between them."""

_FEWEST_STEPS, _STEP_LIMITS = 4, (10, 32)
_TOLERANCE = 0.4
"""CG stops at a root mean square residual of this many standard deviations of a prediction from neighbours alone."""


def choose(belief: NeighbourBelief) -> tuple[int, Policy | None]:
    """Choose the size of a neighbourhood, and whether to add global actions, by leave-one-out predictions.

    Args:
        belief: One with neighbours and no global actions. Its own `count` is not used.

    Returns:
        The number of neighbouring points, and the policy of the global actions, or None if none are to be taken.
    """
    size = belief.residual.shape[-1]
    few, some, many = (max(count // belief.tasks, count // 8) for count in (_FEW, _SOME, _MANY))
    in_mean, in_variance, deviation = _gains(replace(belief, count=few), replace(belief, count=many))
    gain = max(in_mean, 2 * in_variance)
    if gain < _NEGLIGIBLE:
        return few, None
    if size <= _CHEAP_SIZE or (gain >= _LARGE and size <= MOST_GLOBAL_SIZE):
        return few, _OneRound(_TOLERANCE * deviation)
    return some if in_mean < _SMALL else many, None


def _gains(few: NeighbourBelief, many: NeighbourBelief) -> tuple[float, float, float]:
    """Return what more neighbours do at held-out points, for the batch member and task that gains most.

    Returns:
        The mean square change of the prediction over its mean square error, the mean log ratio of the variances, and
        the typical standard deviation that is left.
    """
    probes = few.neighbourhoods.members[0][:_PROBES]
    x = few.features[..., probes, :].double()
    none = x.new_zeros(len(probes), few.tasks, 0)
    coarse, fine = (condition_all(belief, x, none, leave_out=probes)[1] for belief in (few, many))
    error = few.residual.unflatten(-1, (-1, few.tasks))[..., probes, :] - fine.shift
    if few.observed is not None:
        error = error.where(few.observed.unflatten(-1, (-1, few.tasks))[..., probes, :], torch.nan)
    in_mean = (fine.shift - coarse.shift).square().mean(-2) / error.square().nanmean(-2)
    in_variance = (coarse.variance / fine.variance).log().mean(-2)
    deviation = fine.variance.mean(-2).min().sqrt()
    return float(in_mean.nan_to_num(0.0).max()), float(in_variance.nan_to_num(0.0).max()), float(deviation)


class _OneRound(Policy):
    """The global actions that go best with neighbours: one round of sums over cells, and then CG steps for the mean.

    Neighbours do the work of the default policy's finer rounds, and a single round costs a single pass.

    Args:
        tolerance: The root mean square residual at which the mean is good enough.
    """

    finite = True

    def __init__(self, tolerance: float) -> None:
        super().__init__()
        self.tolerance = tolerance

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield the sums as one block, and then residuals."""
        targets = subspace.targets
        n = targets.shape[-1]
        cells, (low, high) = min(_CELLS, n // 4 + 1), _STEP_LIMITS
        steps = min(max(int(_CG_ENTRIES / n**2), low), high, n - cells)
        subspace.reserve(cells + steps)
        owner = yield from Cells(subspace).add(shuffled(n, targets.device)[:cells])
        yield SparseActions.from_owners(owner, targets.new_ones(n), cells)
        for taken, action in enumerate(islice(CG().actions(subspace), steps), 1):
            yield action
            if taken >= _FEWEST_STEPS and subspace.residual.square().mean(-1).max() <= self.tolerance**2:
                return
