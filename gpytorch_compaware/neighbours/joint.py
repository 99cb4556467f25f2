"""The covariance between the errors at test points that have different neighbours.

In the notation of `conditional.py`, the mean at x is the linear estimator a(x)ᵀy + q(x)Dᵀy, where a(x) holds the
coefficients b at the rows of its neighbours and q = p − bᵀZ[N]. With A the matrix of the a(x), its errors have
the covariance

    k(x, x) − Aᵀk(X, x) − k(x, X)A + AᵀK̂A − QQᵀ.

Being the covariance of something, it is positive semidefinite. The exact GP's mean is the best linear estimator, so it
is also at least the exact GP's covariance, in every direction. Its diagonal is the variance of `conditional.py`.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch.utils.checkpoint import checkpoint

from gpytorch_compaware.neighbours.batches import observations_of, take
from gpytorch_compaware.neighbours.conditional import Conditional, NeighbourBelief
from gpytorch_compaware.operators.evaluator import BoundKernel
from gpytorch_compaware.utils.modes import is_eager

_STRIP_ENTRIES = 2**21
"""The entries of the kernel that are held at once with their graph: 16 MB."""

_EDGE = 384
"""The points along one side of a tile, which then takes about 1 MB."""


def joint_covariance(
    belief: NeighbourBelief, x: Tensor, points: Tensor, projection: Tensor, conditional: Conditional
) -> Tensor:
    """Return the `... × (m·t) × (m·t)` covariance in float64. It costs the kernel between all the distinct neighbours.

    Args:
        belief: The training data.
        x: `... × m × d`, the test features, in float64.
        points: `... × m × k`, their neighbours.
        projection: `... × m × t × i`, p.
        conditional: What `belief.condition` gave for them.
    """
    support, places = _support(points, belief.features.shape[-2])
    near = take(belief.features, support.unsqueeze(-2)).squeeze(-3).double()
    rows = observations_of(places, belief.tasks).repeat_interleave(belief.tasks, -2)
    coefficients = conditional.coefficients.flatten(-3, -2)
    index = observations_of(support, belief.tasks)
    total = belief.kernel.matrix(x, x)
    is_plain = near.ndim == coefficients.ndim == total.ndim == 2 and belief.noise.ndim == belief.tasks == 1
    if is_plain and is_eager() and len(near) > _EDGE and not (coefficients.requires_grad or x.requires_grad):
        total = total + _terms_by_tiles(belief.kernel, x, near, belief.noise[index], rows, coefficients)
    else:
        total = total + _terms_by_strips(belief, x, near, index, rows, coefficients)
    if belief.image.shape[-1]:
        image = take(belief.image, index.unsqueeze(-2)).squeeze(-3).double()
        unexplained = projection.flatten(-3, -2) - _weighted_rows(image, rows, coefficients)
        total = total - unexplained @ unexplained.mT
    total, variance = (total + total.mT) / 2, conditional.variance.flatten(-2)
    return total + (variance - total.diagonal(dim1=-2, dim2=-1)).diag_embed()


def _terms_by_strips(
    belief: NeighbourBelief, x: Tensor, near: Tensor, index: Tensor, rows: Tensor, coefficients: Tensor
) -> Tensor:
    """Return (AᵀK̂ − 2 k(x, X)) A for any batch and tasks, with gradients. A holds the coefficients at the rows."""
    size, noise = near.shape[-2], take(belief.noise.unsqueeze(-1), index.unsqueeze(-2)).squeeze(-3)

    def strip(start: int, stop: int, x: Tensor, coefficients: Tensor) -> Tensor:
        some, span = near[..., start:stop, :], slice(start * belief.tasks, stop * belief.tasks)
        block = belief.kernel.matrix(near, some) + noise * (index.unsqueeze(-1) == index[..., None, span])
        left = _weighted_rows(block, rows, coefficients) - 2 * belief.kernel.matrix(x, some)
        width = left.shape[-1]
        inside = (rows - span.start + 1).clamp(0, width + 1).expand_as(coefficients)
        right = coefficients.new_zeros(*coefficients.shape[:-1], width + 2).scatter_add(-1, inside, coefficients)
        return left @ right[..., 1:-1].mT

    if not is_eager():
        return strip(0, size, x, coefficients)
    step = max(8, _STRIP_ENTRIES // (coefficients.shape[:-2].numel() * index.shape[-1] * belief.tasks + 1))
    run = partial(checkpoint, strip, use_reentrant=False) if coefficients.requires_grad and size > step else strip
    return sum((run(start, start + step, x, coefficients) for start in range(0, size, step)), x.new_zeros(()))


@torch.no_grad()
def _terms_by_tiles(
    kernel: BoundKernel, x: Tensor, near: Tensor, noise: Tensor, rows: Tensor, coefficients: Tensor
) -> Tensor:
    """Return a matrix with the same symmetric part, from half of the kernel, in tiles that stay in the cache."""
    (m, k), size = rows.shape, len(near)
    users = torch.arange(m, device=rows.device).repeat_interleave(k)
    # Ordered by their first user, the points of a tile serve few test points between them.
    order = rows.new_full((size,), m).scatter_reduce(0, rows.flatten(), users, "amin").argsort()
    near, noise, places = near[order], noise[order], order.argsort()[rows.flatten()]
    tiles, entries = (places // _EDGE).sort(stable=True)
    parts = [
        _SparseRows.of(users[each], places[each] % _EDGE, coefficients.flatten()[each])
        for each in entries.split(tiles.bincount().tolist())
    ]
    total, tiling = x.new_zeros(m, m), kernel.tiling(torch.cat([near, x]), near)
    spans = [slice(start, min(start + _EDGE, size)) for start in range(0, size, _EDGE)]
    for j, span in enumerate(spans):
        left = -tiling.block(slice(size, None), span)
        parts[j].add_product(left, (tiling.block(span, span) + noise[span].diag()) / 2)
        for i in range(j + 1, len(spans)):
            parts[i].add_product(left, tiling.block(spans[i], span))
        parts[j].add_product(total, left.T.contiguous())
    return 2 * total


class _SparseRows(NamedTuple):
    """The nonzero rows of a sparse matrix: their indices, where each one's entries start, and those entries."""

    rows: Tensor
    starts: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, values: Tensor) -> "_SparseRows":
        rows, counts = rows.unique_consecutive(return_counts=True)
        return cls(rows, counts.cumsum(0) - counts, columns, values)

    def add_product(self, total: Tensor, dense: Tensor) -> None:
        product = embedding_bag(self.columns, dense, self.starts, per_sample_weights=self.values, mode="sum")
        total.index_add_(0, self.rows, product)


def _support(points: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Return `... × s` training points that include all the neighbours, and the place of each neighbour among them."""
    if points.ndim == 2 and is_eager():
        return points.unique(return_inverse=True)
    m, k = points.shape[-2:]
    if m * k >= n:
        return torch.arange(n, device=points.device), points
    return points.flatten(-2), torch.arange(m * k, device=points.device).view(m, k)


def _weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Return the `... × m × c` sums of the rows of a `... × s × c` table, at `... × m × k` indices and weights."""
    if table.ndim == weights.ndim == 2 and is_eager() and not (weights.requires_grad or table.requires_grad):
        return embedding_bag(rows, table.contiguous(), per_sample_weights=weights, mode="sum")
    dense = weights.new_zeros(*weights.shape[:-1], table.shape[-2]).scatter_add(-1, rows.expand_as(weights), weights)
    return dense @ table
