"""The loops of a stream whose window is exact. See `compiled.window` for their arguments.

The directions are the rows of the inverse Cholesky factor of K̂, which is lower triangular. A new sample adds a row. To
forget the oldest, Givens rotations gather its column into one carried row, which is dropped, and the others stay
triangular (Golub and Van Loan, Matrix Computations, §6.5). With aᵢ the entry of row dᵢ in that column, and
ℓᵢ² = Σ_{k≤i} aₖ², the rotations come to

    dᵢ ← (ℓᵢ / ℓᵢ₊₁) dᵢ₊₁ − aᵢ₊₁ / (ℓᵢ ℓᵢ₊₁) · Σ_{k≤i} aₖ dₖ
"""

import math
from typing import Any

from gpytorch_compaware.compiled.blas import copy, dot, inner_products, multiply, rescale, set_diagonal
from gpytorch_compaware.compiled.covariance import covariance, prior_variance
from gpytorch_compaware.compiled.jit import Array, inline, loop, subroutine
from gpytorch_compaware.compiled.simd import filled, lanes, load, store, total
from gpytorch_compaware.compiled.window import WINDOW, Arrays, are_finite, write_prediction, write_sample

__all__ = ["SCRATCH_ROWS", "are_finite", "predict", "slide"]

_CROSS, _OVERLAP, _NEW, _CARRIED, _CARRIED_COORDINATES, _ROTATIONS = range(6)
"""The rows of the scratch. The rotations take three: the two factors above, and aᵢ₊₁."""

SCRATCH_ROWS = _ROTATIONS + 3


