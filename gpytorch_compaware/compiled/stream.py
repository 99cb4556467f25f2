"""The loops of a stream whose window is compressed. See `compiled.window` for their arguments."""

import math

from gpytorch_compaware.compiled.blas import copy, dot, inner_products, multiply, rescale, set_diagonal
from gpytorch_compaware.compiled.compression import best_combinations, whiten
from gpytorch_compaware.compiled.covariance import covariance, prior_variance
from gpytorch_compaware.compiled.jit import Array, loop, subroutine
from gpytorch_compaware.compiled.rounding import ALLOWANCE_PENALTY, NOISE_FLOOR, PADDING
from gpytorch_compaware.compiled.window import WINDOW, Arrays, are_finite, write_prediction, write_sample

__all__ = ["append", "are_finite", "compress", "multiply_out", "predict", "prepare"]

_COMPRESSED = f"{WINDOW}, i8[:, ::1], i8, i8, i8, f8[::1], f8[:, :, ::1]"
"""The window's arrays, and then a compressed one's state.

`extent`, `largest` and `oldest` are as in `streaming.compiled_window`. `first` is the table's first column of mixing,
`size` the number of samples, and `used` the number of directions.
"""

STORED, COVERED, SHIFT, PLAIN = range(4)
"""The columns of a compressed window's `extent`."""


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
    set_diagonal(mixing[plain:, :used], 0.0)
    for i in range(plain, used):
        mixing[i, i] = 1.0
    extent[STORED], extent[COVERED], extent[SHIFT], extent[PLAIN] = used, size, 0, used


@loop(f"void({WINDOW}, i8[:, ::1], i8, i8, i8, f8[:, :, ::1], f8[:, ::1], f8[:, :])")
def predict(window: Arrays, extent: Array, first: int, size: int, used: int, out: Array, work: Array, x: Array) -> None:
    """Fill `2 × outputs × m` with the mean and the variance at `m × d` inputs. `work` has three rows of scratch."""
    codes, weights, noise, samples, directions, table, _ = window
    group = out.shape[1] // len(noise)
    for i in range(len(x)):
        for member in range(len(noise) - 1, -1, -1):  # an update leaves the last members in the cache
            cross = work[2:3, :size]
            covariance(cross, codes, weights[member], x[i:], samples)
            _project(work, cross, directions[member], table[member, :used, first:], extent[member])
            prior = prior_variance(codes, weights[member], x[i])
            write_prediction(out[:, member * group : (member + 1) * group, i], work[:1, :used], table[member], prior)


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
    """Add `x[index]` and `y[:, index]` to a compressed window that has room, with its unit vector as an action.

    This is `Window._append` and `Window._extend_cost`. `costs` is `b × slots × slots`, and `work` has three rows of
    scratch. The caller adds one to `size` and to `used`.
    """
    codes, weights, noise, samples, directions, table, scratch = window
    write_sample(samples, size, x, y, index)
    group, overlap = len(y) // len(noise), work[:1, :used]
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
        for i in range(used):
            rows[i, own] = 0.0
        prior = work[2, size]
        scale = 1 / math.sqrt(max(prior - dot(overlap, overlap), 0.0) + max(noise[member], NOISE_FLOOR * prior))
        row = rows[used : used + 1, : own + 1]
        multiply(row, overlap, rows[:used], -1.0, True)
        rescale(row, scale)
        if extent[member, PLAIN] == used:  # the coupling must be that of the stored row, with its very rounding errors
            _multiply_out(directions[member], rows[: used + 1, first:], scratch[0], extent[member], size + 1)
            for j in range(first - group):
                oldest[member, j, size] = work[2, j]
            inner_products(
                rows[used : used + 1, group:first], directions[member, used:], oldest[member, :, : size + 1], False
            )

        border = cost[used : used + 1, :used]
        multiply(border, overlap, cost[:used], -scale, False)
        copy(cost[:used, used : used + 1], border.T)
        cost[used, used] = scale * (scale * noise[member] - dot(overlap, border))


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


@loop(f"void({_COMPRESSED}, f8[:, :, ::1], f8[:, :, ::1], i8, i8)")
def compress(
    window: Arrays,
    extent: Array,
    first: int,
    size: int,
    used: int,
    largest: Array,
    oldest: Array,
    costs: Array,
    steps: Array,
    leaving: int,
    rank: int,
) -> None:
    """Cut the oldest samples from a prepared window and keep its best `rank` directions, as `Window._compress` does.

    `leaving` samples go. Only the mixing changes, so the stored rows are not touched. `steps` is scratch for
    `eigen.diagonalise`. The caller updates `size` and `used`.
    """
    _, _, noise, samples, directions, table, scratch = window
    group = first - oldest.shape[1]
    width, r, spare = len(samples) - group * len(noise), used, scratch[3:]
    count, protected = min(r, rank), min(group, rank // 2, r)
    for member in range(len(noise)):
        rows, cost = table[member, :r], costs[member, :r, :r]
        gram, white, gone = scratch[0, :r, :r], scratch[1, :r, :r], directions[member, :r, :leaving]
        coupling = rows[:, group : group + leaving]
        gone_rows, coupling_rows = spare[0, :leaving, :r], spare[1, :leaving, :r]
        copy(gone_rows, gone.T)
        padding = PADDING * (1 + largest[member] * dot(gone_rows, gone_rows))

        # DᵀK̂D = I, less the terms in which a leaving sample takes part.
        multiply(coupling, gone, oldest[member, :leaving], -0.5, True)
        copy(coupling_rows, coupling.T)
        multiply(gram, coupling, gone_rows, -1.0, False)
        multiply(gram, gone, coupling_rows, -1.0, True)
        multiply(cost, gone, gone_rows, -noise[member], True)
        for i in range(r):
            gram[i, i] += 1 + padding
            cost[i, i] += ALLOWANCE_PENALTY * padding
        targets = spare[1, :leaving, :group]
        copy(targets, samples[width + member * group :].T)
        multiply(rows[:, :group], gone, targets, -1.0, True)
        whiten(white, gram, padding)

        means = scratch[2, :r, :protected]
        multiply(means, white, rows, 1.0, False)
        best = gram[:count]
        best_combinations(best, white, cost, means, spare, steps)
        multiply(scratch[1, :count, :group], best, rows, 1.0, False)
        copy(rows[:count, :group], scratch[1])
        copy(rows[:count, first : first + r], best)
        extent[member, COVERED] -= leaving
        extent[member, SHIFT], extent[member, PLAIN] = leaving, 0
    copy(samples[:, : size - leaving], samples[:, leaving:])
