"""The default policy, and the cells of neighbouring observations that it sums over.

Actions that ignore the targets give intervals that cover, since the posterior is then a plain conditional Gaussian.
The residual r = y − K̂Cy, which is CG's action, does not: it holds the noise of all n observations. The solve minimises
the error of the weights in the norm of K̂, in which each of the n directions of noise counts as much as each of the m
directions of signal that are still unresolved. To fit the noise it then accepts an error in the mean of up to about
√(n / m) standard deviations.

So where the data are dense and the actions few, the steps start from K r and go on in the Krylov space of K, the
covariance without the noise. K has no part in the directions of pure noise, and so the solve cannot reach them. This
is the range restriction of MR-II (Hanke, 1995). Elsewhere the steps are those of CG, which converges faster.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import chain, count, islice

import torch
from torch import Tensor

from gpytorch_compaware.operators import rows, submatrix
from gpytorch_compaware.operators.access import has_cheap_entries
from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.subspace import Actions, SparseActions, Subspace
from gpytorch_compaware.subspace.cholesky import entry_error, floored_cholesky

_ROUNDS = ((4, 4), (16, 4), (64, 4), (256, 4), (1024, 4), (1536, 6))
"""The number of actions at the end of each round, and how many of the round's are Krylov steps."""

_CHEAP_ROUNDS = ((4, 4), (8, 2), (16, 4), (32, 8), (64, 16), (128, 16), (256, 16), (1024, 4), (1536, 6))
_CHEAP_SIZE = 4096
"""Up to this many observations a pass takes milliseconds, so half of a small budget goes to Krylov steps."""

_PLAIN_RATIO, _LATE_PLAIN_RATIO, _LATE_ROUND = 6, 16, 1024
"""A round takes plain CG steps if it ends with at most this many observations for each action.

By then either many directions of signal are unresolved, or so few that CG converges. A late round is allowed more.
"""

_PROBES, _NEIGHBOURS, _DENSE_VARIANCE = 32, 32, 1.5
"""Data are dense if its neighbours predict an observation to within this multiple of the variance of its noise."""

_WEAK_SIGNAL = 1.0
"""Below this ratio of signal to noise in every direction, CG cannot overshoot, and it converges in a few steps."""

_ENTRIES, _TIMED_ENTRIES = 2**19, 2**16
"""The entries of the covariance that `Cells` reads at once, and the same between two looks at the clock."""


