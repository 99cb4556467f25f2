"""Reflections, and the eigenvectors of a small symmetric matrix.

The method is the usual one (Golub and Van Loan, Matrix Computations, §8.3): reflect the matrix to tridiagonal form, and
make it diagonal by implicitly shifted QL steps. The steps and the reflections are recorded, and then undone on the few
unit vectors that are wanted. At a stream's 80 rows, a call to LAPACK takes several times as long.
"""

import math

from gpytorch_compaware.compiled.blas import dot, multiply, rescale
from gpytorch_compaware.compiled.jit import Array, subroutine, unsigned
from gpytorch_compaware.compiled.simd import filled, lanes, load, store

_EPSILON = 2.0**-52


@subroutine("f8(f8[:, :], i8)")
def to_mirror(row: Array, first: int) -> float:
    """Overwrite a `1 × n` row with the u for which I − u uᵀ gathers its entries from `first` on into that one.

    Returns:
        That entry afterwards. u is zero before it.
    """
    for j in range(first):
        row[0, j] = 0.0
    squares = dot(row, row)
    length = math.copysign(math.sqrt(squares), row[0, first])
    row[0, first] += length
    rescale(row, 1 / math.sqrt(length * row[0, first]) if squares > 1e-300 else 0.0)
    return -length


@subroutine("void(f8[:, :], f8[:, :], i8)")
def reflect(matrix: Array, mirror: Array, first: int) -> None:
    """Multiply an `m × n` matrix from the left by I − u uᵀ, given u as a `1 × m` mirror that is zero before `first`."""
    m, n = matrix.shape
    for j in range(0, n, lanes(matrix)):
        image = filled(matrix, 0.0)
        for i in range(unsigned(first), unsigned(m)):
            image += mirror[0, i] * load(matrix, i, j, n)
        for i in range(unsigned(first), unsigned(m)):
            store(matrix, i, j, n, load(matrix, i, j, n) - mirror[0, i] * image)


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], i8)")
def reflect_both_sides(matrix: Array, mirror: Array, work: Array, first: int) -> None:
    """Multiply a symmetric matrix's block from `first` on by I − u uᵀ from both sides. What is left of it is spoilt.

    With p = M u and w = p − (uᵀp / 2) u, this subtracts u wᵀ + w uᵀ. A row of `work` is overwritten.
    """
    n, start = len(matrix), first // 8 * 8  # vectors then begin on a cache line
    image = work[:1, start:n]
    multiply(image, mirror[:, first:], matrix[first:, start:], 1.0, False)
    half = dot(image, mirror[:, start:]) / 2
    for j in range(start, n, lanes(matrix)):
        store(work, 0, j, n, load(work, 0, j, n) - half * load(mirror, 0, j, n))
    for j in range(start, n, lanes(matrix)):
        u, w = load(mirror, 0, j, n), load(work, 0, j, n)
        for i in range(unsigned(first), unsigned(n)):
            store(matrix, i, j, n, load(matrix, i, j, n) - mirror[0, i] * w - work[0, i] * u)


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], i8)")
def tridiagonalise(bands: Array, matrix: Array, work: Array, first: int) -> None:
    """Write the two bands of the tridiagonal Q M Qᵀ, for the block of M from `first` on.

    `bands[0]` is the diagonal, and `bands[1, i]` joins i to i + 1. Row i of M is left as the mirror that acts from
    i + 1 on, and Q is the product of those. A row of `work` is overwritten.
    """
    n = len(matrix)
    for i in range(first, n):
        bands[0, i], bands[1, i] = matrix[i, i], 0.0
        if i + 1 < n:
            bands[1, i] = to_mirror(matrix[i : i + 1], i + 1)
            reflect_both_sides(matrix, matrix[i:], work, i + 1)


@subroutine("i8(f8[:, :], f8[:, :, :], i8)")
def diagonalise(bands: Array, steps: Array, start: int) -> int:
    """Leave in `bands[0]` the eigenvalues of a tridiagonal matrix's block from `start` on, and record the rotations.

    Args:
        bands: `2 × n`, as `tridiagonalise` leaves them.
        steps: `2 × most × (n + 1)`. Each QL step fills a row with the cosines of its rotations, and one with the
            sines. Column n holds the first and the last row that it mixes.
        start: The first row of the block.

    Returns:
        The number of steps. If it is `most`, the eigenvalues are rough, but the eigenvectors are still orthonormal.
    """
    n, negligible, count = bands.shape[1], 1e-150, 0
    for i in range(start, n):
        negligible = max(negligible, _EPSILON * (abs(bands[0, i]) + abs(bands[1, i])))
    for first in range(start, n):
        while count < steps.shape[1] and abs(bands[1, first]) > negligible:
            last = first
            while abs(bands[1, last]) > negligible:
                last += 1
            gap = (bands[0, first + 1] - bands[0, first]) / (2 * bands[1, first])
            shift = bands[0, first] - bands[1, first] / (gap + math.copysign(math.sqrt(gap * gap + 1), gap))
            entry, sine, cosine, change = bands[0, last] - shift, 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):  # chase the bulge that the shift makes up the matrix
                bulge, coupling = sine * bands[1, i], cosine * bands[1, i]
                squares = bulge * bulge + entry * entry
                length = bands[1, i + 1] = math.sqrt(squares)
                if not squares > 1e-200:  # there is nothing to rotate
                    bulge, entry, squares, length = 0.0, 1.0, 1.0, 1.0
                # Each rotation waits for the last. In terms of this reciprocal, less of it waits for the root too.
                inverse, lower = 1 / squares, bands[0, i + 1] - change
                mixed = (bands[0, i] - lower) * bulge + 2 * entry * coupling
                sine, cosine, change = bulge * inverse * length, entry * inverse * length, bulge * mixed * inverse
                bands[0, i + 1], entry = lower + change, entry * mixed * inverse - coupling
                steps[0, count, i], steps[1, count, i] = cosine, sine
            bands[0, first] -= change
            bands[1, first], bands[1, last] = entry, 0.0
            steps[0, count, n], steps[1, count, n] = first, last
            count += 1
    return count


@subroutine("void(f8[:, :], f8[:, :, :], i8)")
def undo_steps(columns: Array, steps: Array, lowest: int) -> None:
    """Turn `n × k` unit vectors, with k at most a vector's lanes, into eigenvectors of the tridiagonal matrix.

    Args:
        columns: Each picks out an eigenvalue.
        steps: Those that `diagonalise` took.
        lowest: The last row of the columns that is not zero. Any step that began below it leaves them as they are.
    """
    n, k = columns.shape
    for step in range(steps.shape[1] - 1, -1, -1):
        first, last = int(steps[0, step, n]), int(steps[1, step, n])
        if first <= lowest:
            above = load(columns, first, 0, k)
            for i in range(unsigned(first), unsigned(last)):
                cosine, sine, below = steps[0, step, i], steps[1, step, i], load(columns, i + 1, 0, k)
                store(columns, i, 0, k, cosine * above + sine * below)
                above = cosine * below - sine * above
            store(columns, last, 0, k, above)
