"""The product with a kernel matrix, in tiles that fit the processor's cache."""

from collections.abc import Callable

import torch
from torch import Tensor

_TILE = 256


def tiled_matmul(kernel: Callable[[Tensor, Tensor], Tensor], x: Tensor, rhs: Tensor) -> Tensor:
    """Return kernel(x, x) @ rhs in memory linear in n. Each tile off the diagonal also serves as its transpose.

    Args:
        kernel: A symmetric covariance function.
        x: `... × n × d`.
        rhs: `... × n × k`.
    """
    points, blocks = x.split(_TILE, -2), rhs.split(_TILE, -2)
    sums = [kernel(part, part) @ block for part, block in zip(points, blocks, strict=True)]
    for i in range(len(points)):
        for j in range(i):
            tile = kernel(points[i], points[j])
            sums[i] += tile @ blocks[j]
            sums[j] += tile.mT @ blocks[i]
    return torch.cat(sums, -2)
