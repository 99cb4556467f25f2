"""The point of least norm under a few cone constraints, by a dual active-set method with cutting planes.

    minimise ‖w‖² + ‖s‖²    subject to    g_c(w) = affine_cᵀ[1; w] + Σ_k ‖cones_ck [1; w]‖ ≤ softness_c · s_c

This is the method of Goldfarb and Idnani (Mathematical Programming 27, 1983) with z = [w; s]. It starts at z = 0, adds
the most violated constraint, and drops any whose multiplier would turn negative. Each g_c is convex, so what is added
is its tangent plane at the present point, a cut. Every constraint is tested against the size of its own terms, and no
test involves the cost. An interior-point solver stops on a share of the cost, which one costly slack can swamp.

Cuts find a point on a curved boundary only to the square root of the precision, so a Newton step finishes the work.

These are plain scalar loops, which `cone.compiled` compiles. The first `len(cones)` rows of `affine` have cones. A
softness of zero makes a row hard, and one of infinity leaves it out.
"""

import math
from typing import Annotated, Any

import numpy as np

# Contiguous float64 arrays. `cone.compiled` reads each function's signature from its annotations.
Vector = Annotated[np.ndarray[Any, Any], "f8[::1]"]
Matrix = Annotated[np.ndarray[Any, Any], "f8[:, ::1]"]
Indices = Annotated[np.ndarray[Any, Any], "i8[::1]"]
Cones = Annotated[np.ndarray[Any, Any], "f8[:, :, :, ::1]"]

SOLVED, INFEASIBLE, UNFINISHED = 0, 1, 2
TOLERANCE = 1e-13
"""The violation that counts as rounding, as a share of a constraint's terms."""

INLINED = "tangent", "_cone_length", "_cut", "_delete_row", "_dot", "_length"
"""The functions that are compiled into their callers, since a call would cost more than their work."""

_CANCELLED = 1e-12  # a difference this small beside its terms is zero, so that parallel rows are seen to be parallel
_NEWTON_REACH = 1e-4  # the longest last step, as a share of ‖w‖


def least_norm(affine: Matrix, cones: Cones, softness: Vector, sizes: Matrix, point: Vector) -> int:
    """Solve the problem, and return `SOLVED`, `INFEASIBLE` or `UNFINISHED`.

    Args:
        affine: `rows × (1 + m)`.
        cones: `c × k × r × (1 + m)`.
        softness: `rows`.
        sizes: `rows × 2`. The terms of a row have the size `sizes[0] + sizes[1] · ‖w‖`.
        point: `1 + m + c`. Receives [1; w; s].
    """
    width, n = affine.shape[1], len(point) - 1
    for j in range(1 + n):
        point[j] = 0.0 if j else 1.0
    cuts = np.zeros((n + 1, 1 + n))
    row = _most_violated(affine, cones, softness, sizes, point, TOLERANCE, cuts[0])
    if row < 0:  # as in most calls, which need no more memory
        return SOLVED
    basis, triangle = np.zeros((n + 1, n)), np.zeros((n + 1, n + 1))
    # For each cut: its multiplier, the row that it came from, and the length that it was divided by.
    records, work = np.zeros((n + 1, 3)), np.zeros((3, n + 1))
    active = 0
    for step in range(1, 200 + 40 * n * n):  # far above what the random tests need
        _cut(affine, cones, softness, row, point, cuts[active])
        length = _length(cuts[active], 1 + n)
        if length == 0:
            return INFEASIBLE
        for j in range(1 + n):
            cuts[active, j] /= length
        records[active, 0], records[active, 1], records[active, 2] = 0.0, row, length
        active = _activate(cuts, basis, triangle, records, active, work, point)
        if active < 0:
            return INFEASIBLE
        row = _most_violated(affine, cones, softness, sizes, point, TOLERANCE, cuts[active])
        if row < 0:
            if width > 2 and cones.size:
                _newton_step(affine, cones, softness, sizes, point, records, active)
            return SOLVED
        if _has_returned(point, work[2], step):
            break
    return UNFINISHED


def _has_returned(point: Vector, earlier: Vector, step: int) -> bool:
    """Return whether the point is where it was at the last step that was a power of two: Brent's test for a cycle.

    Every step moves the point outward, unless a vast slack has rounded the violation in. `projection` then recentres.
    """
    same = True
    for j in range(len(point)):
        same = same and point[j] == earlier[j]
        if step & (step - 1) == 0:
            earlier[j] = point[j]
    return same


