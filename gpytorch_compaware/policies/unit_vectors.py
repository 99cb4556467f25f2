"""Policies whose actions are unit vectors, so that each one conditions on a single observation."""

from collections.abc import Iterator

import torch
from torch import Tensor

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
            chosen = pivot(subspace)
            distinct = chosen.unique()
            yield SparseActions(torch.zeros_like(distinct), distinct, (chosen == distinct).to(subspace.targets), 1)


def pivot(subspace: Subspace) -> Tensor:
    """Return the `... × 1` index of the observation that the actions so far explain least.

    Of those that differ only by rounding it is the first, so that the choice does not depend on the device.

    Args:
        subspace: The state of the solve.
    """
    unexplained = subspace.unexplained()
    largest = unexplained.amax(-1, keepdim=True)
    tied = unexplained >= largest - 1e-5 * largest.abs()
    return tied.to(torch.uint8).argmax(-1, keepdim=True)
