"""The cheapest actions: single observations, which make the belief the exact GP of a subset of the data.

With i of them only an i × i block of the covariance is needed, so the cost does not depend on n. A solve falls back on
these when its deadline leaves no time for passes over the whole covariance.
"""

import math

import torch
from torch import Tensor

from gpytorch_compaware.operators import Covariance, broadcast_matmul, submatrix
from gpytorch_compaware.subspace.actions import SparseActions
from gpytorch_compaware.subspace.cholesky import bordered, entry_error, floored_cholesky, solve_rows
from gpytorch_compaware.subspace.direct import without_missing
from gpytorch_compaware.subspace.factored import FactoredBelief

SAMPLED_ROWS = 64
"""So many rows estimate the norm of a residual to about a tenth."""


class Subset:
    """A Cholesky factor of the covariance of ever more observations, taken in the order of `spread_order`.

    Args:
        covariance: K̂, `... × n × n`.
        targets: `... × n`, less the prior mean, and zero where missing.
        observed: `... × n`, false where a target is missing. None if none is.

    Attributes:
        size: i, the number of observations so far.
    """

    def __init__(self, covariance: Covariance, targets: Tensor, observed: Tensor | None) -> None:
        self._covariance, self._targets, self._observed = covariance, targets, observed
        batch = torch.broadcast_shapes(covariance.shape[:-2], () if observed is None else observed.shape[:-1])
        self._factor = targets.new_empty(*batch, 0, 0, dtype=torch.float64)
        self.size = 0

    def extend(self, count: int) -> None:
        """Add the next observations, by a block update of the Cholesky factor.

        Args:
            count: How many to add. There must be that many left.

        Raises:
            NotPSDError: If the covariance is not positive definite, even allowing for rounding.
        """
        old, index = self.size, self._order(0, self.size + count)
        if old:
            overlap = solve_rows(self._factor.mT, self._block(index[old:], index[:old]).double(), upper=True)
        else:
            overlap = self._factor.new_empty(*self._factor.shape[:-2], count, 0)
        corner = self._block(index[old:], index[old:])
        magnitude = entry_error(corner.diagonal(dim1=-2, dim2=-1), self._targets.shape[-1])
        corner = floored_cholesky(corner - overlap @ overlap.mT, magnitude, self._targets.dtype)
        self._factor, self.size = bordered(self._factor, overlap, corner), old + count

    def actions(self) -> SparseActions:
        """Return the unit vectors taken so far."""
        return SparseActions.unit_vectors(self._order(0, self.size), self._targets)

    def belief(self) -> FactoredBelief:
        """Return the belief so far. Later actions do not change it."""
        actions, targets = self.actions(), self._targets
        seen = targets[..., None, actions.observation].double()
        coordinates = solve_rows(self._factor.mT, seen, upper=True)
        values = solve_rows(self._factor, coordinates, upper=False).squeeze(-2).to(targets.dtype)
        weights = values.new_zeros(*values.shape[:-1], targets.shape[-1]).index_copy_(-1, actions.observation, values)
        blocks = (actions if self._observed is None else actions.masked(self._observed),)
        return FactoredBelief(blocks, self._factor, weights, coordinates.square().sum((-2, -1)).to(targets.dtype))

    def sampled_residual(self, weights: Tensor) -> Tensor:
        """Estimate the residual y − K̂ · weights from a sample of at most 64 of the observations not yet taken.

        Args:
            weights: `... × n`, those of `belief()`. Their residual is zero at the observations taken.

        Returns:
            `... × s`, scaled so that its norm estimates that of the whole residual. It is empty if all are taken.
        """
        n, index = self._targets.shape[-1], self._order(0, self.size)
        sample = self._order(self.size, min(n, self.size + SAMPLED_ROWS))
        if not len(sample):
            return weights[..., :0]
        fitted = broadcast_matmul(self._block(sample, index), weights[..., index, None]).squeeze(-1)
        return (self._targets[..., sample] - fitted) * math.sqrt((n - self.size) / len(sample))

    def _order(self, start: int, stop: int) -> Tensor:
        return spread_order(self._targets, start, stop)

    def _block(self, rows: Tensor, columns: Tensor) -> Tensor:
        block, observed = submatrix(self._covariance, rows, columns), self._observed
        return block if observed is None else without_missing(block, observed[..., rows], observed[..., columns])


def spread_order(targets: Tensor, start: int, stop: int) -> Tensor:
    """Return part of a permutation of the observations, any prefix of which is spread evenly among them.

    It steps through them by the golden ratio of n, so sorted data are covered well and no permutation is stored.

    Args:
        targets: `... × n`. Only n and the device are used.
        start: The first position in the permutation.
        stop: The position after the last, at most n.

    Returns:
        `stop − start` indices of observations.
    """
    n = targets.shape[-1]
    stride = round(n * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, n) != 1:  # only a stride that is coprime to n visits every observation
        stride += 1
    return torch.arange(start, stop, device=targets.device) * stride % n
