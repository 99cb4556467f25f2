"""Reading a path's file into its config: a table of rows in time, or Crazyswarm's polynomials."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from compaware_flight.errors import InputError
from compaware_flight.files import Table, read_table
from compaware_flight.files.header import MissingColumnsError, find_header
from compaware_flight.files.table import TABLE_LIMIT
from compaware_flight.files.text import fold, open_text
from compaware_flight.state import Array
from compaware_flight.tracking.reference_config import MAX_WAYPOINTS, ReferenceConfig
from compaware_flight.tracking.references.rounding import unrounded

_NO_ROWS = {"file": None, "waypoints": (), "velocities": (), "accelerations": (), "yaws": (), "polynomials": ()}
_EXTRAS = {"velocities": ("vx", "vy", "vz"), "accelerations": ("ax", "ay", "az"), "yaws": ("yaw",)}
_TERMS = [f"{axis}^{power}" for axis in ("x", "y", "z", "yaw") for power in range(8)]
_KNOWN = [name for names in _EXTRAS.values() for name in names]
_LOOKS_USEFUL = re.compile(r"yaw|psi|ψ|head|orient|quat|vel|acc|^(q_?[wxyz]|[va]_?[xyz])(?![a-z])")

_SAME_TIME = 1e-6  # s: two segments that were timed apart meet within the rounding of their sums
_SAME_PLACE = 2e-3  # m: and within two steps of a table in millimetres
_THINNED_STEP = 0.05  # s. A table that is too long is thinned as far as this, which loses nothing that can be flown.


def with_waypoints_read(config: ReferenceConfig) -> ReferenceConfig:
    """Return the config with the rows of its `file` copied into it, so that a stored run needs no other file.

    Raises:
        InputError: If the file cannot be read or its rows are not a usable path.
    """
    if config.file is None:
        return config
    try:
        rows = _read(config.file)
        return ReferenceConfig.model_validate(config.model_dump(exclude_unset=True) | _NO_ROWS | rows)
    except ValidationError as error:
        raise InputError(f"{config.file}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None


def unused_column_notes(config: ReferenceConfig) -> list[str]:
    """Return a note if the config's table seems to hold a heading or a derivative under a name that is not read."""
    cells = list[str]()
    if config.file is not None:
        with suppress(InputError), open_text(config.file, TABLE_LIMIT) as file:  # Reading it says what is wrong.
            cells = find_header(file, "xyz", config.file).cells
    unused = [cell for cell in cells if fold(cell) not in _KNOWN and _LOOKS_USEFUL.search(fold(cell))]
    note = f"reference.file: {', '.join(unused)} went unused; the columns that are read are {', '.join(_KNOWN)}"
    return [f"{note} (in rad)"] * bool(unused)


def _read(path: Path) -> dict[str, Any]:
    try:
        return _waypoints(read_table(path, "txyz", _KNOWN), "t")
    except MissingColumnsError as no_waypoints:
        with suppress(MissingColumnsError):
            return _waypoints(read_table(path, ["time", *"xyz"], _KNOWN), "time")
        try:
            read_table(path, _TERMS[:1])
        except MissingColumnsError:
            raise InputError(f"{no_waypoints}; a path has the columns t, x, y and z, or Crazyswarm's") from None
    table = read_table(path, ["duration", *_TERMS])
    _require_whole(table, list(table.numbers))
    return {"polynomials": table.stack(["duration", *_TERMS])[table["duration"] != 0].tolist()}


def _waypoints(table: Table, clock: str) -> dict[str, Any]:
    _require_whole(table, [clock, *"xyz"])
    positions = table.stack("xyz")
    times, kept = unrounded(table[clock], positions), np.arange(len(table))
    is_repeat = (np.abs(np.diff(times)) < _SAME_TIME) & (np.abs(np.diff(positions, axis=0)) < _SAME_PLACE).all(axis=1)
    if is_repeat.any():
        kept = kept[np.append(True, ~is_repeat)]
        times = unrounded(times[kept], positions[kept])
    if (steps := np.diff(times)).size and steps.min() < _SAME_TIME:
        before, after = kept[(steps < _SAME_TIME).argmax() + np.arange(2)]
        raise InputError(
            f"{table.path}, line {table.lines[after]}: times must increase, but waypoint {after + 1} has "
            f"{table[clock][after]:g} s after {table[clock][before]:g} s"
        )
    if (every := math.ceil(len(kept) / (MAX_WAYPOINTS - 1))) > 1 and every * np.median(steps) <= _THINNED_STEP:
        thinned = np.union1d(np.arange(0, len(kept), every), len(kept) - 1)
        times, kept = times[thinned], kept[thinned]

    rows: dict[str, Any] = {"waypoints": np.column_stack([times, positions[kept]]).tolist()}
    for key, names in _EXTRAS.items():
        values = np.column_stack([table.numbers.get(name, np.full(len(table), np.nan))[kept] for name in names])
        if not np.isnan(values).all():
            rows[key] = _with_blanks(values if len(names) > 1 else values[:, 0])
    return rows


def _require_whole(table: Table, required: list[str]) -> None:
    """Refuse a table that is empty or cut off, that has a hole in a required column, or an infinity in any."""
    if table.notes or not len(table):
        raise InputError(f"{table.path} is not a whole path. {' '.join(table.notes) or 'It has no rows.'}")
    for name, values in table.numbers.items():
        if (bad := ~np.isfinite(values) if name in required else np.isinf(values)).any():
            raise InputError(f"{table.path}, line {table.lines[bad.argmax()]}: {name} is empty or not finite")


def _with_blanks(values: Array) -> list[Any]:
    """Return an array as lists, with `None` for NaN."""
    return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
