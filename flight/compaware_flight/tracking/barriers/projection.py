"""The thrust nearest to a law's that meets the barriers' rows and the limits."""

import math

import numpy as np

from compaware_control import Status
from compaware_control.cone import ConeSolver
from compaware_flight.geometry import combine, dot
from compaware_flight.state import Vector
from compaware_flight.tracking.actuation import Envelope
from compaware_flight.tracking.barriers.rows import Row

_LEAST_SIDEWAYS = 1e-6  # of a unit normal; with less, no horizontal thrust can meet its row


class Projection:
    """Uses a closed form where there is one, and otherwise the control package's cone solver."""

    def __init__(self) -> None:
        self._level_solver, self._solver = ConeSolver(2), ConeSolver(3)

    def __call__(self, rows: list[Row], reference: Vector, envelope: Envelope, mass: float) -> tuple[Vector, bool]:
        """Return the allowed thrust for each kg that is nearest the reference, and whether it meets every row.

        The vertical thrust stays the law's unless a floor, a ceiling or a sphere needs it. Otherwise the hardest
        braking before a wall would be a climb at full throttle, since the tilt limit allows more sideways force there.
        """
        slope, _, top = envelope.pyramid
        lift, is_level = min(reference[2], top / mass), True
        for normal, least, aside, is_ball in rows:
            if (lack := least - dot(normal, reference)) > 0:
                reference, is_level = combine((1, reference), (lack, aside)), is_level and not is_ball
        planes = [(row.normal, row.least) for row in rows]
        if is_level and (safe := _level_projection(planes, (reference[0], reference[1], lift), slope * lift)):
            return safe, True
        sides, limits = envelope.polytope()
        affine, limits = np.array([(least, -x, -y, -z) for (x, y, z), least in planes]), limits / mass
        if is_level:
            level = [(least - z * lift, -x, -y) for (x, y, z), least in planes]
            ring = sides[:-2, :2], limits[:-2] - sides[:-2, 2] * lift
            answer = self._level_solver(level, reference=reference[:2], limits=ring)
            if answer.status == Status.SATISFIED or not affine[answer.margin < 0, 3].any():
                return [*answer.input.tolist(), lift], answer.status == Status.SATISFIED
        answer = self._solver(affine, reference=reference, limits=(sides, limits))
        return answer.input.tolist(), answer.status == Status.SATISFIED


def _level_projection(rows: list[tuple[Vector, float]], thrust: Vector, reach: float) -> Vector | None:
    """Return the nearest thrust with the same vertical part that meets the rows, if there is a closed form for it.

    There is one in the usual case: one row is broken, and the step onto it breaks no other and leaves the horizontal
    thrust within `reach`. The result is then the solver's, which would take several times as long.
    """
    broken = [row for row in rows if dot(row[0], thrust) < row[1]]
    if len(broken) != 1:
        return None
    (x, y, _), least = broken[0]
    if math.hypot(x, y) < _LEAST_SIDEWAYS:
        return None
    step = (least - dot(broken[0][0], thrust)) / (x * x + y * y)
    safe = thrust[0] + step * x, thrust[1] + step * y, thrust[2]
    others_hold = all(dot(row[0], safe) >= row[1] for row in rows if row is not broken[0])
    return safe if others_hold and math.hypot(safe[0], safe[1]) <= reach else None
