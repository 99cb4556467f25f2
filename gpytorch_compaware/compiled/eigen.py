"""Reflections, and the eigenvectors of a small symmetric matrix.

The method is the usual one (Golub and Van Loan, Matrix Computations, §8.3): reflect the matrix to tridiagonal form, and
make it diagonal by implicitly shifted QL steps. At a stream's 80 rows, a call to LAPACK takes several times as long.
"""

import math

from gpytorch_compaware.compiled.blas import multiply
from gpytorch_compaware.compiled.jit import Array, subroutine
from gpytorch_compaware.compiled.simd import lanes, load, store

_EPSILON = 2.0**-52
_MOST_STEPS = 40
"""For each eigenvalue, which usually needs two. Stopping early would leave the rows orthonormal all the same."""


@subroutine("f8(f8[:, :])")
def to_mirror(row: Array) -> float:
    """Overwrite a `1 × n` row v with the u for which (I − u uᵀ) v is a multiple of the first axis. Return that."""
    n, squares = row.shape[1], 0.0
    for j in range(n):
        squares += row[0, j] * row[0, j]
    length = math.copysign(math.sqrt(squares), row[0, 0])
    row[0, 0] += length
    scale = 1 / math.sqrt(length * row[0, 0]) if squares > 1e-300 else 0.0
    for j in range(n):
        row[0, j] *= scale
    return -length


@subroutine("void(f8[:, :], f8[:, :], f8[:, :])")
def reflect(matrix: Array, mirror: Array, scratch: Array) -> None:
    """Multiply an `m × n` matrix from the left by I − u uᵀ, given u as a `1 × m` mirror and a row of scratch."""
    image = scratch[:1, : matrix.shape[1]]
    multiply(image, mirror, matrix, 1.0, False)
    multiply(matrix, mirror.T, image, -1.0, True)


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8[:, :])")
def tridiagonalise(bands: Array, matrix: Array, rows: Array, scratch: Array) -> None:
    """Write the two bands of the tridiagonal Q M Qᵀ, and multiply n rows by Q.

    `bands[0]` is the diagonal, and `bands[1, i]` joins i to i + 1. M is overwritten. The scratch has three rows.
    """
    n = len(matrix)
    for i in range(n):
        bands[0, i], bands[1, i], m = matrix[i, i], 0.0, n - i - 1
        if m == 0:
            break
        mirror, rest = matrix[i : i + 1, i + 1 :], matrix[i + 1 :, i + 1 :]
        bands[1, i] = to_mirror(mirror)
        reflect(rows[i + 1 :], mirror, scratch)
        multiply(scratch[1:2, :m], mirror, rest, 1.0, False)
        energy = 0.0
        for j in range(m):
            energy += mirror[0, j] * scratch[1, j]
        for j in range(m):  # with rows u, w, u, both sides' reflections subtract u wᵀ + w uᵀ
            scratch[0, j] = scratch[2, j] = mirror[0, j]
            scratch[1, j] -= energy / 2 * mirror[0, j]
        multiply(rest, scratch.T, scratch[1:3], -1.0, True)


@subroutine("void(f8[:, :], f8[:, :])")
def diagonalise(bands: Array, rows: Array) -> None:
    """Leave the eigenvalues of a tridiagonal matrix in `bands[0]`, and combine n rows by its eigenvectors."""
    (n, width), negligible = rows.shape, 1e-150
    for i in range(n):
        negligible = max(negligible, _EPSILON * (abs(bands[0, i]) + abs(bands[1, i])))
    for first in range(n):
        for _ in range(_MOST_STEPS):
            last = first
            while abs(bands[1, last]) > negligible:
                last += 1
            if last == first:
                break
            gap = (bands[0, first + 1] - bands[0, first]) / (2 * bands[1, first])
            shift = bands[0, first] - bands[1, first] / (gap + math.copysign(math.sqrt(gap * gap + 1), gap))
            entry, sine, cosine, change = bands[0, last] - shift, 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):  # chase the bulge that the shift makes up the matrix
                bulge, coupling = sine * bands[1, i], cosine * bands[1, i]
                length = bands[1, i + 1] = math.sqrt(bulge * bulge + entry * entry)
                sine, cosine = (bulge / length, entry / length) if length > 1e-150 else (0.0, 1.0)
                lower = bands[0, i + 1] - change
                mixed = (bands[0, i] - lower) * sine + 2 * cosine * coupling
                change = sine * mixed
                bands[0, i + 1], entry = lower + change, cosine * mixed - coupling
                for j in range(0, width, lanes(rows)):
                    above, below = load(rows, i, j, width), load(rows, i + 1, j, width)
                    store(rows, i, j, width, cosine * above - sine * below)
                    store(rows, i + 1, j, width, sine * above + cosine * below)
            bands[0, first] -= change
            bands[1, first], bands[1, last] = entry, 0.0
