"""The loops of `streaming.compiled_window`, which describes the arrays that they work on.

Most take a tuple of the arrays that every window has, then a compressed window's state, and then arguments of their
own. `member` counts the b distinct covariances, and g outputs share each.
"""

import math

from gpytorch_compaware.compiled.blas import copy, inner_products, multiply
from gpytorch_compaware.compiled.compression import best_combinations, congruence, whiten
from gpytorch_compaware.compiled.covariance import covariance, prior_variance
from gpytorch_compaware.compiled.jit import Array, inline, loop, subroutine
from gpytorch_compaware.compiled.posterior import remaining_variance
from gpytorch_compaware.compiled.simd import filled, lanes, load, store, total
from gpytorch_compaware.streaming.compression import ALLOWANCE_PENALTY, PADDING

# codes, weights, noise, samples, directions, table, scratch
_WINDOW = "Tuple((i8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1]))"
# and extent, first, size, used, largest, oldest
_COMPRESSED = f"{_WINDOW}, i8[:, ::1], i8, i8, i8, f8[::1], f8[:, :, ::1]"

Arrays = tuple[Array, ...]
_EPSILON = 2.0**-52

STORED, COVERED, SHIFT, PLAIN = range(4)
"""The columns of a compressed window's `extent`."""


@loop("b1(f8[:, :], f8[:, :])")
def are_finite(x: Array, y: Array) -> bool:
    """Return whether the squares of two matrices have a finite sum."""
    squares = 0.0
    for matrix in (x, y):
        for i in range(len(matrix)):
            for j in range(matrix.shape[1]):
                squares += matrix[i, j] * matrix[i, j]
    return math.isfinite(squares)


@inline
def _write_sample(samples: Array, place: int, x: Array, y: Array, i: int) -> None:
    width = x.shape[1]
    for k in range(len(samples)):
        samples[k, place] = x[i, k] if k < width else y[k - width, i]


@loop(f"void({_WINDOW}, i8, b1, f8[:, :], f8[:, :], i8)")
def slide(  # noqa: C901 (one pass over the rows does all of the work)
    window: Arrays, last: int, forget: bool, x: Array, y: Array, index: int
) -> None:
    """Make `x[index]` and `y[:, index]` sample number `last` of an exact window, which may first forget its oldest.

    The directions are the rows of the inverse Cholesky factor of K̂. Givens rotations gather the oldest sample's column
    into one carried row, which is dropped; the others stay triangular. Each is used for the new row while at hand.
    """
    codes, weights, noise, samples, directions, table, scratch = window
    if forget:
        copy(samples[:, :last], samples[:, 1:])
    _write_sample(samples, last, x, y, index)
    work, group, end = scratch[0], table.shape[2], directions.shape[2]  # rows: k(x, X), carried, new, carried Dᵀy
    for member in range(len(noise)):
        rows, coordinates = directions[member], table[member]
        covariance(work[:1, : last + 1], codes, weights[member], x[index : index + 1], samples)
        schur_complement, carried = work[0, last], rows[0, 0]
        for j in range(last + 1):
            work[1, j] = work[2, j] = 0.0
        for k in range(group):
            work[3, k], work[4, k] = coordinates[0, k], y[member * group + k, index]
        for i in range(last):
            products = filled(work, 0.0)
            if forget:
                length = math.sqrt(carried * carried + rows[i + 1, 0] * rows[i + 1, 0])
                cosine, sine, carried = carried / length, rows[i + 1, 0] / length, length
                for j in range(0, i + 1, lanes(work)):
                    old, other = load(rows, i + 1, j + 1, end), load(work, 1, j, end)
                    new = cosine * old - sine * other
                    store(work, 1, j, end, cosine * other + sine * old)
                    store(rows, i, j, end, new)
                    products += new * load(work, 0, j, end)
                for k in range(group):
                    coordinates[i, k] = cosine * coordinates[i + 1, k] - sine * work[3, k]
                    work[3, k] = cosine * work[3, k] + sine * coordinates[i + 1, k]
            else:
                for j in range(0, i + 1, lanes(work)):
                    products += load(rows, i, j, end) * load(work, 0, j, end)
            overlap = total(products)
            schur_complement -= overlap * overlap
            for j in range(0, i + 1, lanes(work)):
                store(work, 2, j, end, load(work, 2, j, end) - overlap * load(rows, i, j, end))
            for k in range(group):
                work[4, k] -= overlap * coordinates[i, k]
        scale = 1 / math.sqrt(max(schur_complement, 0.0) + noise[member])
        work[2, last] = 1.0
        for j in range(last + 1):
            rows[last, j] = scale * work[2, j]
        for k in range(group):
            coordinates[last, k] = scale * work[4, k]


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8[:, :], i8[::1])")
def _project(work: Array, cross: Array, directions: Array, mixing: Array, extent: Array) -> None:
    """Write the products of a `1 × size` row with a compressed window's directions into the first of two work rows."""
    stored, covered, shift = extent[STORED], extent[COVERED], extent[SHIFT]
    count = stored + cross.shape[1] - covered
    if extent[PLAIN] == len(mixing):
        inner_products(work[:1, :stored], cross, directions[:, :covered], False)
        return
    inner_products(work[1:2, :stored], cross, directions[:, shift : shift + covered], False)
    for j in range(stored, count):
        work[1, j] = cross[0, covered + j - stored]
    inner_products(work[:1, : len(mixing)], work[1:2], mixing[:, :count], False)


