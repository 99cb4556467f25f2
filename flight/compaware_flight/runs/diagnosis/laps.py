"""The laps of a flight, found from its recorded reference, so that a table or a planner's loop has them too.

Distance along the path takes the place of time. A lap is then the same lap however it was eased or slowed.
"""

import math
from typing import NamedTuple

import numpy as np

from compaware_flight.runs.columns import REFERENCE
from compaware_flight.runs.diagnosis.flight import FlightData
from compaware_flight.state import Array

_SMALLEST = 0.1  # m across; a smaller motion is a hover
_NEAR = 0.03  # of the path's size: how closely it must retrace itself. Its ends count as whole laps within the same.
_LEAST_OVERLAP = 0.2  # of a lap, to be retraced; a figure-eight that only crosses itself has left by then
_MOST_RETURNS = 20  # to one point that are tried as the lap's end; a rose passes its centre once for each petal


class Lap(NamedTuple):
    """One lap.

    Attributes:
        rows: The indices of the flight's rows.
        share: How much of a lap's length they cover; less than 1 only for the last.
        rmse: The RMS distance from the reference, in m.
    """

    rows: np.ndarray
    share: float
    rmse: float

    @property
    def is_whole(self) -> bool:
        """Whether it was flown to its end."""
        return self.share > 1 - _NEAR


@np.errstate(all="ignore")
def find_laps(flight: FlightData) -> list[Lap]:
    """Return the laps of the tracking phase, or none if its reference does not repeat."""
    rows = np.flatnonzero(flight.tracking)
    points = flight.table.stack(REFERENCE)[rows]
    if len(rows) < 2 or (size := math.hypot(*np.ptp(points, axis=0))) < _SMALLEST:
        return []
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    # A path may lead to its loop first, so the loop is also sought a third of the way along.
    for anchor in (0, int(np.searchsorted(along, along[-1] / 3))):
        if found := _loop(points, along, anchor, _NEAR * size):
            start, length = found
            count = math.ceil((along[-1] - start) / length - _NEAR)
            edges = [*np.searchsorted(along, start + length * np.arange(count)), len(rows)]
            parts = [rows[edges[lap] : edges[lap + 1]] for lap in range(count)]
            return [
                Lap(part, min((along[-1] - start) / length - lap, 1.0), math.sqrt(np.mean(flight.error[part] ** 2)))
                for lap, part in enumerate(parts)
                if len(part)
            ]
    return []


def _loop(points: Array, along: Array, anchor: int, near: float) -> tuple[float, float] | None:
    """Return where along `n × 3` points the shortest loop through one of them starts, and its length, in m."""
    starts, steps = points[anchor:-1], np.diff(points[anchor:], axis=0)
    lengths = np.diff(along[anchor:])
    shares = (((points[anchor] - starts) * steps).sum(axis=1) / np.maximum(lengths**2, 1e-18)).clip(0, 1)
    misses = np.linalg.norm(starts + shares[:, None] * steps - points[anchor], axis=1)
    # Each stretch that comes back near the anchor has an opening and a closing edge. The first edge is its leaving.
    edges = np.flatnonzero(np.diff(misses < near, append=False)) + 1
    for first, last in list(zip(edges[1::2], edges[2::2], strict=False))[:_MOST_RETURNS]:
        nearest = first + misses[first:last].argmin()
        length = along[anchor + nearest] + shares[nearest] * lengths[nearest] - along[anchor]
        later = np.column_stack([np.interp(along + length, along, axis, right=np.nan) for axis in points.T])
        apart = np.flatnonzero(~(np.linalg.norm(later - points, axis=1) < near))
        start = along[apart[apart < anchor].max(initial=-1) + 1]
        end = along[apart[apart >= anchor].min()]
        if end - start > _LEAST_OVERLAP * length and end + length - start > 2 / 3 * along[-1]:
            return float(start), float(length)
    return None
