"""The compiled form of `streaming.compression`. r is the number of directions."""

import math

from gpytorch_compaware.compiled.blas import copy, multiply
from gpytorch_compaware.compiled.eigen import diagonalise, reflect, to_mirror, tridiagonalise
from gpytorch_compaware.compiled.jit import Array, subroutine


@subroutine("void(f8[:, :], f8[:, :], f8)")
def whiten(white: Array, gram: Array, least: float) -> None:
    """Fill an `r × r` matrix with T, such that T G Tᵀ = I. G is overwritten, and no pivot is taken below `least`."""
    r = len(gram)
    for i in range(r):
        for j in range(r):
            white[i, j] = i == j
        earlier = gram[:i, i : i + 1].T
        multiply(gram[i : i + 1, i:], earlier, gram[:i, i:], -1.0, True)
        multiply(white[i : i + 1, :i], earlier, white[:i, :i], -1.0, True)
        scale = 1 / math.sqrt(max(gram[i, i], least))
        for j in range(i, r):
            gram[i, j] *= scale
        for j in range(i + 1):
            white[i, j] *= scale


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8[:, :, :])")
def congruence(out: Array, left: Array, middle: Array, scratch: Array) -> None:
    """Set `out`, which may overlap the others, to left · middle · leftᵀ. The scratch holds two matrices."""
    m, r = left.shape
    multiply(scratch[0, :m, :r], left, middle, 1.0, False)
    copy(scratch[1, :r, :m], left.T)
    multiply(out, scratch[0, :m, :r], scratch[1, :r, :m], 1.0, False)
    for i in range(m):  # an asymmetry would grow from one compression to the next
        for j in range(i):
            out[i, j] = out[j, i]


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8[:, :], f8[:, :, :])")
def best_combinations(best: Array, white: Array, cost: Array, means: Array, scratch: Array) -> None:
    """Fill `count × r` rows with the combinations worth keeping.

    Any basis of their span would give the same posterior, but not in floating point: sorted eigenvectors keep the
    directions with large entries apart from those that explain much variance, and a mixture loses digits at a small
    noise. For the same reason the whitening is applied last, and is not itself rotated.

    Args:
        best: The result.
        white: `r × r`, the whitening.
        cost: `r × r`.
        means: `r × k`, the whitened coordinates to protect. They are overwritten.
        scratch: Four matrices of at least `r × r`, and five rows.
    """
    r, protected = means.shape
    work, basis = scratch[1], scratch[3, :r, :r]
    for i in range(r):
        for j in range(r):
            basis[i, j] = i == j
    for q in range(protected):
        mirror = work[1:2, : r - q]
        copy(mirror, means[q:, q:].T)
        to_mirror(mirror)
        reflect(means[q:], mirror, work)
        reflect(basis[q:], mirror, work)
    free, n = basis[protected:], r - protected
    matrix, bands = scratch[2, :n, :n], work[3:]
    multiply(scratch[2, :n, :r], free, white, 1.0, False)
    congruence(matrix, scratch[2, :n, :r], cost, scratch)
    tridiagonalise(bands, matrix, free, work)
    diagonalise(bands, free)
    for place in range(len(best) - protected):  # the cheapest first
        least = place
        for i in range(place, n):
            least = i if bands[0, i] < bands[0, least] else least
        bands[0, least] = bands[0, place]
        for j in range(r):
            free[place, j], free[least, j] = free[least, j], free[place, j]
    multiply(best, basis, white, 1.0, False)
