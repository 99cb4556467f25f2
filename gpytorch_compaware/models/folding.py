"""Predicting at many small batches of test points, such as an acquisition's restarts, as at one list of points.

GPyTorch gives each batch its own copy of the training inputs, and `forward` then works on all those copies. Folded
into one list, the batches share a single call of `forward` and a single product with the belief.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_compaware.operators import Covariance


@dataclass(frozen=True, eq=False)
class Fold:
    """b batches of q points as one list of m.

    Attributes:
        points: `... × m × d`, where `...` are the axes that the model's own batch shape accounts for.
        places: `b × q`, where each point is in that list.
        shape: The leading axes of the test inputs, with b entries in all.
    """

    points: Tensor
    places: Tensor
    shape: torch.Size

    @classmethod
    def of(cls, x: Tensor, axes: int) -> "Fold":
        """Return the fold of test inputs over their first so many axes.

        Leading points that all batches share, as qLogNEI's baseline is, are listed once unless each needs a gradient.
        """
        shape, x = x.shape[:axes], x.flatten(0, axes - 1)
        b, q, shared = len(x), x.shape[-2], 0
        if not (x.requires_grad and torch.is_grad_enabled()):
            shared = int((x == x[0]).movedim(-2, 0).flatten(1).all(1).cumprod(0).sum())
        points = torch.cat([x[0, ..., :shared, :], x[..., shared:, :].movedim(0, -3).flatten(-3, -2)], -2)
        places = torch.arange(points.shape[-2], device=x.device)
        return cls(points, torch.cat([places[:shared].expand(b, -1), places[shared:].view(b, q - shared)], -1), shape)

    def unfold(self, rows: Tensor) -> Tensor:
        """Return `shape × ... × q × c` for a `... × m × c` tensor with a row for each listed point."""
        batches = rows.index_select(-2, self.places.flatten()).unflatten(-2, self.places.shape)
        return batches.movedim(-3, 0).unflatten(0, self.shape)


@dataclass(frozen=True, eq=False)
class FoldedCross:
    """The `... × m × n` covariance of a fold's points with the observations."""

    matrix: Covariance
    fold: Fold

    @property
    def shape(self) -> torch.Size:
        """That of the matrix."""
        return self.matrix.shape