@subroutine("void(f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def _start_forgetting(rows: Array, coordinates: Array, work: Array) -> None:
    """Write the rotations that drop the first sample from n directions, and apply them to the `n × g` coordinates."""
    length, group = rows[0, 0], coordinates.shape[1]
    squares = length * length
    for k in range(group):
        work[_CARRIED_COORDINATES, k] = length * coordinates[0, k]
    for i in range(len(coordinates) - 1):
        entry, before = rows[i + 1, 0], length
        squares += entry * entry
        length = math.sqrt(squares)
        kept, taken = before / length, entry / (before * length)
        work[_ROTATIONS, i], work[_ROTATIONS + 1, i], work[_ROTATIONS + 2, i] = kept, taken, entry
        for k in range(group):
            old, carried = coordinates[i + 1, k], work[_CARRIED_COORDINATES, k]
            coordinates[i, k], work[_CARRIED_COORDINATES, k] = kept * old - taken * carried, carried + entry * old


@inline
def _rotation(work: Array, i: int) -> tuple[float, float, float]:
    return work[_ROTATIONS, i], work[_ROTATIONS + 1, i], work[_ROTATIONS + 2, i]


@inline
def _rotate(rows: Array, i: int, j: int, rotation: tuple[float, float, float], carried: Any) -> tuple[Any, Any]:
    """Store the vector at column j of the new direction i. Return it, and the same vector of the carried row."""
    kept, taken, entry = rotation
    old = load(rows, i + 1, j + 1, j + 1 + lanes(rows))
    new = kept * old - taken * carried
    store(rows, i, j, j + lanes(rows), new)
    return new, carried + entry * old


@subroutine("i8(f8[:, ::1], i8, f8[:, ::1])")
def _forget(rows: Array, count: int, work: Array) -> int:
    """Rotate the directions into their first `count` rows. Return how many have also been taken off the new row.

    Memory is the limit, so they go four at a time, and each four are used for the new row while they are at hand.
    """
    done = count // 4 * 4
    for i in range(0, done, 4):
        first, second, third, fourth = (
            _rotation(work, i),
            _rotation(work, i + 1),
            _rotation(work, i + 2),
            _rotation(work, i + 3),
        )
        a = b = c = d = filled(rows, 0.0)
        for j in range(0, i + 4, lanes(rows)):
            end = j + lanes(rows)  # the rows end in zeros
            carried, cross = load(work, _CARRIED, j, end), load(work, _CROSS, j, end)
            new, carried = _rotate(rows, i, j, first, carried)
            a += new * cross
            new, carried = _rotate(rows, i + 1, j, second, carried)
            b += new * cross
            new, carried = _rotate(rows, i + 2, j, third, carried)
            c += new * cross
            new, carried = _rotate(rows, i + 3, j, fourth, carried)
            d += new * cross
            store(work, _CARRIED, j, end, carried)
        overlaps = total(a), total(b), total(c), total(d)
        for k in range(4):
            work[_OVERLAP, i + k] = overlaps[k]
        for j in range(0, i + 4, lanes(rows)):
            end = j + lanes(rows)
            new = load(work, _NEW, j, end)
            for k in range(4):
                new -= overlaps[k] * load(rows, i + k, j, end)
            store(work, _NEW, j, end, new)
    for i in range(done, count):
        for j in range(0, i + 1, lanes(rows)):
            _, carried = _rotate(rows, i, j, _rotation(work, i), load(work, _CARRIED, j, count))
            store(work, _CARRIED, j, count, carried)
    return done


@loop(f"void({WINDOW}, i8, b1, f8[:, :], f8[:, :], i8)")
def slide(window: Arrays, last: int, forget: bool, x: Array, y: Array, index: int) -> None:
    """Make `x[index]` and `y[:, index]` sample number `last` of the window, which may first forget its oldest."""
    codes, weights, noise, samples, directions, table, scratch = window
    if forget:
        copy(samples[:, :last], samples[:, 1:])
    write_sample(samples, last, x, y, index)
    work, group = scratch[0], table.shape[2]
    cross, overlap = work[_CROSS:_OVERLAP, : last + 1], work[_OVERLAP:_NEW, :last]
    for member in range(len(noise)):
        rows, coordinates, done = directions[member], table[member], 0
        covariance(cross, codes, weights[member], x[index:], samples)
        set_diagonal(work[_NEW:_CARRIED_COORDINATES], 0.0)
        if forget:
            _start_forgetting(rows, coordinates, work)
            done = _forget(rows, last, work)
        for start in range(done, last, 8):
            stop = min(start + 8, last)
            band, part = rows[start:stop, :stop], overlap[:, start:stop]
            inner_products(part, cross, band, False)
            multiply(work[_NEW:_CARRIED, :stop], part, band, -1.0, True)
        scale = 1 / math.sqrt(max(cross[0, last] - dot(overlap, overlap), 0.0) + noise[member])
        work[_NEW, last], row = 1.0, rows[last : last + 1, : last + 1]
        copy(row, work[_NEW:])
        rescale(row, scale)
        for k in range(group):
            coordinates[last, k] = scale * y[member * group + k, index]
        multiply(coordinates[last : last + 1], overlap, coordinates[:last], -scale, True)


@loop(f"void({WINDOW}, i8, f8[:, :, ::1], f8[:, :])")
def predict(window: Arrays, size: int, out: Array, x: Array) -> None:
    """Fill `2 × outputs × m` with the mean and the variance at `m × d` inputs."""
    codes, weights, noise, samples, directions, table, scratch = window
    cross, projection, group = scratch[0, :1, :size], scratch[0, 1:2, :size], table.shape[2]
    for i in range(len(x)):
        # An update ends with the last rows of the last member, so those are the likeliest to be in the cache.
        for member in range(len(noise) - 1, -1, -1):
            covariance(cross, codes, weights[member], x[i:], samples)
            for start in range((size - 1) // 16 * 16, -1, -16):
                stop = min(start + 16, size)
                inner_products(projection[:, start:stop], cross, directions[member, start:, :stop], False)
            prior = prior_variance(codes, weights[member], x[i])
            write_prediction(out[:, member * group : (member + 1) * group, i], projection, table[member], prior)
