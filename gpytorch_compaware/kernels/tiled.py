"""A kernel matrix as tiles that fit the processor's cache."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_compaware.utils.threads import Result, spread

Index = slice | Tensor
Tile = Callable[[Index, slice], Tensor]
"""Maps some row points and some column points to their block of the matrix."""

_CPU_BYTES = 2**20
"""A tile this small stays in one core's cache."""

_GPU_BYTES = 2**26
"""A tile this large hides the time that a launch takes."""

_GRAIN = 64
"""A tile's edge is a multiple of this, so that its rows fill whole vectors and cache lines."""


_WIDEST_SPREAD = 128
"""A product with more columns would cost each thread a large buffer, and torch shares it out well by itself."""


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
        threaded: Whether tiles are computed on the CPU, by a function that several threads may call at once.
    """

    tile: Tile
    points: tuple[int, int]
    symmetric: bool
    edge: int
    outputs: tuple[int, int] = (1, 1)
    diagonal: Callable[[Tensor], Tensor] | None = None
    threaded: bool = False

    def matmul(self, rhs: Tensor) -> Tensor:
        """Return the `... × m × k` product of the `... × m × n` matrix with another, one tile at a time.

        Args:
            rhs: `... × n × k`. Its batch shape broadcasts with the matrix's.
        """
        rows, columns = self._spans(0), self._spans(1)
        blocks = rhs.mT.split(self.edge * self.outputs[1], -1)

        def share(i: int) -> tuple[Tensor, Tensor]:
            """Return what one row of tiles gives its own rows, and what its mirror image gives all earlier ones."""
            first = i if self.symmetric else 0
            total = blocks[first] @ self.tile(rows[i], columns[first]).mT
            mirrored = total.new_empty(*total.shape[:-1], self._entries(columns[first], 1).start)
            for j in range(i) if self.symmetric else range(1, len(columns)):
                tile = self.tile(rows[i], columns[j])
                total += blocks[j] @ tile.mT
                if self.symmetric:
                    mirrored[..., self._entries(columns[j], 1)] = blocks[i] @ tile
                del tile  # so that the next takes its place in the cache
            return total, mirrored

        for i, (total, mirrored) in enumerate(self._each_row(share, rhs.shape[-1])):
            if i == 0:
                product = total.new_empty(*total.shape[:-1], self.points[0] * self.outputs[0])
            product[..., : mirrored.shape[-1]] += mirrored
            product[..., self._entries(rows[i], 0)] = total
        return product.mT

    def dense(self) -> Tensor:
        """Return the whole matrix, with no temporary of its size."""
        rows, columns = self._spans(0), self._spans(1)
        corner = self.tile(rows[0], columns[0])
        if len(rows) == len(columns) == 1:
            return corner
        if corner.requires_grad:
            return self.tile(slice(None), slice(None))
        size = (points * outputs for points, outputs in zip(self.points, self.outputs, strict=True))
        matrix = corner.new_empty(*corner.shape[:-2], *size)

        def fill(i: int) -> None:
            for j, column in enumerate(columns[: i + 1] if self.symmetric else columns):
                tile = self.tile(rows[i], column) if i or j else corner
                down, across = self._entries(rows[i], 0), self._entries(column, 1)
                matrix[..., down, across] = tile
                if self.symmetric and j < i:
                    matrix[..., across, down] = tile.mT

        list(self._each_row(fill))
        return matrix

    def rows(self, points: Tensor) -> Tensor:
        """Return whole rows of the matrix, with their entries on its diagonal taken from `diagonal` if there is one.

        Args:
            points: `r` indices of row points.

        Returns:
            `... × r × n`, or t times as many rows if each point has t outputs.
        """
        strip = self.strip(points, len(points))
        if self.diagonal is not None:
            tasks = self.outputs[0]
            columns = (points.unsqueeze(-1) * tasks + torch.arange(tasks, device=points.device)).flatten()
            strip[..., torch.arange(len(columns), device=points.device), columns] = self.diagonal(points)
        return strip

    def strip(self, points: Index, count: int) -> Tensor:
        """Return whole rows of the matrix just as `tile` gives them, shaped as for `rows`.

        Args:
            points: The row points, as a slice or as indices.
            count: About how many those are. It only sets how many columns are computed at a time.
        """
        width = max(self.edge, self.edge**2 // max(count, 1))
        tiles = [self.tile(points, slice(start, start + width)) for start in range(0, self.points[1], width)]
        return tiles[0] if len(tiles) == 1 else torch.cat(tiles, -1)

    def block(self, rows: slice, columns: slice) -> Tensor:
        """Return what `tile` does, by the fastest means."""
        return self.tile(rows, columns)

    def _each_row(self, function: Callable[[int], Result], width: int = 0) -> Iterator[Result]:
        rows = range(len(self._spans(0)))
        threaded = self.threaded and len(rows) > 2 and width <= _WIDEST_SPREAD
        return spread(function, rows) if threaded else map(function, rows)

    def _spans(self, axis: int) -> list[slice]:
        return [slice(start, start + self.edge) for start in range(0, max(self.points[axis], 1), self.edge)]

    def _entries(self, span: slice, axis: int) -> slice:
        return slice(span.start * self.outputs[axis], span.stop * self.outputs[axis])


def tile_edge(like: Tensor) -> int:
    """Return how many points lie along a tile's side: a multiple of 64, for about 1 MiB on a CPU and 64 MiB on a GPU.

    Args:
        like: `... × n × k`, any tensor with the matrix's batch shape, dtype and device.
    """
    entries = (_CPU_BYTES if like.is_cpu else _GPU_BYTES) / (like.element_size() * max(like.shape[:-2].numel(), 1))
    return _GRAIN * max(round(entries**0.5 / _GRAIN), 1)
