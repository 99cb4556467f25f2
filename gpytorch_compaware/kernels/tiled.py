"""A kernel matrix as tiles that fit the processor's cache."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Index = slice | Tensor
Tile = Callable[[Index, slice], Tensor]
"""Maps some row points and some column points to their block of the matrix."""

_CPU_EDGE = 512
_GPU_EDGE = 4096


@dataclass(frozen=True, eq=False)
class Tiling:
    """The operations on a matrix that need only one tile of it at a time. All of them are differentiable.

    Attributes:
        tile: Computes a block.
        points: The number of row points and of column points.
        symmetric: Whether each tile off the diagonal can also serve as its transpose.
        edge: The points along one side of a tile.
        outputs: The rows, and the columns, that one point makes.
        diagonal: The variances at some points, for kernels that add white noise only when x1 and x2 are equal.
    """

    tile: Tile
    points: tuple[int, int]
    symmetric: bool
    edge: int
    outputs: tuple[int, int] = (1, 1)
    diagonal: Callable[[Tensor], Tensor] | None = None

    def matmul(self, rhs: Tensor) -> Tensor:
        """Return the matrix times a `... × n × k` one."""
        rows, columns = self._spans(0), self._spans(1)
        blocks = rhs.mT.split(self.edge * self.outputs[1], -1)
        sums: list[Tensor] = []
        for i, row in enumerate(rows):
            first = i if self.symmetric else 0
            total = blocks[first] @ self.tile(row, columns[first]).mT
            for j in range(i) if self.symmetric else range(1, len(columns)):
                tile = self.tile(row, columns[j])
                total += blocks[j] @ tile.mT
                if self.symmetric:
                    sums[j] += blocks[i] @ tile
            sums.append(total)
        return torch.cat(sums, -1).mT

    def dense(self) -> Tensor:
        """Return the whole matrix, with no temporary of its size."""
        rows, columns = self._spans(0), self._spans(1)
        corner = self.tile(rows[0], columns[0])
        if len(rows) == len(columns) == 1:
            return corner
        if corner.requires_grad:
            return self.tile(slice(None), slice(None))
        matrix = corner.new_empty(
            *corner.shape[:-2], self.points[0] * self.outputs[0], self.points[1] * self.outputs[1]
        )
        for i, row in enumerate(rows):
            for j, column in enumerate(columns[: i + 1] if self.symmetric else columns):
                tile = self.tile(row, column) if i or j else corner
                down, across = self._entries(row, 0), self._entries(column, 1)
                matrix[..., down, across] = tile
                if self.symmetric and j < i:
                    matrix[..., across, down] = tile.mT
        return matrix

    def rows(self, points: Tensor) -> Tensor:
        """Return the whole rows of the row points at some indices."""
        strip = self.strip(points, len(points))
        if self.diagonal is not None:
            tasks = self.outputs[0]
            columns = (points.unsqueeze(-1) * tasks + torch.arange(tasks, device=points.device)).flatten()
            strip[..., torch.arange(len(columns), device=points.device), columns] = self.diagonal(points)
        return strip

    def strip(self, points: Index, count: int) -> Tensor:
        """Return the whole rows of `count` row points."""
        width = max(self.edge, self.edge**2 // max(count, 1))
        tiles = [self.tile(points, slice(start, start + width)) for start in range(0, self.points[1], width)]
        return tiles[0] if len(tiles) == 1 else torch.cat(tiles, -1)

    def _spans(self, axis: int) -> list[slice]:
        return [slice(start, start + self.edge) for start in range(0, max(self.points[axis], 1), self.edge)]

    def _entries(self, span: slice, axis: int) -> slice:
        return slice(span.start * self.outputs[axis], span.stop * self.outputs[axis])


def tile_edge(device: torch.device) -> int:
    """Return a tile's side: small enough for a CPU's cache, or large enough to hide a GPU's launch time."""
    return _CPU_EDGE if device.type == "cpu" else _GPU_EDGE
