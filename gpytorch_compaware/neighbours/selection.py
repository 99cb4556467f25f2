"""Choosing, from the data, how many neighbours to use and whether to add global actions.

Training points are held out and each predicted from its neighbours, first from some and then from many. If the extra
ones do not help, those further off would help less, and neighbours alone will do. If they do, the function is smooth on
the scale of a neighbourhood, and only actions that reach all the data can average the noise out.

Help is judged by the errors on the held-out targets. On real data the prior is never quite right, and far observations
often change a prediction without improving it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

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
"""Up to this many observations a pass takes a fraction of a second, so even a modest gain is worth global actions."""

_PROBES, _ROUNDS = 192, 3
"""The points held out in one round, which takes a third of a second, and the most rounds."""

_FEW, _SOME, _MANY = 64, 96, 256
"""Sizes of a neighbourhood, in scalar observations. A test point costs about 0.15, 0.3 and 1.6 ms with them."""

_NEGLIGIBLE, _WORTHWHILE, _LARGE = 0.01, 0.05, 0.1
"""Falls in the squared error, as shares of it. The root mean square error falls by half as much."""

_MUCH_NARROWER = 0.25
"""A fall in the log of the latent variance that pays even if noise hides it in the errors. UCI sets stay below 0.1."""

_STANDARD_ERRORS = 2.0
"""A measured fall counts once it is this far from zero, which chance gives one time in forty."""

_CELLS = 1024
"""The sums of the global round. Its algebra then takes about as long as its pass at 10,000 observations."""

_CG_ENTRIES = 2e10
"""The kernel entries that the CG steps may cost between them: about a minute."""

_FEWEST_STEPS, _STEP_LIMITS = 4, (10, 32)
"""The CG steps that are always taken, as in a round of `Mixed`, and the range of the most that `_CG_ENTRIES` allows."""

_TOLERANCE = 0.4
"""CG stops at a root mean square residual of this many standard deviations of a prediction from neighbours alone."""


class _HeldOut(NamedTuple):
    """The errors and the latent variances at p held-out points, `... × p × t`. An error is NaN if its target is."""

    error: Tensor
    variance: Tensor


class _Gain(NamedTuple):
    """What more neighbours do, for each batch member and task. The first three are shares of the squared error.

    Attributes:
        expected: The mean square change of the prediction, by which the squared error falls if the prior is right.
        measured: How far it did fall.
        margin: The uncertainty of that.
        narrowing: The mean fall in the log of the variance.
    """

    expected: Tensor
    measured: Tensor
    margin: Tensor
    narrowing: Tensor

    @classmethod
    def between(cls, coarse: _HeldOut, fine: _HeldOut) -> "_Gain":
        scale = fine.error.square().nanmean(-2, keepdim=True)
        falls = (coarse.error.square() - fine.error.square()) / scale
        measured = falls.nanmean(-2)
        spread = (falls - measured.unsqueeze(-2)).square().nanmean(-2) / falls.isfinite().sum(-2)
        expected = ((coarse.error - fine.error).square() / scale).nanmean(-2)
        narrowing = (coarse.variance / fine.variance).log().mean(-2)
        return cls(*(x.nan_to_num(0.0) for x in (expected, measured, _STANDARD_ERRORS * spread.sqrt(), narrowing)))

    def reaches(self, share: float) -> bool:
        """Return whether some output gains this much of its squared error beyond doubt, or is much narrower."""
        is_shown = (self.expected >= share) & (self.measured > self.margin)
        return bool((is_shown | (self.narrowing >= _MUCH_NARROWER)).any())

    def may_reach(self, share: float) -> bool:
        """Return whether more held-out points could still show that."""
        return bool((torch.minimum(self.expected, self.measured + self.margin) >= share).any())


def choose(belief: NeighbourBelief) -> tuple[int, Policy | None]:
    """Choose the size of a neighbourhood, and whether to add global actions, by leave-one-out predictions.

    Args:
        belief: One with neighbours and no global actions. Its own `count` is not used.

    Returns:
        The number of neighbouring points, and the policy of the global actions, or None if none are to be taken.
    """
    size = belief.residual.shape[-1]
    few, some, many = (max(count // belief.tasks, count // 8) for count in (_FEW, _SOME, _MANY))
    first, *later = belief.neighbourhoods.members[0][: _ROUNDS * _PROBES].split(_PROBES)
    fine = _held_out(belief, many, first)
    gain = _Gain.between(_held_out(belief, few, first), fine)
    if not gain.may_reach(_NEGLIGIBLE) and gain.narrowing.max() < _WORTHWHILE:
        return few, None
    coarse = _held_out(belief, some, first)
    while (gain := _Gain.between(coarse, fine)).may_reach(_WORTHWHILE) and not gain.reaches(_WORTHWHILE) and later:
        probes = later.pop()
        coarse, fine = _held_out(belief, some, probes, coarse), _held_out(belief, many, probes, fine)
    if not gain.reaches(_WORTHWHILE):
        return some, None
    if size <= _CHEAP_SIZE or (size <= MOST_GLOBAL_SIZE and gain.reaches(_LARGE)):
        return few, _OneRound(_TOLERANCE * math.sqrt(fine.variance.mean(-2).min()))
    return many, None


def _held_out(belief: NeighbourBelief, count: int, probes: Tensor, earlier: _HeldOut | None = None) -> _HeldOut:
    """Predict training points from so many neighbours each, and append the results to any earlier ones."""
    x = belief.features[..., probes, :].double()
    none = x.new_zeros(len(probes), belief.tasks, 0)
    shift, variance, _ = condition_all(replace(belief, count=count), x, none, leave_out=probes)[1]
    error = belief.residual.unflatten(-1, (-1, belief.tasks))[..., probes, :] - shift
    if belief.observed is not None:
        error = error.where(belief.observed.unflatten(-1, (-1, belief.tasks))[..., probes, :], torch.nan)
    if earlier is None:
        return _HeldOut(error, variance)
    return _HeldOut(torch.cat([earlier.error, error], -2), torch.cat([earlier.variance, variance], -2))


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
