"""The training points that a test point is conditioned on: mostly the nearest, and a few from further off.

The data are dealt at random into layers, each about 16 times sparser than the last. Three quarters of a neighbourhood
are the nearest points of the densest layer, and the other layers share the rest. Without those, a point in a gap, or
beside many repeats of one row, would see only one small patch of the data.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_compaware.neighbours.search import NearestPoints

_THINNING, _SPARSEST = 16, 8
"""The ratio of densities between layers, and the fewest points in one. A million points then make five layers."""


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Maps features to the indices of their neighbours.

    Attributes:
        scale: `... × 1 × d`, in float64, which turns features into coordinates.
        members: For each layer, the densest first, the indices of its points.
        layers: The search index of each.
    """

    scale: Tensor
    members: tuple[Tensor, ...]
    layers: tuple[NearestPoints, ...]

    @classmethod
    def of(cls, features: Tensor, scale: Tensor, order: Tensor, tree: bool = True) -> "Neighbourhoods":
        """Return the neighbourhoods among some of `... × n × d` features.

        Args:
            features: The training points, as the kernel sees them.
            scale: `... × 1 × d`, in float64.
            order: The indices of the points that may be chosen, in random order.
            tree: Whether KD-trees may be built, which takes about a second for two million points.
        """
        members = [order]
        while len(members[-1]) >= _THINNING * _SPARSEST:
            last = members.pop()
            members += [last[len(last) // _THINNING :], last[: len(last) // _THINNING]]
        layers = (NearestPoints.of(features.detach()[..., each, :] * scale, tree) for each in members)
        return cls(scale, tuple(each.clone() for each in members), tuple(layers))

    def around(self, features: Tensor, count: int) -> Tensor:
        """Return the `... × m × k` distinct indices of each test point's neighbours, those of the densest layer first.

        Args:
            features: `... × m × d`, the test points as the kernel sees them. No gradient flows through the choice.
            count: k, the number of neighbours. If there are fewer points, all are returned.
        """
        queries = features.detach() * self.scale
        parts = zip(self.members, self.layers, self._shares(count), strict=True)
        return torch.cat([members[layer.nearest(queries, share)] for members, layer, share in parts if share], -1)

    def _shares(self, count: int) -> list[int]:
        """Return the neighbours that each layer gives. What one lacks comes from the others."""
        sizes = [layer.size for layer in self.layers]
        shares = [0] + [min(count // (4 * (len(sizes) - 1)), size) for size in sizes[1:]]
        for layer, size in enumerate(sizes):
            shares[layer] = min(size, shares[layer] + count - sum(shares))
        return shares
