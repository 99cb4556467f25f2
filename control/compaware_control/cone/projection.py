"""The input nearest to a reference under cone constraints, and the check of any input against them.

Row c reads affine_cᵀ[1; u] + Σ_k ‖cones_ck [1; u]‖ ≤ 0, and only the first `len(cones)` rows have cones. Distance is
‖w‖ for u = reference + chart w. These are plain scalar loops, which `cone.compiled` compiles.
"""

import math

import numpy as np

from compaware_control.cone.active_set import INFEASIBLE, UNFINISHED, Cones, Matrix, Vector, least_norm, tangent

INLINED = "_substitute", "_terms"

_CANCELLED = 1e-14  # some tens of roundings: a sum this small beside its terms is zero
_PASSES = 6  # each gains about 13 digits, so the reference may be 10⁶⁰ times as large as the answer


def project(
    affine: Matrix, cones: Cones, softness: Vector, hard: Vector, chart: Matrix, reference: Vector, inputs: Vector
) -> int:
    """Solve for the nearest input, and return `SOLVED`, `INFEASIBLE` or `UNFINISHED`.

    The answer is then projected again, measured from itself, until it stops moving. So it meets the hard rows to the
    rounding of their own terms, however far away the reference is and however hard the soft rows pull.

    Args:
        affine: `rows × (1 + m)`.
        cones: `c × k × r × (1 + m)`.
        softness: `rows`, 1/√penalty: zero for a hard row, and infinity for one to leave out.
        hard: The same for the later projections, with only zeros and infinities.
        chart: `m × m`.
        reference: `m`.
        inputs: `m`. Receives the answer.
    """
    m = len(inputs)
    rows, curved, sizes = np.empty(affine.shape), np.empty(cones.shape), np.empty((len(affine), 2))
    step = np.empty(1 + m + len(cones))
    for j in range(m):
        inputs[j] = reference[j]
    for attempt in range(_PASSES):
        _recentre(affine, cones, chart, inputs, rows, curved, sizes)
        outcome = least_norm(rows, curved, hard if attempt else softness, sizes, step)
        if outcome == INFEASIBLE or not _advance(chart, step, inputs):
            _clip(affine, len(cones), inputs)
            return outcome
    return UNFINISHED


def evaluate(affine: Matrix, cones: Cones, inputs: Vector, values: Vector, terms: Vector) -> None:
    """Write the value of each constraint at an input, and the size of its terms there.

    Args:
        affine: `rows × (1 + m)`.
        cones: `c × k × r × (1 + m)`, for the first c rows.
        inputs: `m`, the input u.
        values: Receives the values of the first `len(values)` rows. A positive one is a violation.
        terms: Of the same length. Receives the sums of the terms' absolute values, to which rounding is proportional.
    """
    point, plane = np.empty(1 + len(inputs)), np.empty(1 + len(inputs))
    for j in range(len(point)):
        point[j] = inputs[j - 1] if j else 1.0
    for row in range(len(values)):
        values[row], terms[row] = tangent(affine, cones, row, point, plane), _terms(affine, cones, row, inputs)


def normalise(
    affine: Matrix, cones: Cones, matrix: Matrix, bound: Vector, rows: Matrix, curved: Cones, scales: Vector
) -> bool:
    """Copy the constraints, and then the faces of matrix u ≤ bound, at unit size, so that no square underflows.

    Each is multiplied by a power of two, which is exact.

    Args:
        affine: `c × (1 + m)`.
        cones: `c × k × r × (1 + m)`.
        matrix: `faces × m`.
        bound: `faces`.
        rows: `(c + faces) × (1 + m)`. Receives the scaled affine parts, and then the faces as [−bound, matrix].
        curved: Of the shape of `cones`. Receives the scaled cones.
        scales: `c + faces`. Receives the factor of each row.

    Returns:
        Whether all the numbers are finite. If not, the copies are incomplete.
    """
    count, width = affine.shape
    ones = np.empty(width - 1)
    for j in range(width - 1):
        ones[j] = 1.0
    for row in range(len(rows)):
        for j in range(width):
            rows[row, j] = affine[row, j] if row < count else matrix[row - count, j - 1] if j else -bound[row - count]
        size = _terms(rows, cones, row, ones)
        if not math.isfinite(size):
            return False
        scales[row] = math.ldexp(1.0, min(-math.frexp(size)[1], 1000))
        for j in range(width):
            rows[row, j] *= scales[row]
            for k in range(cones.shape[1] if row < count else 0):
                for i in range(cones.shape[2]):
                    curved[row, k, i, j] = cones[row, k, i, j] * scales[row]
    return True


def _terms(affine: Matrix, cones: Cones, row: int, inputs: Vector) -> float:
    total = 0.0
    for j in range(affine.shape[1]):
        size = abs(affine[row, j])
        for k in range(cones.shape[1] if row < len(cones) else 0):
            for i in range(cones.shape[2]):
                size += abs(cones[row, k, i, j])
        total += size * abs(inputs[j - 1]) if j else size
    return total


def _recentre(
    affine: Matrix, cones: Cones, chart: Matrix, centre: Vector, rows: Matrix, curved: Cones, sizes: Matrix
) -> None:
    """Write the rows in terms of [1; w], and for each the size of its terms at the centre and its steepest slope."""
    for row in range(len(affine)):
        sizes[row, 0] = _terms(affine, cones, row, centre)
        sizes[row, 1] = _substitute(affine[row], chart, centre, rows[row])
        for k in range(cones.shape[1] if row < len(cones) else 0):
            for i in range(cones.shape[2]):
                sizes[row, 1] += _substitute(cones[row, k, i], chart, centre, curved[row, k, i])


def _substitute(row: Vector, chart: Matrix, centre: Vector, result: Vector) -> float:
    result[0], squares = row[0], 0.0
    for j in range(len(chart)):
        result[0] += row[1 + j] * centre[j]
        slope = 0.0
        for i in range(len(chart)):
            slope += row[1 + i] * chart[i, j]
        result[1 + j], squares = slope, squares + slope * slope
    return math.sqrt(squares)


def _advance(chart: Matrix, step: Vector, inputs: Vector) -> bool:
    """Add chart w to the inputs, where `step` starts with [1; w], and return whether they changed."""
    moved, reach = False, 0.0
    for j in range(len(inputs)):
        reach = max(reach, abs(step[1 + j]))
    for j in range(len(inputs)):
        entry, terms = inputs[j], 0.0
        for i in range(len(inputs)):
            entry += chart[j, i] * step[1 + i]
            terms += abs(chart[j, i]) * reach
        if entry != inputs[j]:
            # What is left of a cancellation would break a bound of zero by the whole of its terms.
            moved, inputs[j] = True, 0.0 if abs(entry) <= _CANCELLED * min(terms, 10 * abs(inputs[j])) else entry
    return moved


def _clip(affine: Matrix, first_face: int, inputs: Vector) -> None:
    """Take the last rounding error off each face that bounds a single input, so that a box holds exactly."""
    for row in range(first_face, len(affine)):
        axis, axes = 0, 0
        for j in range(len(inputs)):
            if affine[row, 1 + j] != 0:
                axis, axes = j, axes + 1
        if axes == 1 and affine[row, 0] + affine[row, 1 + axis] * inputs[axis] > 0:
            inputs[axis] = -affine[row, 0] / affine[row, 1 + axis]
