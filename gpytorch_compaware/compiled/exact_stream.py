"""The loops of a stream whose window is exact. See `compiled.window` for their arguments.

The directions are the rows of the inverse Cholesky factor of K̂, which is lower triangular. A new sample adds a row. To
forget a sample, Givens rotations gather its column into one carried row, which is dropped, and the others stay
triangular (Golub and Van Loan, Matrix Computations, §6.5). The rows before the sample's own are not touched. With aᵢ
the entry of row dᵢ in that column, and ℓᵢ² = Σ_{k≤i} aₖ², the rotations come to

    dᵢ ← (ℓᵢ / ℓᵢ₊₁) dᵢ₊₁ − aᵢ₊₁ / (ℓᵢ ℓᵢ₊₁) · Σ_{k≤i} aₖ dₖ
"""

import math
from typing import Any

from gpytorch_compaware.compiled.blas import copy, dot, inner_products, multiply, rescale, set_diagonal
from gpytorch_compaware.compiled.covariance import covariance, prior_variance
from gpytorch_compaware.compiled.jit import Array, inline, loop, subroutine
from gpytorch_compaware.compiled.posterior import remaining_variance
from gpytorch_compaware.compiled.rounding import EXACT_ALLOWANCE, NOISE_FLOOR, TIE_BREAK
from gpytorch_compaware.compiled.simd import filled, lanes, load, store, total
from gpytorch_compaware.compiled.window import EPSILON, WINDOW, Arrays, are_finite, write_prediction, write_sample

__all__ = ["SCRATCH_ROWS", "are_finite", "joint", "predict", "replace", "slide"]

_CROSS, _OVERLAP, _NEW, _CARRIED, _CARRIED_COORDINATES, _SHARES, _ROTATIONS = range(7)
"""The rows of the scratch. The rotations take three: the two factors above, and aᵢ₊₁."""

SCRATCH_ROWS = _ROTATIONS + 3
_LN2 = math.log(2)


@subroutine("void(f8[:, ::1], f8[:, ::1], i8, f8[:, ::1])")
def _start_forgetting(rows: Array, coordinates: Array, leaving: int, work: Array) -> None:
    """Write the rotations that drop a sample from n directions, and apply them to the `n × g` coordinates."""
    length, group = rows[leaving, leaving], coordinates.shape[1]
    for j in range(0, leaving, lanes(rows)):
        store(work, _CARRIED, j, leaving, length * load(rows, leaving, j, leaving))
    squares = length * length
    for k in range(group):
        work[_CARRIED_COORDINATES, k] = length * coordinates[leaving, k]
    for i in range(leaving, len(coordinates) - 1):
        entry, before = rows[i + 1, leaving], length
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
def _rotate(
    rows: Array, i: int, j: int, leaving: int, rotation: tuple[float, float, float], carried: Any
) -> tuple[Any, Any]:
    """Store the vector at column j of the new direction i. Return it, and the same vector of the carried row."""
    kept, taken, entry = rotation
    old = load(rows, i + 1, j + 1, j + 1 + lanes(rows))
    if j < leaving:  # the columns before the leaving one stay where they are
        old = load(rows, i + 1, j, leaving) + (old - load(rows, i + 1, j + 1, leaving + 1))
    new = kept * old - taken * carried
    store(rows, i, j, j + lanes(rows), new)
    return new, carried + entry * old


@subroutine("i8(f8[:, ::1], i8, i8, f8[:, ::1])")
def _forget(rows: Array, leaving: int, count: int, work: Array) -> int:
    """Rotate the directions into their first `count` rows. Return up to which they are also taken off the new row.

    Memory is the limit, so they go four at a time, and each four are used for the new row while they are at hand.
    """
    done = count - (count - leaving) % 4
    for i in range(leaving, done, 4):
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
            new, carried = _rotate(rows, i, j, leaving, first, carried)
            a += new * cross
            new, carried = _rotate(rows, i + 1, j, leaving, second, carried)
            b += new * cross
            new, carried = _rotate(rows, i + 2, j, leaving, third, carried)
            c += new * cross
            new, carried = _rotate(rows, i + 3, j, leaving, fourth, carried)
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
            _, carried = _rotate(rows, i, j, leaving, _rotation(work, i), load(work, _CARRIED, j, count))
            store(work, _CARRIED, j, count, carried)
    return done


@subroutine("void(f8[:, ::1], i8, i8, f8[:, ::1])")
def _take_off(rows: Array, first: int, end: int, work: Array) -> None:
    """Write the new sample's overlaps with some directions, and take those directions off its row."""
    for start in range(first, end, 8):
        stop = min(start + 8, end)
        band, part = rows[start:stop, :stop], work[_OVERLAP:_NEW, start:stop]
        inner_products(part, work[_CROSS:_OVERLAP], band, False)
        multiply(work[_NEW:_CARRIED, :stop], part, band, -1.0, True)