def tangent(affine: Matrix, cones: Cones, row: int, point: Vector, plane: Vector) -> float:
    """Return the value of one constraint g at a point, and write its tangent plane there.

    Args:
        affine: `rows × (1 + m)`.
        cones: `c × k × r × (1 + m)`, for the first c rows.
        row: The index of the constraint.
        point: Starts with [1; w]. Later entries are not read.
        plane: Its first `1 + m` entries receive the coefficients of [1; w]. A cone at its apex adds nothing to them,
            which is a valid subgradient.
    """
    width = affine.shape[1]
    value = 0.0
    for j in range(width):
        plane[j] = affine[row, j]
        value += affine[row, j] * point[j]
    for k in range(cones.shape[1] if row < len(cones) else 0):
        length = _cone_length(cones[row, k], point)
        value += length
        for i in range(cones.shape[2] if length > 0 else 0):
            share = _dot(cones[row, k, i], point) / length
            for j in range(width):
                plane[j] += share * cones[row, k, i, j]
    return value


def _dot(a: Vector, b: Vector) -> float:
    """Return the inner product of a vector with the leading entries of another."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


def _length(a: Vector, stop: int) -> float:
    """Return the length of `a[1:stop]`: of a point without its leading 1, or of a plane's normal."""
    total = 0.0
    for j in range(1, stop):
        total += a[j] * a[j]
    return math.sqrt(total)


def _cone_length(cone: Matrix, point: Vector) -> float:
    squares = 0.0
    for i in range(len(cone)):
        entry = _dot(cone[i], point)
        squares += entry * entry
    return math.sqrt(squares)


def _cut(affine: Matrix, cones: Cones, softness: Vector, row: int, point: Vector, cut: Vector) -> float:
    """Return a row's violation at [1; z], slack included, and write its tangent plane in [1; z] into `cut`."""
    width = affine.shape[1]
    for j in range(width, len(cut)):
        cut[j] = 0.0
    value = tangent(affine, cones, row, point, cut)
    if softness[row] > 0:
        cut[width + row] = -softness[row]
        value -= softness[row] * point[width + row]
    return value


def _most_violated(
    affine: Matrix, cones: Cones, softness: Vector, sizes: Matrix, point: Vector, tolerance: float, cut: Vector
) -> int:
    """Return the row whose cut is farthest from the point, or −1 if all hold. `cut` is scratch space."""
    worst, farthest, reach = -1, 0.0, _length(point, affine.shape[1])
    for row in range(len(affine)):
        if softness[row] < math.inf:
            violation = _dot(affine[row], point)
            for k in range(cones.shape[1] if row < len(cones) else 0):
                violation += _cone_length(cones[row, k], point)
            if softness[row] > 0:
                violation -= softness[row] * point[affine.shape[1] + row]
            if violation > tolerance * (sizes[row, 0] + sizes[row, 1] * reach):
                _cut(affine, cones, softness, row, point, cut)
                length = _length(cut, len(cut))
                if length == 0:
                    return row
                if violation / length > farthest:
                    worst, farthest = row, violation / length
    return worst


def _activate(
    cuts: Matrix, basis: Matrix, triangle: Matrix, records: Matrix, last: int, work: Matrix, point: Vector
) -> int:
    """Move the point onto cut `last`, dropping cuts that stop binding. Return how many are left, or −1 if none can do.

    The normals of the cuts are `triangle.T @ basis`. The point is computed afresh from these, so no error builds up.
    """
    coordinates, change = work[0], work[1]
    first = last
    while True:
        for i in range(first, last + 1):
            _orthogonalise(cuts[i], basis, triangle, i, coordinates)
        independent = triangle[last, last] > 0
        _multiplier_change(cuts, triangle, records, last, coordinates, change)
        stride, blocking = 1.0 if independent else math.inf, -1
        for i in range(last):
            if change[i] < 0 and records[i, 0] < -change[i] * stride:
                stride, blocking = records[i, 0] / -change[i], i
        if blocking < 0 and not independent:
            return -1  # a non-negative combination of the cuts reads 0 < 0: Farkas's proof of infeasibility
        for i in range(last + 1):
            records[i, 0] = max(records[i, 0] + stride * change[i], 0.0)
        if blocking < 0:
            for j in range(basis.shape[1]):
                point[1 + j] = 0.0
                for i in range(last + 1):
                    point[1 + j] -= coordinates[i] * basis[i, j]
            return last + 1
        _delete_row(cuts, blocking, last)
        _delete_row(records, blocking, last)
        first, last = blocking, last - 1


def _multiplier_change(
    cuts: Matrix, triangle: Matrix, records: Matrix, last: int, coordinates: Vector, change: Vector
) -> None:
    """Write the change of the multipliers that makes all the cuts hold with equality, and −z in the basis.

    If the last normal depends on the others there is no such z, and the change trades them for it with z held still.
    """
    independent = triangle[last, last] > 0
    for i in range(last + 1):
        entry = cuts[i, 0]
        for j in range(i):
            entry -= coordinates[j] * triangle[j, i]
        coordinates[i] = entry / triangle[i, i] if independent else 0.0
    for i in range(last, -1, -1):
        entry = coordinates[i]
        for j in range(i + 1, last + 1):
            entry -= change[j] * triangle[i, j]
        change[i] = entry / triangle[i, i] if independent or i < last else 1.0
    for i in range(last + 1 if independent else 0):
        change[i] -= records[i, 0]