@subroutine("void(f8[:, :], f8[:, :], f8[:, ::1], i8[::1], i8)")
def _multiply_out(directions: Array, mixing: Array, scratch: Array, extent: Array, size: int) -> None:
    """Store one member's directions themselves, and leave the identity as their mixing."""
    stored, covered, shift, plain, used = extent[STORED], extent[COVERED], extent[SHIFT], extent[PLAIN], len(mixing)
    step = scratch.shape[1] // 32 * 32
    for j in range(0, covered, step):
        part = scratch[plain:used, : min(step, covered - j)]
        multiply(part, mixing[plain:], directions[:stored, shift + j :], 1.0, False)
        copy(directions[plain:used, j : j + part.shape[1]], part)
    copy(directions[:used, covered:size], mixing[:, stored:])
    for i in range(plain, used):
        for j in range(used):
            mixing[i, j] = i == j
    extent[STORED], extent[COVERED], extent[SHIFT], extent[PLAIN] = used, size, 0, used


@loop(f"void({_WINDOW}, i8[:, ::1], i8, i8, i8, f8[:, :, ::1], f8[:, ::1], f8[:, :])")
def predict(window: Arrays, extent: Array, first: int, size: int, used: int, out: Array, work: Array, x: Array) -> None:
    """Fill `2 × outputs × m` with the mean and the variance at `m × d` inputs.

    An exact window has no `extent`. `first` is the table's first column of mixing.
    """
    codes, weights, noise, samples, directions, table, _ = window
    group = out.shape[1] // len(noise)
    for i in range(len(x)):
        for member in range(len(noise)):
            cross = work[2:3, :size]
            covariance(cross, codes, weights[member], x[i : i + 1], samples)
            if len(extent):
                _project(work, cross, directions[member], table[member, :used, first:], extent[member])
            else:
                for j in range(0, used, 16):  # the rows are triangular
                    stop = min(j + 16, used)
                    inner_products(work[:1, j:stop], cross, directions[member, j:, :stop], False)
            explained = 0.0
            for j in range(used):
                explained += work[0, j] * work[0, j]
            variance = remaining_variance(prior_variance(codes, weights[member], x[i]), explained, _EPSILON)
            for k in range(group):
                mean = 0.0
                for j in range(used):
                    mean += work[0, j] * table[member, j, k]
                out[0, member * group + k, i], out[1, member * group + k, i] = mean, variance


@loop(f"void({_COMPRESSED}, f8[:, :, ::1], f8[:, ::1], f8[:, :], f8[:, :], i8)")
def append(
    window: Arrays,
    extent: Array,
    first: int,
    size: int,
    used: int,
    largest: Array,
    oldest: Array,
    costs: Array,
    work: Array,
    x: Array,
    y: Array,
    index: int,
) -> None:
    """Add `x[index]` and `y[:, index]` to a compressed window that has room, with its unit vector as an action."""
    codes, weights, noise, samples, directions, table, scratch = window
    _write_sample(samples, size, x, y, index)
    group = len(y) // len(noise)
    for member in range(len(noise)):
        rows, cost = table[member], costs[member]
        covariance(work[2:3, : size + 1], codes, weights[member], x[index : index + 1], samples)
        _project(work, work[2:3, :size], directions[member], rows[:used, first:], extent[member])
        largest[member] = max(largest[member], work[2, size])

        # The action's own row of the table, from which its overlap with the directions is then taken.
        own = first + extent[member, STORED] + size - extent[member, COVERED]
        for j in range(own):
            rows[used, j] = y[member * group + j, index] if j < group else 0.0
        rows[used, own] = 1.0
        schur_complement = work[2, size]
        for i in range(used):
            rows[i, own] = 0.0
            schur_complement -= work[0, i] * work[0, i]
        scale = 1 / math.sqrt(max(schur_complement, 0.0) + noise[member])
        multiply(rows[used : used + 1, :own], work[:1], rows[:used], -1.0, True)
        for j in range(own + 1):
            rows[used, j] *= scale
        if extent[member, PLAIN] == used:  # the coupling must be that of the stored row, with its very rounding errors
            _multiply_out(directions[member], rows[: used + 1, first:], scratch[0], extent[member], size + 1)
            for j in range(first - group):
                oldest[member, j, size] = work[2, j]
            inner_products(
                rows[used : used + 1, group:first], directions[member, used:], oldest[member, :, : size + 1], False
            )

        multiply(cost[used : used + 1, :used], work[:1], cost[:used], -scale, False)
        corner = scale * noise[member]
        for i in range(used):
            cost[i, used] = cost[used, i]
            corner -= work[0, i] * cost[used, i]
        cost[used, used] = scale * corner