@subroutine(f"void({WINDOW}, i8, i8, f8[:, :], f8[:, :], i8)")
def _add(window: Arrays, last: int, leaving: int, x: Array, y: Array, index: int) -> None:
    codes, weights, noise, samples, directions, table, scratch = window
    if leaving >= 0:
        copy(samples[:, leaving:last], samples[:, leaving + 1 :])
    write_sample(samples, last, x, y, index)
    work, group = scratch[0], table.shape[2]
    cross, overlap = work[_CROSS:_OVERLAP, : last + 1], work[_OVERLAP:_NEW, :last]
    for member in range(len(noise)):
        rows, coordinates, done = directions[member], table[member], 0
        covariance(cross, codes, weights[member], x[index:], samples)
        set_diagonal(work[_NEW:_CARRIED_COORDINATES], 0.0)
        if leaving >= 0:
            _take_off(rows, 0, leaving, work)
            _start_forgetting(rows, coordinates, leaving, work)
            done = _forget(rows, leaving, last, work)
        _take_off(rows, done, last, work)
        prior, floor = cross[0, last], NOISE_FLOOR + EXACT_ALLOWANCE * samples.shape[1] ** 2
        scale = 1 / math.sqrt(max(prior - dot(overlap, overlap), 0.0) + max(noise[member], floor * prior))
        work[_NEW, last], row = 1.0, rows[last : last + 1, : last + 1]
        copy(row, work[_NEW:])
        rescale(row, scale)
        for k in range(group):
            coordinates[last, k] = scale * y[member * group + k, index]
        multiply(coordinates[last : last + 1], overlap, coordinates[:last], -scale, True)


@loop(f"void({WINDOW}, i8, i8, f8[:, :], f8[:, :], i8)")
def slide(window: Arrays, last: int, leaving: int, x: Array, y: Array, index: int) -> None:
    """Make `x[index]` and `y[:, index]` sample number `last`. The sample `leaving` goes first, unless that is −1."""
    _add(window, last, leaving, x, y, index)


@subroutine("i8(f8[:, :, ::1], f8[::1], f8[::1], f8[:, ::1])")
def _least_useful(directions: Array, noise: Array, wear: Array, work: Array) -> int:
    """Return the sample of a full window that is worth least, as `streaming.window` defines that."""
    size = len(wear)
    work[_SHARES, :size] = 1.0
    for member in range(len(noise)):
        rows = directions[member]
        for j in range(0, size, lanes(rows)):
            squares = filled(rows, 0.0)
            for i in range(j, size):
                entries = load(rows, i, j, j + lanes(rows))
                squares += entries * entries
            store(work, _SHARES, j, size, noise[member] * squares * load(work, _SHARES, j, size))
    leaving, least = 0, math.inf
    for j in range(size):
        worth = -math.log(work[_SHARES, j]) * (math.exp(-_LN2 * wear[j]) if wear[j] else 1.0) * (1 + TIE_BREAK * j)
        if worth < least:
            leaving, least = j, worth
    return leaving


@loop(f"void({WINDOW}, i8, b1, f8[::1], f8, f8[:, :], f8[:, :], i8)")
def replace(window: Arrays, last: int, full: bool, wear: Array, rate: float, x: Array, y: Array, index: int) -> None:
    """Add a sample as `slide` does. If the window is full, its least useful sample goes first."""
    _, _, noise, _, directions, _, scratch = window
    leaving = _least_useful(directions, noise, wear, scratch[0]) if full else -1
    _add(window, last, leaving, x, y, index)
    if rate == 0:
        return
    shares, whole = scratch[0, _SHARES], 0.0
    for j in range(last):
        shares[j] = 0.0
        for member in range(len(noise)):
            weight = min(directions[member, last, j] / directions[member, last, last], 0.0)
            shares[j] += weight * weight
        whole += shares[j]
    for j in range(last):
        wear[j] = wear[j + (0 <= leaving <= j)] + rate * (shares[j] / whole if whole else 0.0)
    wear[last] = 0.0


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


@loop(f"void({WINDOW}, f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], i8, f8[:, ::1])")
def joint(window: Arrays, mean: Array, out: Array, work: Array, count: int, columns: Array) -> None:
    """Fill the `outputs × m` mean and the `b × m × m` covariance at `d × m` inputs, from the first `count` directions.

    `work` is `2 × m × max(count, m)`.
    """
    codes, weights, noise, samples, directions, table, _ = window
    x, group, m = columns.T, table.shape[2], columns.shape[1]
    cross, projection = work[0, :, :count], work[1, :, :count]
    for member in range(len(noise)):
        covariance(cross, codes, weights[member], x, samples)
        for start in range(0, count, 16):
            stop = min(start + 16, count)
            inner_products(projection[:, start:stop], cross, directions[member, start:, :stop], False)
        covariance(out[member], codes, weights[member], x, columns)
        inner_products(work[0, :, :m], projection, projection, False)
        for i in range(m):
            variance = remaining_variance(out[member, i, i], work[0, i, i], EPSILON)
            for j in range(m):
                out[member, i, j] = variance if i == j else out[member, i, j] - work[0, i, j]
            for k in range(group):
                shift = 0.0
                for j in range(count):
                    shift += projection[i, j] * table[member, j, k]
                mean[member * group + k, i] = shift