class Mixed(Policy):
    """Rounds of sums over ever smaller cells of neighbouring observations, each followed by a few Krylov steps.

    The sums bring the variance down, and a whole round of them costs about one pass over the covariance. They also
    remove the directions that make CG slow, so a few steps are enough for the mean. On dense, noisy data the steps of
    the early rounds are smoothed by the kernel, which keeps the mean from following the noise.
    """

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield the rounds, until every observation is the centre of a cell.

        Args:
            subspace: The state of the solve.
        """
        targets = subspace.targets
        n = targets.shape[-1]
        cells, centres = Cells(subspace), shuffled(n, targets.device)
        rounds = _CHEAP_ROUNDS if n <= _CHEAP_SIZE else _ROUNDS
        largest, last_steps = rounds[-1]
        dense = n > _PLAIN_RATIO * rounds[0][0] and not subspace.has_tolerance and cells.are_dense(centres[:_PROBES])
        if subspace.timed:
            yield subspace.pause()
        for end, steps in chain(rounds, ((largest * 2**doubling, last_steps) for doubling in count(1))):
            wanted = max(0, end - steps - subspace.size)
            new, centres = centres[:wanted], centres[wanted:]
            if len(new):
                owner = yield from cells.add(new)
                yield SparseActions.from_owners(owner, targets.new_ones(n), len(new))
            if not len(centres):
                return
            early = n > end * (_PLAIN_RATIO if end < _LATE_ROUND else _LATE_PLAIN_RATIO)
            yield from islice(_smoothed_steps(subspace) if dense and early else subspace.residual_steps(), steps)


def _smoothed_steps(subspace: Subspace) -> Iterator[Actions]:
    """Yield K r and then K times each action in turn, or the steps of CG once so little signal is left."""
    yield replace(next(subspace.residual_steps()), smoothed=True)
    # K r leans towards the strongest signal that is still unresolved.
    action, signal, noise = subspace.last_products()
    if (torch.linalg.vecdot(action, signal) <= _WEAK_SIGNAL * torch.linalg.vecdot(action, noise)).all():
        yield from subspace.residual_steps()
    else:
        yield from subspace.steps(lambda: subspace.last_products()[1])


class Cells:
    """A partition of the observations, each in the cell of the centre that it is most correlated with.

    It reads only the covariance, so it works for any kernel, input type or number of tasks.

    Args:
        subspace: Gives the covariance. One partition serves the whole batch.

    Attributes:
        closeness: `n`, the scaled covariance of each observation with its centre. A centre's own is infinite.
    """

    def __init__(self, subspace: Subspace) -> None:
        self._subspace = subspace
        variance = subspace.covariance.diagonal(dim1=-2, dim2=-1)
        self._inverse_std = variance.clamp_min(torch.finfo(variance.dtype).tiny).rsqrt()
        self.closeness = variance.new_full(variance.shape[-1:], -torch.inf)

    def add(self, centres: Tensor) -> Generator[Actions, None, Tensor]:
        """Add centres, at the cost of one row of the covariance each. A policy calls this with `yield from`.

        Args:
            centres: `c`, indices of observations.

        Yields:
            Pauses, if the solve has a deadline.

        Returns:
            `n`, the new cell of each observation, or −1 if an earlier centre is closer.
        """
        n = len(self.closeness)
        owner = centres.new_full((n,), -1)
        step = max(16, (_TIMED_ENTRIES if self._subspace.timed else _ENTRIES) // self._inverse_std.numel())
        for start in range(0, len(centres), step):
            closeness, nearest = self._closeness_to(centres[start : start + step]).max(0)
            owner = torch.where(closeness > self.closeness, nearest + start, owner)
            self.closeness = torch.maximum(closeness, self.closeness)
            if self._subspace.timed:
                yield self._subspace.pause()
        self.closeness[centres] = torch.inf
        owner[centres] = torch.arange(len(centres), device=centres.device)
        return owner

    def are_dense(self, probes: Tensor) -> bool:
        """Return whether a quarter or more of some observations are little more than noise, given their neighbours.

        Without the noise, or without cheap entries of the covariance, this gives the cautious answer, which is yes.

        Args:
            probes: `p`, indices of observations. Each costs one row of the covariance.
        """
        covariance, noise = self._subspace.covariance, self._subspace.noise[..., probes]
        if not noise.any() or not has_cheap_entries(covariance):
            return True
        closeness = self._closeness_to(probes).scatter(-1, probes[:, None], torch.inf)
        groups = closeness.topk(min(_NEIGHBOURS, closeness.shape[-1])).indices.flip(-1)
        gram = torch.stack([submatrix(covariance, group, group) for group in groups], -3)
        # Each probe is the last of its group, so the last pivot is its variance given the others.
        factor = floored_cholesky(gram, entry_error(gram.diagonal(dim1=-2, dim2=-1), _NEIGHBOURS), gram.dtype)
        is_noise = factor[..., -1, -1].square() < _DENSE_VARIANCE * noise
        return bool((4 * is_noise.sum(-1) >= len(probes)).any())

    def _closeness_to(self, centres: Tensor) -> Tensor:
        """Return the `c × n` scaled covariances of some observations with all, averaged over the batch."""
        scaled = rows(self._subspace.covariance, centres) * self._inverse_std[..., centres, None]
        if scaled.ndim == 2:  # scaling an observation's column would not change which centre is closest to it
            return scaled
        return (scaled * self._inverse_std.unsqueeze(-2)).flatten(0, -3).mean(0)


def shuffled(n: int, device: torch.device) -> Tensor:
    """Return a random permutation that is the same at every call, without touching torch's global generator.

    Args:
        n: How many indices to permute.
        device: Where the result goes. It is drawn on the CPU, so the order is the same on every device.
    """
    return torch.randperm(n, generator=torch.Generator("cpu").manual_seed(0), device="cpu").to(device)
