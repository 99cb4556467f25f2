"""A flight's barriers in its report: where they stood, and how near the vehicle came."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from compaware_flight.barriers.config import Cylinder, Room, Shape, Sphere
from compaware_flight.config import FlightConfig
from compaware_flight.files import Table
from compaware_flight.logs.timeline import true_runs
from compaware_flight.reports.plot import BLUE, GREY, INK, ORANGE, Panel, Plot, Series, Timeline
from compaware_flight.runs.columns import POSITION, vector
from compaware_flight.runs.diagnosis.flight import stored_settings
from compaware_flight.state import Array

DISTANCE, STAND_OFF, STATUS = "barrier_distance", "barrier_stand_off", "barrier"
_INDEX, _MOVED = "barrier_index", vector("barrier_")
COLUMNS = DISTANCE, STAND_OFF, _INDEX, *_MOVED

_GAP = np.full((1, 2), np.nan)


def has_barriers(table: Table) -> bool:
    """Return whether a flight's table has rows that were flown with barriers."""
    return DISTANCE in table and bool(np.isfinite(table[DISTANCE]).any())


def outlines(folder: Path, summary: Mapping[str, Any], table: Table) -> list[Series]:
    """Return the barriers as lines on the map, at the flight's usual height. Floors and ceilings have none.

    A sphere is drawn at its widest. A barrier that moved is drawn where it came closest, with its track.

    Args:
        folder: The flight's run folder, whose config lists the barriers.
        summary: Its summary, which gives their origin. Without that, the first position is taken.
        table: Its rows, at least one, with the `POSITION` columns.

    Raises:
        InputError: If the config cannot be read.
    """
    positions, lines, tracks = table.stack(POSITION), [_GAP], [_GAP]
    origin = (summary.get("barriers") or {}).get("origin", positions[0])  # A flight that was killed has no figures.
    barriers = FlightConfig.model_validate({"barriers": stored_settings(folder).get("barriers", ())}).barriers
    for index, barrier in enumerate(barriers):
        shift = np.array(origin)
        if _INDEX in table and (rows := (table[_INDEX] == index) & np.isfinite(table[_MOVED[0]])).any():
            shift = table.stack(_MOVED)[rows][table[DISTANCE][rows].argmin()] - barrier.anchor
            tracks += [table.stack(_MOVED)[rows, :2]]
        lines += [_outline(barrier, positions - shift) + shift[:2], _GAP]
    x, y = np.concatenate(tracks).T
    track = Series("its track", GREY, x, y, "dots")
    return [Series("barrier", INK, *np.concatenate(lines).T), *[track] * (len(tracks) > 1)]


def stand_off_plot(table: Table, timeline: Timeline, time: Array) -> Plot:
    """Return the distance to the nearest barrier over time, with the stretches in which the filter acted shaded.

    Args:
        table: The `n` rows of a flight for which `has_barriers` holds.
        timeline: The page's time axis. This plot replaces its shades.
        time: `n`, each row's time on that axis, in s.
    """
    status = np.array(table.text.get(STATUS, ()))
    shades = [
        (float(time[first]), float(time[last - 1]), name)
        for name in ("active", "infeasible")
        for first, last in true_runs(status == name)
    ]
    series = [
        Series("distance", BLUE, time, 100 * table[DISTANCE]),
        Series("stand-off, β σ / r²", ORANGE, time, 100 * table[STAND_OFF], "dashed"),
    ]
    caption = (
        f"The closest approach was {100 * np.nanmin(table[DISTANCE]):.1f} cm, beyond the clearance. The filter acted "
        f"in the shaded stretches, and found no safe force in {(status == 'infeasible').sum()} ticks."
    )
    return Plot("Barriers", caption, [Panel("cm", series, from_zero=True)], replace(timeline, shades=shades))


def _outline(barrier: Shape, positions: Array) -> Array:
    """Return `n × 2` points of a barrier, or none if it is so far away that it would dwarf the path."""
    low, high = np.nanmin(positions, 0), np.nanmax(positions, 0)
    middle, reach = np.append((low + high)[:2] / 2, np.nanmedian(positions[:, 2])), math.dist(low, high) / 2 + 0.5
    if isinstance(barrier, Room):
        (x0, y0, _), (x1, y1, _) = barrier.lower, barrier.upper
        corners = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)])
        if np.abs(corners - middle[:2]).max() < 2 * reach:
            return corners
        sides = [_outline(wall, positions).clip(corners[0], corners[2]) for wall in barrier.walls]
        return np.concatenate([part for side in sides for part in (side, _GAP)])
    if isinstance(barrier, Sphere):
        barrier = Cylinder(centre=barrier.centre[:2], radius=barrier.radius)
    distance, normal, _ = barrier.surface(middle.tolist())
    distance, sideways = distance + barrier.clearance, math.hypot(*normal[:2])
    if abs(distance) >= 2 * reach * sideways:
        return _GAP
    if isinstance(barrier, Cylinder):
        angles = math.atan2(normal[1], normal[0]) + np.linspace(-1, 1, 65) * min(2 * reach / barrier.radius, math.pi)
        return barrier.centre + barrier.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    across = np.array(normal[:2]) / sideways
    return middle[:2] - distance / sideways * across + reach * np.outer([-1, 1], [-across[1], across[0]])
