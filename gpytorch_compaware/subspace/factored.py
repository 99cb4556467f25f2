"""A belief in the form that the solver has it: the actions S, and the Cholesky factor L of SᵀK̂S.

The root of `belief.py` is then D = S L⁻ᵀ, and a test point's projection k(x, X) D is one triangular solve.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.subspace.actions import Actions, DenseActions, SparseActions, appended, combine
from gpytorch_compaware.subspace.cholesky import shrinkage, solve_rows
from gpytorch_compaware.utils.modes import ordinary_tensors

_FEWEST_UNWEIGHED = 1024
"""Skipping fewer observations than this saves a small prediction less than selecting the others costs it."""


@dataclass(frozen=True, eq=False)
class FactoredBelief:
    """A belief whose root D = S L⁻ᵀ is not multiplied out.

    With sparse actions a prediction then reads n + i²/2 numbers for each point, where the root has n·i.

    Attributes:
        blocks: The actions S. None stands for the n unit vectors.
        factor: L, `... × i × i`, in float64.
        weights: `... × n`, the representer weights C y.
        data_fit: `...`, yᵀC y.
    """

    blocks: tuple[Actions, ...] | None
    factor: Tensor
    weights: Tensor
    data_fit: Tensor

    @cached_property
    @ordinary_tensors()
    def root(self) -> Tensor:
        """D, `... × n × i`, in float64."""
        scale = self.factor.new_full(self.factor.shape[-1:], shrinkage(self.weights.dtype))
        # Solving X L = I, and not L X = I, keeps X accurate where it is used: on vectors in the range of L.
        inverse = torch.linalg.solve_triangular(self.factor, scale.diag(), upper=False, left=False)
        return self._combined(inverse.mT, self.weights.shape[-1])

    def plain(self) -> Belief:
        """Return the same belief with its root multiplied out."""
        return Belief(self.root, self.weights, self.data_fit)

    def project(self, cross: Tensor) -> Tensor:
        """Return `cross @ root`, `... × m × i` in the dtype of `cross`, without forming the root.

        Args:
            cross: `... × m × n`, the prior covariance of m points with the data.
        """
        return (self._coordinates(cross) * shrinkage(cross.dtype)).to(cross.dtype)

    def about(self, targets: Tensor) -> "FactoredBelief":
        """Return the belief that the same actions hold about other `... × n` targets, less the prior mean."""
        coordinates = self._coordinates(targets.unsqueeze(-2))
        weights = self._combined(solve_rows(self.factor, coordinates, upper=False).mT, targets.shape[-1])
        data_fit = coordinates.square().sum((-2, -1))
        return replace(self, weights=weights.squeeze(-1).to(targets.dtype), data_fit=data_fit.to(targets.dtype))

    def among(self, index: Tensor, n: int) -> "FactoredBelief":
        """Return the same belief among n observations, of which those at `index` are the present ones."""
        blocks = self.blocks or (
            SparseActions.unit_vectors(torch.arange(len(index), device=index.device), self.factor),
        )
        weights = self.weights.new_zeros(*self.weights.shape[:-1], n).index_copy(-1, index, self.weights)
        return replace(self, blocks=tuple(block.among(index, n) for block in blocks), weights=weights)

    @cached_property
    @ordinary_tensors()
    def support(self) -> tuple[Tensor, "FactoredBelief"] | None:
        """The observations that the actions weigh, and this belief among them. None if they are nearly all."""
        if not self.blocks or self.weights.shape[-1] <= _FEWEST_UNWEIGHED:
            return None
        index = torch.cat([block.weighed() for block in self.blocks]).unique()
        if self.weights.shape[-1] - len(index) < _FEWEST_UNWEIGHED or not len(index):
            return None
        blocks = tuple(block.only(index) for block in self.blocks)
        return index, replace(self, blocks=blocks, weights=self.weights[..., index])

    def _combined(self, coefficients: Tensor, n: int) -> Tensor:
        """Return S times `... × i × r` coefficients."""
        if self.blocks is None:
            return coefficients
        return combine(self.blocks, coefficients, coefficients.new_empty(*coefficients.shape[:-2], n))

    def _coordinates(self, rows: Tensor) -> Tensor:
        """Return `... × m × n` rows times S L⁻ᵀ, in float64."""
        if self.blocks is None:
            return solve_rows(self.factor.mT, rows.double(), upper=True)
        blocks, order = self._merged
        parts = [block.apply(rows) for block in blocks]
        if len({part.shape[:-1] for part in parts}) > 1:
            leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
            parts = [part.expand(*leading, -1) for part in parts]
        products = torch.cat(parts, -1)
        return solve_rows(self.factor.mT, products.gather(-1, order.expand_as(products)), upper=True)

    @cached_property
    @ordinary_tensors()
    def _merged(self) -> tuple[list[Actions], Tensor]:
        """The blocks, joined by kind and in the form they are applied fastest in, and where that puts each action."""
        assert self.blocks is not None
        places = torch.arange(self.factor.shape[-1], device=self.factor.device).split(list(map(len, self.blocks)))
        pairs = sorted(zip(self.blocks, places, strict=True), key=lambda pair: isinstance(pair[0], DenseActions))
        merged: list[Actions] = []
        for block, _ in pairs:
            merged = appended(merged, block)
        return [block.double() for block in merged], torch.cat([place for _, place in pairs]).argsort()
