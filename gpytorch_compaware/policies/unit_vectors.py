"""Policies whose actions are unit vectors, so that each one conditions on a single observation."""

from collections.abc import Iterator

import torch

from gpytorch_compaware.policies.policy import Policy
from gpytorch_compaware.subspace import Actions, SparseActions, Subspace


class UnitVectors(Policy):
    """The observations in their given order: i actions give the exact GP of the first i."""

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield all the unit vectors as one block.

        Args:
            subspace: The state of the solve.
        """
        targets = subspace.targets
        yield SparseActions.unit_vectors(torch.arange(targets.shape[-1], device=targets.device), targets)


class PivotedCholesky(Policy):
    """Takes the observation with the largest remaining variance, at the cost of one row of the covariance each."""

    def actions(self, subspace: Subspace) -> Iterator[Actions]:
        """Yield one unit vector at a time, which may differ between batch members.

        Args:
            subspace: The state of the solve.
        """
        while True:
            chosen = subspace.pivot()
            distinct = chosen.unique()
            yield SparseActions(torch.zeros_like(distinct), distinct, (chosen == distinct).to(subspace.targets), 1)
