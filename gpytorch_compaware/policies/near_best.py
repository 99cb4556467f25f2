"""A policy for Bayesian optimisation, which needs a good mean everywhere but a tight variance only near the optimum."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from gpytorch_compaware.policies.mixed import Cells, shuffled
from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.subspace import Actions, SparseActions, Subspace

_CELLS = 512
_ROUNDS = ((256, 2), (256, 12))
"""The single observations of each round, and the CG steps after them.

On Hartmann's function at 6,000 points these bring the mean at the optimum within 0.1 standard deviations of the exact
one, and the variance within 1.3 times. Twice the steps changed no suggestion.
"""

_OPTIMISM = 2.0
"""The standard deviations by which an observation's latent value might be better than its mean."""

_LEADERS = 128
"""The best observations whose surroundings `working_set` takes. Each costs one row of the covariance."""


class NearBest(Policy):
    """Sums over cells for the whole shape, single observations where the optimum may lie, and CG steps for the mean.

    The single observations are those with the best confidence bound, and not the best targets: choosing by the targets
    would choose their noise too. The actions are global, so the posterior is as smooth as the prior.

    Args:
        maximise: Whether high targets are the good ones.
    """

    finite = True

    def __init__(self, maximise: bool = True) -> None:
        super().__init__()
        self.maximise = maximise

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield the sums, and then rounds of single observations and CG steps: about a thousand actions in all.

        Args:
            subspace: The state of the solve.
        """
        targets = subspace.targets
        n = targets.shape[-1]
        cells = min(_CELLS, n // 4 + 1)
        subspace.reserve(min(n, cells + sum(map(sum, _ROUNDS))))
        owner = yield from Cells(subspace).add(shuffled(n, targets.device)[:cells])
        yield SparseActions.from_owners(owner, targets.new_ones(n), cells)
        taken = torch.zeros(n, dtype=torch.bool, device=targets.device)
        for count, steps in _ROUNDS:
            mean = targets - subspace.residual - subspace.noise * subspace.belief().weights
            deviation = (subspace.unexplained() - subspace.noise).clamp_min(0).sqrt()
            ranking = _ranking(self._merit(mean, subspace) + _OPTIMISM * deviation)
            chosen = ranking[~taken[ranking]][: min(count, n // 8 + 1)]
            taken[chosen] = True
            yield SparseActions.unit_vectors(chosen, targets)
            yield from islice(subspace.residual_steps(), min(steps, n // 8))

    def working_set(self, subspace: Subspace, size: int) -> Tensor:
        """Return the observations to solve on when there are too many, in time linear in their number.

        Args:
            subspace: That of all n observations, with no actions yet.
            size: How many to return, at most n.

        Returns:
            Ascending indices. Half are those most correlated with the best targets, and half are drawn at random.
        """
        targets, cells = subspace.targets, Cells(subspace)
        for _ in cells.add(_ranking(self._merit(targets, subspace))[: min(_LEADERS, size // 4 + 1)]):
            pass
        priority = torch.empty_like(cells.closeness, dtype=torch.long)
        priority[shuffled(len(priority), targets.device)] = torch.arange(len(priority), device=targets.device)
        priority[cells.closeness.topk(size // 2).indices] = -1
        return priority.topk(size, largest=False).indices.sort().values

    def _merit(self, values: Tensor, subspace: Subspace) -> Tensor:
        merit = values if self.maximise else -values
        return merit if subspace.observed is None else merit.where(subspace.observed, -torch.inf)


def _ranking(merit: Tensor) -> Tensor:
    """Return the n observations in the order of the best place that any batch member gives them."""
    places = merit.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return places.reshape(-1, places.shape[-1]).amin(0).argsort(stable=True)
