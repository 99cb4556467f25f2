"""Exact nearest-neighbour search: by a KD-tree in few dimensions, and by tiles of distances otherwise.

Repeated rows and grids make many distances equal, and then rounding would pick the neighbours, differently for
different batches of queries. So each point's squared distance carries a fixed handicap, far above rounding error and
far below any spacing that matters. Both methods count it, and so they find the same points.
"""

from dataclasses import dataclass

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_compaware.operators.access import joined
from gpytorch_compaware.utils.modes import is_eager

_HANDICAP = 1e-10
"""The largest handicap, as a share of a point's squared distance from the centre."""

_GROUP = 16
"""Only the groups of this many points that have the least minima are sorted, which is most of the cost saved."""

_TILE_POINTS, _TILE_ENTRIES = 2**15, 2**18
"""A tile of distances takes 2 MB, which stays in the cache, and serves at least eight queries."""

_TREE_DIMENSIONS, _TREE_POINTS = 6, 2**14
"""In more dimensions or among fewer points, a KD-tree prunes too little to beat a matrix product."""


@dataclass(frozen=True, eq=False)
class NearestPoints:
    """An index of n points. It finds the same neighbours for a query whatever other queries come with it.

    Attributes:
        size: n.
        centre: `... × 1 × d`, the origin of the coordinates below.
        table: `... × (d + 1) × n`, padded. A query [q, 1] times it is ‖p − q‖² − ‖q‖² plus the handicap, for each p.
        tree: The same points, with the root of the handicap as one more coordinate, or None.
    """

    size: int
    centre: Tensor
    table: Tensor
    tree: KDTree | None

    @classmethod
    def of(cls, points: Tensor, tree: bool = True) -> "NearestPoints":
        """Return the search index of some points.

        Args:
            points: `... × n × d`, in float64, scaled so that Euclidean distance is the one to search by.
            tree: Whether a KD-tree may be built. It is only for 16,384 or more points in at most 6 dimensions, on the
                CPU and without a batch.
        """
        n, d = points.shape[-2:]
        centre = points[..., :: n // 1024 + 1, :].median(-2, keepdim=True).values
        points = points - centre
        norms = points.square().sum(-1, keepdim=True)
        typical = norms[..., :: n // 1024 + 1, :].median(-2, keepdim=True).values
        rank = torch.arange(1, n + 1, dtype=points.dtype, device=points.device).unsqueeze(-1)
        handicap = _HANDICAP / n * rank * (norms + typical.where(typical > 0, 1e-10))
        table = pad(torch.cat([-2 * points, norms + handicap], -1).mT, (0, -n % _GROUP)).contiguous()
        table[..., -1, n:] = 1e300
        if tree and points.is_cpu and points.ndim == 2 and d <= _TREE_DIMENSIONS and n >= _TREE_POINTS and is_eager():
            lifted = torch.cat([points, handicap.sqrt()], -1).numpy()
            return cls(n, centre, table, KDTree(lifted, 32, balanced_tree=False))
        return cls(n, centre, table, None)

    def nearest(self, queries: Tensor, count: int, before: Tensor | None = None) -> Tensor:
        """Return the `... × m × count` indices of the points nearest to `... × m × d` queries, nearest first.

        Args:
            queries: In float64. One that is not finite gets arbitrary points.
            count: At most n.
            before: `m`, ascending. Each query is then given points of a lower index first, and others only to fill up.
        """
        queries = (queries.detach() - self.centre).nan_to_num(0.0, 0.0, 0.0).clamp(-1e100, 1e100)
        if self.tree is not None and before is None and is_eager():
            found = self.tree.query(pad(queries, (0, 1)).numpy(), range(1, count + 1))[1]
            return torch.from_numpy(found)
        queries = pad(queries, (0, 1), value=1.0)
        step = max(1, _TILE_ENTRIES // (min(self.size, _TILE_POINTS) * self.table.shape[:-2].numel()))
        if not is_eager():  # a loop would fix the number of queries in a trace
            return self._by_tiles(queries, count, None)
        limits = [None] * queries.shape[-2] if before is None else before.split(step)
        parts = zip(queries.split(step, -2), limits or [None], strict=False)
        return joined(([self._by_tiles(part, count, limit)] for part, limit in parts), [1], queries.shape[-2])[0]

    def _by_tiles(self, queries: Tensor, count: int, before: Tensor | None) -> Tensor:
        """Return what `nearest` does, for queries [q, 1], by keeping the best of each tile of distances."""
        first, end = (self.size,) * 2 if before is None else (int(before[0]), max(int(before[-1]), count))
        found = []
        for start in range(0, end, _TILE_POINTS):
            stop = min(start + _TILE_POINTS, end + -end % _GROUP)
            distances = queries @ self.table[..., start:stop]
            if before is not None and first < stop:
                late = torch.arange(max(first, start), min(stop, self.size), device=before.device)
                distances[..., max(first - start, 0) : self.size - start].masked_fill_(late >= before[:, None], 1e200)
            least, places = _smallest(distances, count)
            found.append((least, places + start))
        if len(found) == 1:
            return found[0][1]
        least, indices = (torch.cat(parts, -1) for parts in zip(*found, strict=True))
        return indices.gather(-1, least.topk(count, largest=False).indices)


def _smallest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the least values of each row, and their places. They lie in the `count` groups of least minimum."""
    groups = values.shape[-1] // _GROUP
    if groups <= 2 * count:
        least, places = values.topk(min(count, values.shape[-1]), largest=False)
        return least, places
    chosen = values.unflatten(-1, (_GROUP, groups)).amin(-2).topk(count, largest=False, sorted=False).indices
    places = (chosen.unsqueeze(-2) + groups * torch.arange(_GROUP, device=values.device).unsqueeze(-1)).flatten(-2)
    least, among = values.gather(-1, places).topk(count, largest=False)
    return least, places.gather(-1, among)
