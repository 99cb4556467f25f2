"""A whole solve, in its order of priority: the limits, the hard constraints, and last the soft ones.

1. The hard constraints are solved without the soft ones, which therefore have no say in whether they can be met.
2. If they cannot be, the input is the allowed one that violates them least, and each is loosened to that violation.
3. If a soft constraint is violated at that input, the whole problem is solved.
4. The status comes from the problem's own numbers at the final input, each constraint in its own units.

Each step is a `projection`. These are plain scalar loops, which `cone.compiled` compiles. They check no index.
"""

import math

import numpy as np

from compaware_control.cone.active_set import INFEASIBLE, SOLVED, Cones, Matrix, Vector
from compaware_control.cone.problem import Status
from compaware_control.cone.projection import evaluate, normalise, project

_HELD, _RELAXED, _VIOLATED, _FAILED = map(int, Status)
BAD_PENALTY = -1

_ROOM = 1e-11  # the share by which an infeasible constraint is loosened: between the solver's tolerance and the check's
_GIVE = 1e-6  # its softness over its slope while its least violation is sought: a penalty of 10¹² on the distance to it
_SOFTEST = 1e150  # whose square is still finite


def answer(
    affine: Matrix,
    cones: Cones,
    penalties: Vector,
    matrix: Matrix,
    bound: Vector,
    chart: Matrix,
    reference: Vector,
    tolerance: float,
    inputs: Vector,
    margins: Vector,
) -> int:
    """Solve one problem, and return its `Status` or `BAD_PENALTY`.

    Args:
        affine: `c × (1 + m)`.
        cones: `c × k × r × (1 + m)`.
        penalties: `c`, infinite where hard.
        matrix: `faces × m`, for the limits matrix u ≤ bound.
        bound: `faces`.
        chart: `m × m`, the inverse of the weight's root.
        reference: `m`.
        tolerance: The share of its own terms by which a constraint may be missed and still count as held.
        inputs: `m`. Receives the answer.
        margins: `c`. Receives the margins there.
    """
    rows, curved = np.empty((len(affine) + len(bound), affine.shape[1])), np.empty(cones.shape)
    softness, hard = np.empty(len(rows)), np.zeros(len(rows))
    found = normalise(affine, cones, matrix, bound, rows, curved, softness)  # which now holds the rows' scales
    for row in range(len(rows)):
        penalty = penalties[row] if row < len(affine) else math.inf
        if not penalty > 0:
            return BAD_PENALTY
        softness[row] = min(softness[row] / math.sqrt(penalty), _SOFTEST) if found else 0.0
        hard[row] = math.inf if penalty < math.inf else 0.0
    for j in range(len(reference)):
        found = found and math.isfinite(reference[j])
    if not (found and _minimise(rows, curved, softness, hard, chart, reference, inputs)):
        for j in range(len(inputs)):
            inputs[j] = math.nan
    return _status(affine, cones, penalties, tolerance, inputs, margins)


def recheck(affine: Matrix, cones: Cones, penalties: Vector, tolerance: float, inputs: Vector, margins: Vector) -> int:
    """Write the margins of any input, and return what `answer` does. The input becomes NaN if a margin is."""
    return _status(affine, cones, penalties, tolerance, inputs, margins)  # Python cannot call a compiled subroutine


def _status(affine: Matrix, cones: Cones, penalties: Vector, tolerance: float, inputs: Vector, margins: Vector) -> int:
    terms, status = np.empty(len(margins)), _HELD
    evaluate(affine, cones, inputs, margins, terms)
    for row in range(len(margins)):
        if not penalties[row] > 0:
            return BAD_PENALTY
        if not math.isfinite(margins[row]):
            status = _FAILED
        elif margins[row] > tolerance * terms[row]:
            status = max(status, _RELAXED if penalties[row] < math.inf else _VIOLATED)
        margins[row] = -margins[row]
    for j in range(len(inputs) if status == _FAILED else 0):
        inputs[j] = math.nan
    return status


def _minimise(
    rows: Matrix, cones: Cones, softness: Vector, hard: Vector, chart: Matrix, reference: Vector, inputs: Vector
) -> bool:
    """Write the answer for the normalised constraints and faces into `inputs`. False if none was found."""
    outcome = project(rows, cones, hard, hard, chart, reference, inputs)
    if outcome != SOLVED and not _loosen(rows, cones, hard, chart, reference, inputs, outcome == INFEASIBLE):
        return False
    values, terms, whole = np.empty(len(cones)), np.empty(len(cones)), np.empty(len(inputs))
    evaluate(rows, cones, inputs, values, terms)
    for row in range(len(cones)):
        if hard[row] > 0 and values[row] > 0:
            if project(rows, cones, softness, hard, chart, reference, whole) == SOLVED:
                for j in range(len(inputs)):
                    inputs[j] = whole[j]
            break
    return True


def _loosen(
    rows: Matrix, cones: Cones, hard: Vector, chart: Matrix, reference: Vector, inputs: Vector, proved: bool
) -> bool:
    """Find the allowed input that violates the hard rows least, and loosen them to it. False if there is none.

    A violation is measured as a distance in the inputs, so that the units of a row do not decide a conflict. Unless
    the rows were `proved` infeasible, an input that still violates them is no answer.
    """
    softened, faces = np.zeros(len(rows)), np.zeros(len(rows))
    for row in range(len(cones)):
        slope = _steepness(rows[row], chart)
        for k in range(cones.shape[1]):
            for i in range(cones.shape[2]):
                slope += _steepness(cones[row, k, i], chart)
        softened[row], faces[row] = hard[row] + (_GIVE * slope if slope > 0 else math.inf), math.inf
    if project(rows, cones, softened, faces, chart, reference, inputs) != SOLVED:
        return False
    values, terms, met = np.empty(len(cones)), np.empty(len(cones)), True
    evaluate(rows, cones, inputs, values, terms)
    for row in range(len(cones)):
        if hard[row] == 0 and values[row] > 0:
            rows[row, 0] -= values[row] + _ROOM * terms[row]
            met = met and values[row] <= _ROOM * terms[row]
    return proved or met


def _steepness(row: Vector, chart: Matrix) -> float:
    """Return the 1-norm of a row's slope in the chart's coordinates."""
    total = 0.0
    for j in range(len(chart)):
        slope = 0.0
        for i in range(len(chart)):
            slope += row[1 + i] * chart[i, j]
        total += abs(slope)
    return total
