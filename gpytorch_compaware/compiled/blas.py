"""Matrix products for use inside loops.

The BLAS that numba can call brings threads of its own, which compete with torch's, and copies any matrix that is part
of a larger buffer. These work in place, on matrices whose rows are each adjacent in memory. The sizes come
from `out` and `right`, and an operand that is larger than they imply is read only that far.
"""

from gpytorch_compaware.compiled.jit import Array, subroutine
from gpytorch_compaware.compiled.simd import filled, lanes, load, store, total


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8, b1)")
def multiply(out: Array, left: Array, right: Array, scale: float, add: bool) -> None:
    """Set an `m × n` matrix to scale · left · right, or add that to it. `left` is `m × k`, with any strides."""
    (m, n), inner = out.shape, len(right)
    kept = n if add else 0
    for j in range(0, n, lanes(out)):
        for i in range(0, m - 3, 4):  # four rows at a time, which share each load
            a = b = c = d = filled(out, 0.0)
            for k in range(inner):
                vector = load(right, k, j, n)
                a += left[i, k] * vector
                b += left[i + 1, k] * vector
                c += left[i + 2, k] * vector
                d += left[i + 3, k] * vector
            store(out, i, j, n, load(out, i, j, kept) + scale * a)
            store(out, i + 1, j, n, load(out, i + 1, j, kept) + scale * b)
            store(out, i + 2, j, n, load(out, i + 2, j, kept) + scale * c)
            store(out, i + 3, j, n, load(out, i + 3, j, kept) + scale * d)
        for i in range(m - m % 4, m):
            a = filled(out, 0.0)
            for k in range(inner):
                a += left[i, k] * load(right, k, j, n)
            store(out, i, j, n, load(out, i, j, kept) + scale * a)


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], b1)")
def inner_products(out: Array, left: Array, right: Array, add: bool) -> None:
    """Set an `m × n` matrix to left · rightᵀ, or add that to it. `left` is `m × k` and `right` is `n × k`."""
    (m, n), inner = out.shape, right.shape[1]
    for j in range(0, n, 4):
        last = n - 1  # which stands in for any rows of `right` past the end
        second, third, fourth = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        for i in range(m):
            a = b = c = d = filled(out, 0.0)
            for k in range(0, inner, lanes(out)):
                vector = load(left, i, k, inner)
                a += vector * load(right, j, k, inner)
                b += vector * load(right, second, k, inner)
                c += vector * load(right, third, k, inner)
                d += vector * load(right, fourth, k, inner)
            sums = total(a), total(b), total(c), total(d)
            for k in range(min(4, n - j)):
                out[i, j + k] = out[i, j + k] + sums[k] if add else sums[k]


@subroutine("void(f8[:, :], f8[:, :])")
def copy(out: Array, source: Array) -> None:
    """Copy a matrix with any strides, row by row and from the left, so that it may also be shifted up or left."""
    m, n = out.shape
    adjacent = out.strides[1] == source.strides[1] == out.itemsize
    for i in range(m):
        if adjacent:
            for j in range(0, n, lanes(out)):
                store(out, i, j, n, load(source, i, j, n))
        else:
            for j in range(n):
                out[i, j] = source[i, j]


@subroutine("void(f8[:, :], f8)")
def set_diagonal(out: Array, value: float) -> None:
    """Set an `m × n` matrix to a value on its diagonal and to zero elsewhere."""
    m, n = out.shape
    for i in range(m):
        for j in range(0, n, lanes(out)):
            store(out, i, j, n, filled(out, 0.0))
        if i < n:
            out[i, i] = value


@subroutine("void(f8[:, :], f8)")
def rescale(out: Array, scale: float) -> None:
    """Multiply a matrix by a number."""
    m, n = out.shape
    for i in range(m):
        for j in range(0, n, lanes(out)):
            store(out, i, j, n, scale * load(out, i, j, n))


@subroutine("f8(f8[:, :], f8[:, :])")
def dot(left: Array, right: Array) -> float:
    """Return the sum of the products of two matrices' entries. The size is that of `left`."""
    (m, n), sums = left.shape, filled(left, 0.0)
    for i in range(m):
        for j in range(0, n, lanes(left)):
            sums += load(left, i, j, n) * load(right, i, j, n)
    return total(sums)
