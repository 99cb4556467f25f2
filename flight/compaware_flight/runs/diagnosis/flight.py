"""A flight's rows and settings, and the signals that follow from them."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from compaware_flight import geometry
from compaware_flight.errors import InputError
from compaware_flight.files import Table, read_text
from compaware_flight.files.yaml import parse_yaml
from compaware_flight.runs import folder as files
from compaware_flight.runs.columns import POSITION, REFERENCE, is_tracking, tracking_errors, vector
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import HOVER, Array

Mask = NDArray[np.bool_]

_VELOCITY, _ATTITUDE, _FORCE = vector("v"), ["qw", *vector("q")], vector("force_")
_OPTIONAL = *_VELOCITY, *_ATTITUDE, *_FORCE, "thrust", "throttle", "filtered", "oscillations"
_PATH_ROWS = re.compile(
    r"^(  (?:waypoints|velocities|accelerations|yaws|polynomials):)(?:(?:\n  [- ].*)+| \[.+(?:\n    .*)*)", re.MULTILINE
)
_RATE_TIME = 0.1  # s over which rates are taken; it turns 1 cm/s of noise into 0.14 m/s², and keeps 0.8 of 3.5 Hz
_ROUNDING = 1e-4  # of a limit, as `flight.csv` stores what reached it


@dataclass(frozen=True)
class FlightData:
    """The `n` rows of a flight, at least two. A signal is NaN where the rows do not give it.

    Attributes:
        table: Its `flight.csv`.
        safety: Its limits, if its config is there.
        mass: In kg, likewise.
    """

    table: Table
    safety: SafetyConfig | None = None
    mass: float | None = None

    def columns(self, names: Sequence[str]) -> Array:
        """Return `n × len(names)` values, with NaN for a column that the run's release did not write."""
        return np.column_stack([self.table.numbers.get(name, np.full(len(self.table), np.nan)) for name in names])

    def words(self, name: str) -> NDArray[np.str_]:
        """Return the `n` cells of a text column, which are empty if there is none."""
        return np.array(self.table.text.get(name, [""] * len(self.table)))

    def rate(self, values: Array, span: float = _RATE_TIME) -> Array:
        """Return the mean rate of change of `n × k` values over `span` s around each row."""
        before, after = self.window(span)
        return (values[after] - values[before]) / np.maximum(self.time[after] - self.time[before], 1e-9)[:, None]

    def window(self, span: float = _RATE_TIME) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the first and the last row of the `span` s around each row. It is shorter at the flight's ends."""
        rows = np.arange(len(self.table))
        reach = max(round(span / 2 / (float(np.median(np.diff(self.time))) or span)), 1)
        return np.maximum(rows - reach, 0), np.minimum(rows + reach, rows[-1])

    @cached_property
    def time(self) -> Array:
        """`n`, since the first row, in s."""
        return self.table["t"] - self.table["t"][0]

    @cached_property
    def error(self) -> Array:
        """`n`, the distance from the reference, in m."""
        return np.linalg.norm(tracking_errors(self.table), axis=1)

    @cached_property
    def tracking(self) -> Mask:
        """`n`, the rows that count in the figures."""
        return is_tracking(self.table) & np.isfinite(self.error)

    @cached_property
    def velocity(self) -> Array:
        """`n × 3`, in m/s."""
        return self.columns(_VELOCITY)

    @cached_property
    def acceleration(self) -> Array:
        """`n × 3`, in m/s²."""
        return self.rate(self.velocity)

    @cached_property
    def planned(self) -> Array:
        """`n × 3`, the reference's acceleration, in m/s²."""
        return self.rate(self.rate(self.table.stack(REFERENCE)))

    @cached_property
    def axis(self) -> Array:
        """`n × 3`, the direction of the thrust."""
        return geometry.body_z(self.columns(_ATTITUDE))

    @cached_property
    def force(self) -> Array:
        """`n × 3`, the thrust force asked for, in N."""
        return self.columns(_FORCE)

    @cached_property
    def throttle(self) -> Array:
        """`n`, as it was sent, from 0 to 1."""
        return self.columns(["throttle"])[:, 0]

    @cached_property
    def disturbance(self) -> Array:
        """`n × 3`, the acceleration that thrust and gravity do not explain, in m/s²."""
        thrust = self.columns(["thrust"]) / (self.mass or np.nan)
        thrust, (before, after) = np.where(thrust > 0, thrust, np.nan) * self.axis, self.window()
        # Simpson's mean over the acceleration's own window. Otherwise a quick tilt would pass for a force.
        return self.acceleration + HOVER - (thrust[before] + 4 * thrust[(before + after) // 2] + thrust[after]) / 6

    @cached_property
    def back_offs(self) -> Array:
        """The times at which the law softened its gains because it rang, in s."""
        return self.time[1:][np.diff(self.columns(["oscillations"])[:, 0]) > 0]

    @cached_property
    def limits(self) -> NDArray[np.str_]:
        """`n`, the key of `safety` that cut each command, or nothing. For an older run it is judged by value."""
        found = self.words("limit")
        if "limit" not in self.table and self.safety:
            turning = self.rate(self.force / np.maximum(np.linalg.norm(self.force, axis=1, keepdims=True), 1e-9))
            reached = {
                "max_throttle": self.throttle >= self.safety.max_throttle - _ROUNDING,
                "min_throttle": self.throttle <= self.safety.min_throttle + _ROUNDING,
                "max_tilt": tilt_of(self.force) >= self.safety.max_tilt * (1 - _ROUNDING),
                "attitude_slew": np.degrees(np.linalg.norm(turning, axis=1)) > self.safety.attitude_slew,
            }
            found = np.select(list(reached.values()), list(reached), "")
        return np.where(np.isfinite(self.error), found, "")


def tilt_of(vectors: Array) -> Array:
    """Return the angle of `n × 3` vectors from the vertical, in degrees."""
    return np.degrees(np.arctan2(np.hypot(vectors[:, 0], vectors[:, 1]), vectors[:, 2]))


def read_rows(folder: Path, more: Sequence[str] = ()) -> Table | None:
    """Return a flight's table with the columns that `FlightData` reads and any of `more`, or `None` if it has no file.

    Raises:
        InputError: If the file is damaged.
    """
    if not (path := folder / files.FLIGHT).is_file() or not path.stat().st_size:
        return None
    return files.read_own_table(path, ["t", *POSITION, *REFERENCE], [*_OPTIONAL, *more], ["phase", "limit", "barrier"])


def read_flight(folder: Path, table: Table | None = None) -> FlightData | None:
    """Return the flight in a folder, or `None` if it has under two rows.

    Args:
        folder: A flight's.
        table: Its rows, if `read_rows` has been called already.

    Raises:
        InputError: If a file is damaged.
    """
    if (table := table or read_rows(folder)) is None or len(table) < 2:
        return None
    settings = stored_settings(folder)
    try:
        safety = SafetyConfig.model_validate(settings["safety"]) if "safety" in settings else None
        return FlightData(table, safety, float(settings.get("mass", 0)) or None)
    except (ValidationError, TypeError, ValueError) as error:
        raise InputError(f"{folder / files.CONFIG} is damaged: {error}") from error


def stored_settings(folder: Path) -> dict[str, Any]:
    """Return the plain values of a run's config, or none if it has no config.

    A checksum stands for each list of a path's rows, which could take seconds to parse.

    Raises:
        InputError: If it is not YAML.
    """
    if not (path := folder / files.CONFIG).is_file():
        return {}
    text = read_text(path, path.stat().st_size).replace("\r\n", "\n")
    text = _PATH_ROWS.sub(lambda rows: f"{rows[1]} rows with the checksum {zlib.crc32(rows[0].encode()):08x}", text)
    values = parse_yaml(text, str(path))
    return values if isinstance(values, dict) else {}
