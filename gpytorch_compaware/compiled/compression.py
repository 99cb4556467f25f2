"""The compiled form of `streaming.compression`. r is the number of directions."""

import math

from gpytorch_compaware.compiled.blas import copy, inner_products, multiply, rescale, set_diagonal
from gpytorch_compaware.compiled.eigen import (
    diagonalise,
    reflect,
    reflect_both_sides,
    to_mirror,
    tridiagonalise,
    undo_steps,
)
from gpytorch_compaware.compiled.jit import Array, subroutine
from gpytorch_compaware.compiled.simd import lanes

_BAND = 16
"""Products with a triangular matrix skip its zeros in blocks of this size."""


@subroutine("void(f8[:, :], f8[:, :], f8)")
def whiten(white: Array, gram: Array, least: float) -> None:
    """Fill an `r × r` matrix with the inverse Cholesky factor T, such that T G Tᵀ = I.

    G is overwritten, and no pivot is taken below `least`.
    """
    set_diagonal(white, 1.0)
    for i in range(len(gram)):
        top = i // _BAND * _BAND
        if i == top:  # the earlier bands' part, as matrix products
            earlier = gram[:i, i : i + _BAND].T
            multiply(gram[i : i + _BAND, i:], earlier, gram[:i, i:], -1.0, True)
            multiply(white[i : i + _BAND, :i], earlier, white[:i], -1.0, True)
        earlier, upper, lower = gram[top:i, i : i + 1].T, gram[i : i + 1, top:], white[i : i + 1, : top + _BAND]
        multiply(upper, earlier, gram[top:i, top:], -1.0, True)
        multiply(lower, earlier, white[top:i], -1.0, True)
        scale = 1 / math.sqrt(max(gram[i, i], least))
        rescale(upper, scale)
        rescale(lower, scale)


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8[:, :, :])")
def _congruence(out: Array, lower: Array, middle: Array, scratch: Array) -> None:
    """Set `out` to lower · middle · lowerᵀ, all `r × r`, for a lower triangular factor. The scratch holds two more."""
    r = len(out)
    half, upper = scratch[0, :r, :r], scratch[1, :r, :r]
    copy(upper, lower.T)
    for top in range(0, r, _BAND):
        stop = top + _BAND
        multiply(half[top:stop, :stop], lower[top:], middle[:stop], 1.0, False)
        multiply(out[top:stop, :stop], half[top:], upper[:stop], 1.0, False)
    for i in range(r):
        for j in range(i):
            out[j, i] = out[i, j]


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8[:, :], f8[:, :, :], f8[:, :, :])")
def best_combinations(best: Array, white: Array, cost: Array, means: Array, scratch: Array, steps: Array) -> None:
    """Fill `count × r` rows with the combinations worth keeping, and replace the cost by theirs.

    Any basis of their span would give the same posterior, but not in floating point: sorted eigenvectors keep the
    directions with large entries apart from those that explain much variance, and a mixture loses digits at a small
    noise. For the same reason the whitening is applied last, and is not itself rotated.

    Args:
        best: The result.
        white: `r × r`, the whitening.
        cost: `r × r`. Its leading `count × count` block is overwritten.
        means: `r × k`, the whitened coordinates to protect. They are overwritten.
        scratch: Three matrices of at least `r × r`, and of k + 3 rows.
        steps: Room for `diagonalise` to record its steps.
    """
    (r, protected), count = means.shape, len(best)
    work, matrix, basis = scratch[1], scratch[2, :r, :r], scratch[0, :r, :count]
    bands, mirrors = work[1:3, :r], work[3:, :r]
    _congruence(matrix, white, cost, scratch)
    for q in range(protected):  # turn the first axes so that they span the means
        mirror = mirrors[q : q + 1]
        copy(mirror, means[:, q:].T)
        to_mirror(mirror, q)
        reflect(means, mirror, q)
        reflect_both_sides(matrix, mirror, work, q)
    tridiagonalise(bands, matrix, work, protected)
    taken = diagonalise(bands, steps, protected)

    set_diagonal(basis, 0.0)
    for start in range(0, count, lanes(basis)):  # so few columns stay in the fastest cache
        columns, lowest = basis[:, start : start + lanes(basis)], 0
        for place in range(start, start + columns.shape[1]):
            chosen = place if place < protected else protected
            for i in range(protected, r if place >= protected else 0):  # the cheapest that is left
                chosen = i if bands[0, i] < bands[0, chosen] else chosen
            basis[chosen, place], lowest = 1.0, max(lowest, chosen)
            bands[1, place], bands[0, chosen] = bands[0, chosen], math.inf
        undo_steps(columns, steps[:, :taken], lowest)
        for i in range(r - 2, protected - 1, -1):
            reflect(columns, matrix[i:], i + 1)
        for q in range(protected - 1, -1, -1):
            reflect(columns, mirrors[q:], q)
    for j in range(0, r, _BAND):
        multiply(best[:, j : j + _BAND], basis[j:].T, white[j:, j:], 1.0, False)

    # Among the eigenvectors the new cost is diagonal, so only the protected rows need products.
    images, kept = matrix[:protected], cost[:count, :count]
    multiply(images, best, cost, 1.0, False)
    set_diagonal(kept, 0.0)
    inner_products(kept[:protected], images, best, False)
    for i in range(count):
        for j in range(min(i, protected)):
            kept[i, j] = kept[j, i]
        if i >= protected:
            kept[i, i] = bands[1, i]
