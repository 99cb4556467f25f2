"""Blocks of actions. An action is a weighted sum of the n observations, and a block S is an n × b matrix of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from gpytorch_compaware.operators import Covariance, broadcast_matmul, rows
from gpytorch_compaware.operators.access import is_compact
from gpytorch_compaware.utils.modes import numpy_may_serve

_ROWS, _ENTRIES = 32, 2**20
"""Sparse actions work on pieces of at least so many rows, and otherwise on a share of so many entries."""

_LONG_VECTOR = 1024
"""SciPy applies sparse actions to one vector of more entries than this several times faster than torch does."""


@dataclass(frozen=True, eq=False)
class DenseActions:
    """Any actions, as a matrix. Each costs a product with the covariance.

    Attributes:
        matrix: `... × n × b`, one action in each column.
        smoothed: Whether `Subspace.extend` should first multiply the matrix by the covariance without the noise. That
            costs a second product, which a deadline can then allow for.
    """

    matrix: Tensor
    smoothed: bool = False

    def __len__(self) -> int:
        return self.matrix.shape[-1]

    def split(self, count: int) -> tuple["DenseActions", "DenseActions"]:
        """Return the first `count` actions and the rest.

        Args:
            count: From 0 to b.
        """
        return replace(self, matrix=self.matrix[..., :count]), replace(self, matrix=self.matrix[..., count:])

    def to_dense(self, n: int) -> Tensor:
        """Return S, `... × n × b`.

        Args:
            n: The number of observations.
        """
        return self.matrix

    def masked(self, observed: Tensor) -> "DenseActions":
        """Return the actions with no weight on missing observations.

        Args:
            observed: `... × n`, false where a target is missing.
        """
        return DenseActions(self.matrix * observed.unsqueeze(-1))

    def among(self, index: Tensor, n: int) -> "DenseActions":
        """Return the same actions among more observations.

        Args:
            index: Where each present observation is among them.
            n: Their number.
        """
        matrix = self.matrix.new_zeros(*self.matrix.shape[:-2], n, len(self))
        return DenseActions(matrix.index_copy_(-2, index, self.matrix))

    def only(self, index: Tensor) -> "DenseActions":
        """Return the same actions among fewer observations.

        Args:
            index: The ascending indices of those, which include all that are `weighed`.
        """
        return DenseActions(self.matrix[..., index, :])

    def weighed(self) -> Tensor:
        """Return the indices of the observations that have any weight."""
        return (self.matrix != 0).movedim(-2, 0).flatten(1).any(1).nonzero().squeeze(-1)

    def double(self) -> "DenseActions":
        """Return the actions in float64, each in one stretch of memory."""
        return DenseActions(self.matrix.mT.double().contiguous().mT)

    def image(self, covariance: Covariance) -> Tensor:
        """Return SᵀK̂, `... × b × n`.

        Args:
            covariance: K̂, `... × n × n`.
        """
        if isinstance(covariance, Tensor):
            return self.matrix.mT @ covariance.mT  # sums along rows of K̂, which round less than sums down columns
        return (covariance @ self.matrix).mT

    def write_image(self, covariance: Covariance, out: Tensor) -> None:
        """Write SᵀK̂ into a tensor, without gradients.

        Args:
            covariance: K̂, `... × n × n`.
            out: `... × b × n`.
        """
        out.copy_(self.image(covariance))

    def apply(self, vectors: Tensor) -> Tensor:
        """Return each action's value on each of r vectors, `... × r × b` in float64.

        Args:
            vectors: `... × r × n`.
        """
        return broadcast_matmul(vectors.double(), self.matrix.double())

    def add_to(self, total: Tensor, coefficients: Tensor) -> None:
        """Add S times some coefficients to a total, in place.

        Args:
            total: `... × n × r`.
            coefficients: `... × b × r`.
        """
        total += self.matrix.to(total.dtype) @ coefficients

    def squared_norms(self, weights: Tensor) -> Tensor:
        """Return the `... × b` weighted squared lengths of the actions.

        Args:
            weights: `... × n`, one for each observation.
        """
        return (weights.unsqueeze(-2) @ self.matrix.square()).squeeze(-2)


@dataclass(frozen=True, eq=False)
class SparseActions:
    """Actions given by their nonzero entries, each of which costs one row of the covariance.

    A block that touches every observation once therefore costs one pass over the covariance, however many actions it
    holds. The methods are those of `DenseActions`.

    Attributes:
        action: `entries`, the action that each entry belongs to, in ascending order.
        observation: `entries`, the observation that it weighs.
        values: `... × entries`, the weight.
        count: b, the number of actions.
    """

    action: Tensor
    observation: Tensor
    values: Tensor
    count: int

    @classmethod
    def from_owners(cls, owner: Tensor, values: Tensor, count: int) -> "SparseActions":
        """Return actions that share out the observations among them.

        Args:
            owner: `n`, the action that each observation belongs to, or −1 for none.
            values: `... × n`, each observation's weight in its action.
            count: b, the number of actions.
        """
        action, observation = owner.sort(stable=True)
        used = action >= 0
        return cls(action[used], observation[used], values[..., observation[used]], count)

    @classmethod
    def unit_vectors(cls, observation: Tensor, like: Tensor) -> "SparseActions":
        """Return one action for each of b observations.

        Args:
            observation: `b`, their indices.
            like: A tensor with the dtype that the actions should have.
        """
        count = len(observation)
        return cls(torch.arange(count, device=observation.device), observation, like.new_ones(count), count)

    def __len__(self) -> int:
        return self.count

    def split(self, count: int) -> tuple["SparseActions", "SparseActions"]:
        """Return the first `count` actions and the rest.

        Args:
            count: From 0 to b.
        """
        cut = int((self.action < count).sum())
        return self._part(slice(cut), 0, count), self._part(slice(cut, None), count, self.count - count)

    def to_dense(self, n: int) -> Tensor:
        """Return S, `... × n × b`.

        Args:
            n: The number of observations.
        """
        flat = self.values.new_zeros(*self.values.shape[:-1], n * self.count)
        return flat.index_add(-1, self.observation * self.count + self.action, self.values).unflatten(-1, (n, -1))

    def masked(self, observed: Tensor) -> "SparseActions":
        """Return the actions with no weight on missing observations.

        Args:
            observed: `... × n`, false where a target is missing.
        """
        return replace(self, values=self.values * observed[..., self.observation])

    def among(self, index: Tensor, n: int) -> "SparseActions":
        """Return the same actions among more observations.

        Args:
            index: Where each present observation is among them.
            n: Their number.
        """
        return replace(self, observation=index[self.observation])

    def only(self, index: Tensor) -> "SparseActions":
        """Return the same actions among fewer observations.

        Args:
            index: The ascending indices of those, which include all that are `weighed`.
        """
        return replace(self, observation=torch.searchsorted(index, self.observation))

    def weighed(self) -> Tensor:
        """Return the indices of the observations that have an entry."""
        return self.observation

    def double(self) -> "SparseActions":
        """Return the actions in float64."""
        return replace(self, values=self.values.double())

    def image(self, covariance: Covariance) -> Tensor:
        """Return SᵀK̂, `... × b × n`, from all the rows that it needs at once.

        Args:
            covariance: K̂, `... × n × n`.
        """
        membership = self.action == torch.arange(self.count, device=self.action.device).unsqueeze(-1)
        return (membership * self.values.unsqueeze(-2)) @ rows(covariance, self.observation)

    def write_image(self, covariance: Covariance, out: Tensor) -> None:
        """Write SᵀK̂ into a tensor, without gradients.

        Args:
            covariance: K̂, `... × n × n`.
            out: `... × b × n`.
        """
        if is_compact(covariance):  # one product for each action is cheaper than one for each entry
            out.copy_(DenseActions(self.to_dense(covariance.shape[-1])).image(covariance))
            return
        out.zero_()
        for span, piece in self._pieces(covariance):
            out[..., span, :] += piece.image(covariance)

    def _pieces(self, covariance: Covariance) -> Iterator[tuple[slice, "SparseActions"]]:
        """Yield runs of entries whose rows of the covariance fit the cache, each with the actions that it adds to."""
        actions = self.action.tolist()
        step = max(_ROWS, _ENTRIES // (8 * covariance.shape[:-1].numel()))
        for start, stop in pairwise([*range(0, len(actions), step), len(actions)]):
            first, end = actions[start], actions[stop - 1] + 1
            yield slice(first, end), self._part(slice(start, stop), first, end - first)

    def apply(self, vectors: Tensor) -> Tensor:
        """Return each action's value on each of r vectors, `... × r × b` in float64.

        Args:
            vectors: `... × r × n`.
        """
        n = vectors.shape[-1]
        if vectors.numel() == n > _LONG_VECTOR and self.values.ndim == 1 and numpy_may_serve(vectors, self.values):
            sums = self._csr @ vectors.double().numpy(force=True).ravel()[: self._csr.shape[1]]
            return torch.from_numpy(sums).view(*vectors.shape[:-1], self.count)
        step = max(1, _ENTRIES // (16 * vectors.shape[-1]))
        if vectors.shape[-2] > step:
            return torch.cat([self.apply(part) for part in vectors.split(step, -2)], -2)
        terms = vectors.gather(-1, self.observation.expand(*vectors.shape[:-1], -1))
        return self._sum_by_action(terms * self.values.double().unsqueeze(-2))

    def add_to(self, total: Tensor, coefficients: Tensor) -> None:
        """Add S times some coefficients to a total, in place.

        Args:
            total: `... × n × r`.
            coefficients: `... × b × r`.
        """
        step = max(1, _ENTRIES // (4 * coefficients.shape[-1]))
        coefficients = coefficients.contiguous()
        for action, observation, values in zip(
            self.action.split(step), self.observation.split(step), self.values.split(step, -1), strict=True
        ):
            total.index_add_(-2, observation, coefficients.index_select(-2, action) * values.unsqueeze(-1))

    def squared_norms(self, weights: Tensor) -> Tensor:
        """Return the `... × b` weighted squared lengths of the actions.

        Args:
            weights: `... × n`, one for each observation.
        """
        return self._sum_by_action(weights[..., self.observation] * self.values.square())

    @cached_property
    def _csr(self) -> csr_matrix:
        """Sᵀ in float64, up to the last observation that it uses."""
        action, observation, values = (
            x.numpy(force=True) for x in (self.action, self.observation, self.values.double())
        )
        starts = action.searchsorted(range(self.count + 1))
        return csr_matrix((values, observation, starts), shape=(self.count, observation.max(initial=0) + 1))

    def _part(self, entries: slice, first: int, count: int) -> "SparseActions":
        return SparseActions(self.action[entries] - first, self.observation[entries], self.values[..., entries], count)

    def _sum_by_action(self, terms: Tensor) -> Tensor:
        return terms.new_zeros(*terms.shape[:-1], self.count).scatter_add_(-1, self.action.expand_as(terms), terms)


Actions = DenseActions | SparseActions


def combine(blocks: Sequence[Actions], coefficients: Tensor, like: Tensor) -> Tensor:
    """Return the blocks, side by side, times some coefficients, `... × n × r`.

    Args:
        blocks: i actions in all.
        coefficients: `... × i × r`.
        like: `... × n`, a tensor with the batch shape and the dtype of the result.
    """
    if len(blocks) == 1 and isinstance(blocks[0], DenseActions) and blocks[0].matrix.shape[:-1] == like.shape:
        return blocks[0].matrix.to(like.dtype) @ coefficients.to(like.dtype)
    total = like.new_zeros(*like.shape, coefficients.shape[-1])
    parts = coefficients.to(total.dtype).split([len(block) for block in blocks], -2)
    for block, part in zip(blocks, parts, strict=True):
        block.add_to(total, part)
    return total


def appended(blocks: Sequence[Actions], new: Actions) -> list[Actions]:
    """Return a new list of blocks with one more at the end, merged into the last where possible so that they stay few.

    Args:
        blocks: The actions so far, in order. They are not changed.
        new: The block to add. It is merged if both are dense, or both are sparse with the same batch shape.
    """
    match blocks, new:
        case [*earlier, DenseActions() as last], DenseActions():
            return [*earlier, DenseActions(torch.cat([last.matrix, new.matrix], -1))]
        case [*earlier, SparseActions() as last], SparseActions() if last.values.shape[:-1] == new.values.shape[:-1]:
            action = torch.cat([last.action, new.action + last.count])
            observation = torch.cat([last.observation, new.observation])
            values = torch.cat([last.values, new.values], -1)
            return [*earlier, SparseActions(action, observation, values, last.count + new.count)]
        case _:
            return [*blocks, new]