def _orthogonalise(cut: Vector, basis: Matrix, triangle: Matrix, index: int, shares: Vector) -> None:
    """Extend a QR factorisation by a cut's normal, with repeated Gram-Schmidt. A dependent one has a zero diagonal."""
    rest, length = basis[index], 1.0
    for j in range(len(rest)):
        rest[j] = cut[1 + j]
    for i in range(index + 1):
        triangle[i, index] = 0.0
    for _ in range(4):
        for i in range(index):
            shares[i] = _dot(basis[i], rest)
            triangle[i, index] += shares[i]
        for j in range(len(rest)):
            entry, terms = rest[j], abs(rest[j])
            for i in range(index):
                entry -= shares[i] * basis[i, j]
                terms += abs(shares[i] * basis[i, j])
            rest[j] = entry if abs(entry) > _CANCELLED * terms else 0.0
        before, length = length, math.sqrt(_dot(rest, rest))
        if length > 0.7 * before and index < len(rest):  # little has cancelled, so the rest is accurate
            triangle[index, index] = length
            for j in range(len(rest)):
                rest[j] /= length
            return


def _delete_row(table: Matrix, row: int, last: int) -> None:
    for i in range(row, last):
        for j in range(table.shape[1]):
            table[i, j] = table[i + 1, j]


def _newton_step(
    affine: Matrix, cones: Cones, softness: Vector, sizes: Matrix, point: Vector, records: Matrix, active: int
) -> None:
    """Take one Newton step on the optimality conditions of the binding rows, if it is short, feasible and no dearer."""
    n, width = len(point) - 1, affine.shape[1]
    multipliers, cut = np.zeros(len(affine)), np.zeros(1 + n)
    for i in range(active):
        multipliers[int(records[i, 1])] += records[i, 0] / records[i, 2]
    system, size = np.zeros((n + active, n + active + 1)), n  # the last column is the right-hand side
    for j in range(n):
        system[j, j], system[j, -1] = 1.0, -point[1 + j]
    for row in range(len(affine)):
        if multipliers[row] > 0:
            for k in range(cones.shape[1] if row < len(cones) else 0):
                _add_curvature(cones[row, k], point, multipliers[row], system, cut)
            system[size, -1] = -_cut(affine, cones, softness, row, point, cut)
            for j in range(n):
                system[size, j] = system[j, size] = cut[1 + j]
                system[j, -1] -= multipliers[row] * cut[1 + j]
            size += 1
    if not _eliminate(system, size):
        return
    moved = np.zeros(1 + n)
    for j in range(1 + n):
        cut[j] = system[j - 1, -1] if j else 0.0
        moved[j] = point[j] + cut[j]
    short = _length(cut, width) <= _NEWTON_REACH * _length(point, width)
    cheap = _length(moved, 1 + n) <= _length(point, 1 + n) * (1 + 1e-10)
    if short and cheap and _most_violated(affine, cones, softness, sizes, moved, 10 * TOLERANCE, cut) < 0:
        for j in range(1 + n):
            point[j] = moved[j]


def _add_curvature(cone: Matrix, point: Vector, multiplier: float, system: Matrix, slope: Vector) -> None:
    """Add a multiple of the Hessian of ‖C [1; w]‖, which is (CᵀC − slope slopeᵀ) / length. `slope` is scratch space."""
    length, width = _cone_length(cone, point), cone.shape[1]
    if length == 0:
        return
    for j in range(1, width):
        slope[j] = 0.0
        for i in range(len(cone)):
            slope[j] += cone[i, j] * _dot(cone[i], point) / length
    for j in range(1, width):
        for k in range(1, width):
            entry = -slope[j] * slope[k]
            for i in range(len(cone)):
                entry += cone[i, j] * cone[i, k]
            system[j - 1, k - 1] += multiplier * entry / length


def _eliminate(system: Matrix, size: int) -> bool:
    """Solve the leading `size` equations into the last column, by Gauss-Jordan elimination. False if singular."""
    for column in range(size):
        pivot = column
        for i in range(column, size):
            if abs(system[i, column]) > abs(system[pivot, column]):
                pivot = i
        largest = system[pivot, column]
        if largest == 0:
            return False
        for j in range(system.shape[1]):
            entry = system[pivot, j] / largest
            system[pivot, j] = system[column, j]
            system[column, j] = entry
        for i in range(size):
            factor = system[i, column]
            for j in range(system.shape[1] if i != column else 0):
                system[i, j] -= factor * system[column, j]
    return True