@loop("void(f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], i8[:, ::1], i8, i8, i8)")
def multiply_out(
    directions: Array, table: Array, scratch: Array, extent: Array, first: int, size: int, used: int
) -> None:
    """Store every member's directions themselves."""
    for member in range(len(extent)):
        if extent[member, PLAIN] < used:
            _multiply_out(directions[member], table[member, :used, first:], scratch[0], extent[member], size)


@loop(f"void({_COMPRESSED}, i8)")
def prepare(
    window: Arrays, extent: Array, first: int, size: int, used: int, largest: Array, oldest: Array, member: int
) -> None:
    """Multiply out one member, and compute afresh its coordinates and all that the next cut needs of it."""
    codes, weights, noise, samples, directions, table, scratch = window
    rows, columns = table[member, :used], oldest[member, :, :size]
    group = first - len(columns)
    _multiply_out(directions[member], rows[:, first:], scratch[0], extent[member], size)
    covariance(columns, codes, weights[member], samples.T, samples)
    for j in range(len(columns)):
        columns[j, j] += noise[member]
    targets = samples[len(samples) - (len(noise) - member) * group :, :size]
    inner_products(rows[:, :group].T, targets, directions[member, :, :size], False)
    inner_products(rows[:, group:first], directions[member], columns, False)
    largest[member] = 0.0
    for j in range(size):
        largest[member] = max(largest[member], prior_variance(codes, weights[member], samples[:, j]))


@loop(f"void({_COMPRESSED}, f8[:, :, ::1], i8, i8)")
def compress(
    window: Arrays,
    extent: Array,
    first: int,
    size: int,
    used: int,
    largest: Array,
    oldest: Array,
    costs: Array,
    leaving: int,
    rank: int,
) -> None:
    """Cut the oldest samples from a prepared window and keep its best `rank` directions, as `Window._compress` does."""
    _, _, noise, samples, directions, table, scratch = window
    group = first - oldest.shape[1]
    width, r, spare = len(samples) - group * len(noise), used, scratch[3:]
    count, protected = min(r, rank), min(group, rank // 2, r)
    for member in range(len(noise)):
        rows, cost = table[member, :r], costs[member, :r, :r]
        gram, white, gone = scratch[0, :r, :r], scratch[1, :r, :r], directions[member, :r, :leaving]
        coupling, gone_rows = rows[:, group : group + leaving], spare[0, :leaving, :r]
        copy(gone_rows, gone.T)
        squares = 0.0
        for j in range(leaving):
            for i in range(r):
                squares += gone_rows[j, i] * gone_rows[j, i]
        padding = PADDING * (1 + largest[member] * squares)

        # DᵀK̂D = I, less the terms in which a leaving sample takes part.
        multiply(coupling, gone, oldest[member, :leaving], -0.5, True)
        multiply(white, coupling, gone_rows, 1.0, False)
        multiply(cost, gone, gone_rows, -noise[member], True)
        for i in range(r):
            for j in range(i, r):
                gram[i, j] = -white[i, j] - white[j, i]
            gram[i, i] += 1 + padding
            cost[i, i] += ALLOWANCE_PENALTY * padding
        targets = spare[1, :leaving, :group]
        copy(targets, samples[width + member * group :].T)
        multiply(rows[:, :group], gone, targets, -1.0, True)
        whiten(white, gram, padding)

        means = scratch[2, :r, :protected]
        multiply(means, white, rows, 1.0, False)
        best = gram[:count]
        best_combinations(best, white, cost, means, spare)
        congruence(cost[:count, :count], best, cost, spare)
        multiply(scratch[1, :count, :group], best, rows, 1.0, False)
        copy(rows[:count, :group], scratch[1])
        copy(rows[:count, first : first + r], best)
        extent[member, COVERED] -= leaving
        extent[member, SHIFT], extent[member, PLAIN] = leaving, 0
    copy(samples[:, : size - leaving], samples[:, leaving:])
