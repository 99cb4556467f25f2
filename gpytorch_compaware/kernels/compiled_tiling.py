"""A large kernel matrix whose products and rows come from the compiled loops."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_compaware.compiled.choice import Array, choose, may_compile
from gpytorch_compaware.compiled.program import Program, ProgramSource, program_of
from gpytorch_compaware.kernels.tiled import Index, Tile, Tiling
from gpytorch_compaware.utils.threads import spread

_MOST_COLUMNS = 40
"""Wider inputs get their distances faster from torch's matrix product."""

_MOST_VECTORS = 32
"""More vectors are multiplied faster by torch, with larger tiles."""

_TASK_ROWS = 512
"""The rows in one thread's task. It is fixed, so that the order of the sums does not depend on the threads."""

_TILE_ROWS, _TILE_BYTES = 16, 1024
"""The rows of a tile and the bytes in each. Together they take half of a 32 kB first-level cache."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CompiledTiling(Tiling):
    """A `Tiling` that asks at each call whether the loops may serve. The whole matrix always comes from torch.

    Attributes:
        program: The kernel's.
        x1: `[b ×] m × d`, in the precision that the loops work in.
        x2: `[b ×] n × d`, with the same batch shape.
        sources: Every tensor that the matrix depends on.
        dtype: The matrix's.
    """

    program: Program
    x1: Tensor
    x2: Tensor
    sources: list[Tensor]
    dtype: torch.dtype
    _members: list[tuple[Array, ...]] = field(default_factory=list)

    def matmul(self, rhs: Tensor) -> Tensor:
        """Return the matrix times a `... × n × k` one."""
        loops = choose("product", rhs, *self.sources)
        if loops is None or rhs.dtype != self.dtype or rhs.shape[-2] != self.points[1] or not rhs.numel():
            return super().matmul(rhs)
        members = self._arrays()
        shape = np.broadcast_shapes(rhs.shape[:-2], self.x1.shape[:-2])
        rows = rhs.detach().mT.expand(*shape, -1, -1).reshape(-1, len(members), rhs.shape[-1], self.points[1])
        if rows.shape[0] * rows.shape[2] > _MOST_VECTORS:
            tiles = Tiling(
                lambda *place: self._block(loops, *place), self.points, self.symmetric, self.edge, threaded=True
            )
            return tiles.matmul(rhs)
        product = rows.new_empty(*rows.shape[:-1], self.points[0])
        for member, arrays in enumerate(members):
            vectors = rows[:, member].flatten(0, 1).to(self.x1.dtype).contiguous().numpy()
            product[:, member] = self._product(loops, arrays, vectors).unflatten(0, (len(rows), -1))
        return product.view(*shape, *product.shape[-2:]).mT

    def strip(self, points: Index, count: int) -> Tensor:
        """Return the whole rows of `count` row points."""
        loops = choose("product", *self.sources)
        return super().strip(points, count) if loops is None else self._block(loops, points, slice(None))

    def block(self, rows: slice, columns: slice) -> Tensor:
        """Return what `tile` does, from the loops if they may serve."""
        loops = choose("product", *self.sources)
        return self.tile(rows, columns) if loops is None else self._block(loops, rows, columns)

    @torch.no_grad()
    def _product(self, loops: Any, arrays: tuple[Array, ...], vectors: Array) -> Tensor:
        """Return one member's `k × m` products. They are summed in order, so threads do not change the result."""
        m = self.points[0]

        def share(start: int) -> Array:
            stop, width = min(start + _TASK_ROWS, m), _TILE_BYTES // vectors.itemsize
            out, tile = np.zeros((len(vectors), stop), vectors.dtype), self.x1.new_empty(_TILE_ROWS, width).numpy()
            loops.add_product(out, vectors, tile, *arrays, start, stop, self.symmetric)
            return out

        total = np.zeros((len(vectors), m))
        for part in spread(share, range(0, m, _TASK_ROWS)):
            total[:, : part.shape[1]] += part
        return torch.from_numpy(total)

    def _block(self, loops: Any, rows: Index, columns: slice) -> Tensor:
        chosen = rows if isinstance(rows, slice) else rows.numpy()
        parts = [(codes, weights, x[chosen], samples[:, columns]) for codes, weights, x, samples in self._arrays()]
        out = self.x1.new_empty(len(parts), len(parts[0][2]), parts[0][3].shape[1])
        for matrix, part in zip(out.numpy(), parts, strict=True):
            loops.entries(matrix, *part)
        return (out if self.x1.ndim > 2 else out[0]).to(self.dtype)

    def _arrays(self) -> list[tuple[Array, ...]]:
        """Return the codes, the weights, the row points and the transposed column points of each batch member."""
        if not self._members:
            x1, x2 = (x.detach().reshape(-1, *x.shape[-2:]).numpy() for x in (self.x1, self.x2))
            pairs = [(b, b) for b in x2] if self.symmetric else zip(x1, x2, strict=True)
            members = (self.program.prescaled(member, *pair) for member, pair in enumerate(pairs))
            self._members[:] = [(codes, weights, a.T.copy(), _aligned(b)) for codes, weights, a, b in members]
        return self._members


def _aligned(matrix: Array) -> Array:
    """Return a copy whose rows begin on a cache line, as torch's memory does, so that no load straddles two."""
    source = torch.from_numpy(matrix)
    return source.new_empty(len(matrix), matrix.shape[1] // 32 * 32 + 48)[:, : matrix.shape[1]].copy_(source).numpy()


def compiled_tiling(
    kernel: ProgramSource, tile: Callable[[Tensor, Tensor], Tile], x1: Tensor, x2: Tensor, symmetric: bool, edge: int
) -> Tiling | None:
    """Return a large `kernel.tiling` with compiled products and rows, or None if those would not serve.

    `tile` is the kernel's torch form, which does all the rest.
    """
    sources = [x1, x2, *kernel.hyperparameters()]
    dtype, others = x1.dtype, {tensor.dtype for tensor in sources} - {torch.float64}  # a period is always in float64
    if not may_compile(*sources) or x2.dtype != dtype or not others <= {dtype} & {torch.float32}:
        return None
    (m, width), n = x1.shape[-2:], x2.shape[-2]
    program = program_of(kernel, width) if x2.shape[-1] == width <= _MOST_COLUMNS else None
    batch = () if program is None else np.broadcast_shapes(program.batch_shape, x1.shape[:-2], x2.shape[:-2])
    if program is None or len(batch) > 1 or 0 in batch:
        return None
    torch_tile = cache(partial(tile, x1, x2))  # whose set-up is seldom needed
    if program.has_phases:
        x1, x2 = x1.double(), x2.double()
    inputs: dict[str, Any] = {"x1": x1.expand(*batch, -1, -1), "x2": x2.expand(*batch, -1, -1), "sources": sources}
    return CompiledTiling(
        lambda *place: torch_tile()(*place),
        (m, n),
        symmetric,
        edge,
        threaded=True,
        program=program,
        dtype=dtype,
        **inputs,
    )
