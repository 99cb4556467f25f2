"""A belief in the form that the solver has it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.subspace.actions import Actions, DenseActions, appended, combine
from gpytorch_compaware.subspace.cholesky import shrinkage


@dataclass(frozen=True, eq=False)
class FactoredBelief:
    """A belief whose root D = S L⁻ᵀ is not multiplied out.

    With sparse actions a prediction then costs n + i² for each point where the root would cost n·i.

    Attributes:
        blocks: The actions S.
        factor: L, `... × i × i`, in float64.
        weights: `... × n`.
        data_fit: `...`.
    """

    blocks: tuple[Actions, ...]
    factor: Tensor
    weights: Tensor
    data_fit: Tensor

    @cached_property
    def root(self) -> Tensor:
        """D, `... × n × i`, in float64."""
        scale = self.factor.new_full(self.factor.shape[-1:], shrinkage(self.weights.dtype))
        # Solving X L = I, and not L X = I, keeps X accurate where it is used: on vectors in the range of L.
        inverse = torch.linalg.solve_triangular(self.factor, scale.diag(), upper=False, left=False)
        return combine(self.blocks, inverse.mT, self.weights.double())

    @cached_property
    def _merged(self) -> tuple[list[Actions], Tensor]:
        """The blocks, joined by kind and in the precision they are applied in, and where that puts each action."""
        places = torch.arange(self.factor.shape[-1], device=self.factor.device).split(list(map(len, self.blocks)))
        pairs = sorted(zip(self.blocks, places, strict=True), key=lambda pair: isinstance(pair[0], DenseActions))
        merged: list[Actions] = []
        for block, _ in pairs:
            merged = appended(merged, DenseActions(block.matrix.double()) if isinstance(block, DenseActions) else block)
        return merged, torch.cat([place for _, place in pairs]).argsort()

    def plain(self) -> Belief:
        """Return the same belief with its root multiplied out."""
        return Belief(self.root, self.weights, self.data_fit)

    def project(self, cross: Tensor) -> Tensor:
        """Return `cross @ root`."""
        batch = torch.broadcast_shapes(cross.shape[:-2], self.factor.shape[:-2])
        blocks, order = self._merged
        products = torch.cat([block.apply(cross).expand(*batch, -1, -1) for block in blocks], -1).index_select(
            -1, order
        )
        # Batch axes that the factor lacks become more rows, or it would be copied for each of their members.
        extra = len(batch) - (self.factor.ndim - 2)
        rows = products.reshape(batch[:extra].numel(), *batch[extra:], *products.shape[-2:])
        rows = rows.movedim(0, -3)
        solved = torch.linalg.solve_triangular(self.factor.mT, rows.flatten(-3, -2), upper=True, left=False)
        solved = solved.reshape(rows.shape).movedim(-3, 0).reshape(*batch, *products.shape[-2:])
        return (solved * shrinkage(cross.dtype)).to(cross.dtype)
