"""The product of a kernel matrix with a few vectors, fused with the kernel so that no entry leaves the fastest cache.

This module also compiles the subroutines that it needs for float32.
"""

from gpytorch_compaware.compiled.blas import inner_products, multiply
from gpytorch_compaware.compiled.covariance import correlation, covariance
from gpytorch_compaware.compiled.jit import Array, loop, subroutine, unsigned
from gpytorch_compaware.compiled.program import RBF
from gpytorch_compaware.compiled.simd import sqrt, store, wide_filled, wide_lanes, wide_load

subroutine("void(f4[:, :], f4[:, :], f4[:, :], f8, b1)")(multiply)
subroutine("void(f4[:, :], f4[:, :], f4[:, :], b1)")(inner_products)
subroutine("void(f4[:, :], i8[::1], f4[::1], f4[:, :], f4[:, :])")(covariance)

_BAND = 64
"""So many rows use each stretch of samples while it is in the cache. Their square on the diagonal is computed whole."""


def _both_precisions(signature: str) -> list[str]:
    return [signature.replace("f8", "f4"), signature]


@subroutine(*_both_precisions("void(f8[:, :], i8[::1], f8[::1], f8[:, :], f8[:, :])"))
def _tile(out: Array, codes: Array, weights: Array, x: Array, samples: Array) -> None:
    """Do as `covariance` does, for a prescaled program and a matrix of at least one row that fits in the cache.

    An entry is one long chain of operations, of which the processor can overlap few. So the usual kernel, a single
    scaled correlation, is pipelined: each step takes the distances of one row and the exponentials of the last.
    """
    (m, n), kind, width = out.shape, codes[0], codes[1]
    if kind < RBF or len(codes) > width + 4 or not weights[0]:
        covariance(out, codes, weights, x, samples)
        return
    scale = weights[width + 2]
    for j in range(0, n, wide_lanes(out)):
        distance = wide_filled(out, 0.0)
        for i in range(m):
            squares = wide_filled(out, 0.0)
            for k in range(unsigned(width)):
                difference = wide_load(samples, k, j, n) - x[unsigned(i), k]
                squares += difference * difference
            last, distance = distance, squares if kind == RBF else sqrt(squares)
            if i:
                store(out, i - 1, j, n, correlation(kind, last, scale))
        store(out, m - 1, j, n, correlation(kind, distance, scale))


@loop(*_both_precisions("void(f8[:, ::1], i8[::1], f8[::1], f8[:, :], f8[:, :])"))
def entries(out: Array, codes: Array, weights: Array, x: Array, samples: Array) -> None:
    """Fill the `m × n` covariance of `m × d` inputs and `d × n` samples."""
    for j in range(0, out.shape[1], 256):  # so few samples stay in the cache
        for i in range(0, len(out), 16):
            _tile(out[i : i + 16, j : j + 256], codes, weights, x[i:], samples[:, j:])


@loop(*_both_precisions("void(f8[:, ::1], f8[:, ::1], f8[:, :], i8[::1], f8[::1], f8[:, :], f8[:, :], i8, i8, b1)"))
def add_product(
    out: Array,
    vectors: Array,
    tile: Array,
    codes: Array,
    weights: Array,
    x: Array,
    samples: Array,
    start: int,
    stop: int,
    symmetric: bool,
) -> None:
    """Add what some rows of k(x, samples) give to its product with some vectors.

    Args:
        out: `k × m`, the products.
        vectors: `k × n`.
        tile: Scratch, whose shape is that of the blocks that are computed at a time.
        codes: The kernel's `Program`.
        weights: One row of its weights.
        x: `m × d`.
        samples: `d × n`.
        start: The first row.
        stop: The row after the last.
        symmetric: Whether x holds the samples. If so, entries below the diagonal also serve as their mirror images.
    """
    height, width = tile.shape
    for top in range(start, stop, _BAND):
        bottom = min(top + _BAND, stop)
        end, j = bottom if symmetric else samples.shape[1], 0
        while j < end:
            mirrored = symmetric and j < top
            count = min(width, (top if mirrored else end) - j)
            for i in range(top, bottom, height):
                block = tile[: bottom - i, :count]
                _tile(block, codes, weights, x[i:], samples[:, j:])
                inner_products(out[:, i : i + len(block)], vectors[:, j:], block, True)
                if mirrored:
                    multiply(out[:, j : j + count], vectors[:, i:], block, 1.0, True)
            j += count
