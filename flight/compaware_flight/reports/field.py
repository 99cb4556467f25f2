"""What a flight has learned of the place: the force field over its path, and where it is still unsure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from compaware_flight import runs
from compaware_flight.reports.disturbance import rounded
from compaware_flight.reports.plot import BLUE, GREY, INK, Panel, Plot, Series
from compaware_flight.runs.columns import POSITION, REFERENCE
from compaware_flight.runs.diagnosis.flight import FlightData
from compaware_flight.runs.diagnosis.laps import Lap
from compaware_flight.state import AT_REST, GRAVITY, Array

_LAST_SECONDS = 20.0  # of a path without laps. The field is integrated along it, so its σ grows with the length.
_SHORTEST = 0.5  # m of path; a hover learns no field
_AROUND = 2.0  # m of map around the path: two or three of the field's lengthscales, beyond which nothing is known
_CELLS, _ARROWS = 56, 48  # along the map's longer side, and along the path: as many as stay distinct on a phone
_LONGEST_ARROW = 0.2  # of the path's size


def field_plots(folder: Path, flight: FlightData, laps: Sequence[Lap]) -> list[Plot]:
    """Return the map of the learned field, and its force along the last whole lap; or nothing, if there is no field.

    Args:
        folder: The flight's run folder, with its checkpoint.
        flight: Its rows.
        laps: Its laps. Without a whole one, the end of the path is drawn.

    Raises:
        InputError: If the checkpoint is damaged.
    """
    # A hover would outweigh the rest of the path, and the noise of its position would pass for distance.
    reference = flight.table.stack(REFERENCE)
    steps = np.linalg.norm(np.diff(reference, axis=0, prepend=reference[:1]), axis=1)
    moving = flight.tracking & (steps > AT_REST * np.diff(flight.time, prepend=flight.time[:1]))
    rows, stretch = np.flatnonzero(moving), "the end of the path"
    if whole := [lap for lap in laps if lap.is_whole]:
        rows, stretch = np.intersect1d(rows, whole[-1].rows), "the last whole lap"
    elif len(rows):
        rows = rows[flight.time[rows] > flight.time[rows[-1]] - _LAST_SECONDS]
    along, path = np.cumsum(steps[rows]), flight.table.stack(POSITION)[rows]
    if len(rows) < 2 or np.ptp(path, axis=0).max() < _SHORTEST or not (folder / runs.CHECKPOINT).is_file():
        return []
    from compaware_flight.learning.field import read_field  # Loads torch, which the other plots do without.

    if (field := read_field(folder)) is None:
        return []
    force, std = (100 / GRAVITY * each for each in field.along(along, path))
    marks = np.searchsorted(along, np.linspace(0, along[-1], _ARROWS, endpoint=False))
    # A field that is lost in its σ gets short arrows, and not ones that are blown up to look like knowledge.
    most = max(np.hypot(*force[:, :2].T).max(), 2 * np.median(std[:, :2]), 1e-9)
    arrows = _arrows(path[marks, :2], force[marks, :2] * _LONGEST_ARROW * np.ptp(path, axis=0).max() / most)
    grid = _grid(path)
    series = [
        Series("force", BLUE, *arrows.T),
        Series("path", INK, path[:, 0], path[:, 1], "dashed"),
        Series("unsure", GREY, grid[:, 0], grid[:, 1], "cells", field.unsure(grid)),
    ]
    caption = (
        f"The place's own force along {stretch}, less its mean, from above. So arrows in calm air point against a "
        f"jet. The longest is {rounded(np.hypot(*force[:, :2].T).max())} % of the weight. Darker is less sure, at the "
        "path's height."
    )
    panels = [
        Panel(
            name, [Series("learned", BLUE, along, mean), Series("± 2 σ", BLUE, along, mean, "band", band)], whole=True
        )
        for name, mean, band in zip("xyz", force.T, 2 * std.T, strict=True)
    ]
    less = "The same force, in % of the weight. Drag is not in it."
    return [
        Plot("What was learned", caption, [Panel("y (m)", series)], "x (m)", 420, 2, is_map=True),
        Plot("Along the path", less, panels, "distance (m)", 420, 1),
    ]


def _grid(path: Array) -> Array:
    """Return square cells around `n × 3` points, row by row along x, each at the height of the nearest point."""
    low, high = path[:, :2].min(axis=0) - _AROUND, path[:, :2].max(axis=0) + _AROUND
    step = (high - low).max() / _CELLS
    xs, ys = (
        start + step * np.arange(max(round((end - start) / step), 1) + 1) for start, end in zip(low, high, strict=True)
    )
    cells, some = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2), path[:: 1 + len(path) // 500]
    return np.column_stack([cells, some[np.linalg.norm(cells[:, None] - some[:, :2], axis=2).argmin(axis=1), 2]])


def _arrows(tails: Array, vectors: Array) -> Array:
    """Return the points of one line that draws `n × 2` arrows, with NaN between them."""
    tips, across = tails + vectors, vectors[:, ::-1] * [-0.08, 0.08]
    base = tips - 0.2 * vectors
    return np.stack([tails, tips, base + across, tips, base - across, np.nan * tips], axis=1).reshape(-1, 2)
