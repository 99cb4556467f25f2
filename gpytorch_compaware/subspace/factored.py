"""A belief in the form that the solver has it: the actions S, and the Cholesky factor L of SᵀK̂S.

The root of `belief.py` is then D = S L⁻ᵀ, and a test point's projection k(x, X) D is one triangular solve.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.subspace.actions import Actions, DenseActions, appended, combine
from gpytorch_compaware.subspace.cholesky import shrinkage, solve_rows
from gpytorch_compaware.utils.modes import ordinary_tensors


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
        return inverse.mT if self.blocks is None else combine(self.blocks, inverse.mT, self.weights.double())

    def plain(self) -> Belief:
        """Return the same belief with its root multiplied out."""
        return Belief(self.root, self.weights, self.data_fit)

    def project(self, cross: Tensor) -> Tensor:
        """Return `cross @ root`, `... × m × i` in the dtype of `cross`, without forming the root.

        Args:
            cross: `... × m × n`, the prior covariance of m points with the data.
        """
        if self.blocks is None:
            products = cross.double()
        else:
            blocks, order = self._merged
            parts = [block.apply(cross) for block in blocks]
            if len({part.shape[:-1] for part in parts}) > 1:
                leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
                parts = [part.expand(*leading, -1) for part in parts]
            products = torch.cat(parts, -1)
            products = products.gather(-1, order.expand_as(products))
        return (solve_rows(self.factor.mT, products, upper=True) * shrinkage(cross.dtype)).to(cross.dtype)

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
