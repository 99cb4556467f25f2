"""A sweep's results, by setting and by flight."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from compaware_flight import runs
from compaware_flight.files import wording
from compaware_flight.state import Array
from compaware_flight.sweep.flights import Result, read_result
from compaware_flight.sweep.grid import describe

_FIGURES = ("max_error", "effort", "roughness", "coverage")
_FORMULA_STARTS = ("=", "+", "-", "@")


class MeanInterval(NamedTuple):
    """A mean over seeds with its 95 % Student interval.

    Attributes:
        mean: NaN if there are no values.
        half_width: Half the interval's width, or NaN if there are fewer than two values.
    """

    mean: float
    half_width: float

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "MeanInterval":
        """Return the estimate from independent samples.

        Args:
            values: One for each seed. `None` stands for a flight without this figure, and is left out.
        """
        known = np.array([value for value in values if value is not None])
        n = len(known)
        half_width = stdtrit(n - 1, 0.975) * known.std(ddof=1) / n**0.5 if n > 1 else math.nan
        return cls(float(known.mean()) if n else math.nan, float(half_width))

    def show(self, scale: float, digits: int = 1) -> str:
        """Return "mean ± half-width", leaving out what is not finite.

        Args:
            scale: The factor to the unit shown, such as 1000 from m to mm.
            digits: How many to show after the point.
        """
        mean, half_width = (wording.figure(scale * value, f".{digits}f") for value in self)
        return f"{mean} ± {half_width}" if math.isfinite(self.half_width) else mean


Estimate = MeanInterval  # its released name, as the type of `Setting.rmse`


@dataclass(frozen=True)
class Setting:
    """The flights that differ only in their seed. Its figures are over those that completed.

    Attributes:
        values: What sets it apart: its case, and the value of each key of the grid.
        results: One for each seed.
    """

    values: Mapping[str, Any]
    results: tuple[Result, ...]

    @property
    def completed(self) -> list[Result]:
        """The flights that reached their end."""
        return [result for result in self.results if result.outcome == "completed"]

    @property
    def completion(self) -> str:
        """How many reached their end, as in "9 of 10"."""
        return f"{len(self.completed)} of {len(self.results)}"

    @property
    def errors(self) -> Array:
        """The RMS distance from the reference of each completed flight, in m."""
        return np.array([np.linalg.norm(r.summary["rmse"]) for r in self.completed if r.summary.get("rmse")])

    @property
    def rmse(self) -> MeanInterval:
        """The mean of `errors` and the half-width of its 95 % Student interval; NaN where there are too few."""
        return MeanInterval.of(self.errors)

    def mean(self, figure: str) -> float:
        """Average one figure over the completed flights.

        Args:
            figure: The key of a number in a flight's summary, such as "effort" or "coverage".

        Returns:
            The mean in the figure's own unit, or NaN if no completed flight has it.
        """
        return MeanInterval.of(result.summary.get(figure) for result in self.completed).mean


def read_settings(folder: Path) -> list[Setting]:
    """Read the results so far of a sweep.

    Args:
        folder: The sweep's run folder.

    Returns:
        Its settings in the order of its summary, each with a result for every seed.
    """
    return [
        Setting(setting["values"], tuple(read_result(folder, name) for name in setting["flights"]))
        for setting in runs.read_summary(folder)["settings"]
    ]


def tabulate(settings: Sequence[Setting]) -> tuple[list[str], list[list[str]]]:
    """Lay out a sweep's results as a table for people.

    Args:
        settings: At least one, all from the same sweep.

    Returns:
        The header, and one row of text for each setting. A missing figure is a dash.
    """
    header = [*settings[0].values, "completed", "RMSE (mm)", "effort (N)", "coverage"]
    rows = [
        [
            *map(describe, setting.values.values()),
            setting.completion,
            setting.rmse.show(1e3),
            wording.figure(setting.mean("effort"), ".2f"),
            wording.figure(setting.mean("coverage"), ".1%"),
        ]
        for setting in settings
    ]
    return header, rows


def format_csv(settings: Sequence[Setting]) -> str:
    """Return one row a flight. Computing times are left out, so that a repeated sweep gives the same text.

    Args:
        settings: At least one, all from the same sweep.

    Returns:
        CSV text with a header. Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    text = io.StringIO()
    writer = csv.writer(text)
    header = [*settings[0].values, "seed", "outcome", "rmse_x", "rmse_y", "rmse_z", *_FIGURES, "folder", "detail"]
    writer.writerow(map(_cell, header))
    for setting in settings:
        for result in setting.results:
            summary = result.summary
            row = [*setting.values.values(), summary.get("seed"), result.outcome, *(summary.get("rmse") or [None] * 3)]
            row += [*map(summary.get, _FIGURES), result.folder.name, summary.get("detail")]
            writer.writerow(map(_cell, row))
    return text.getvalue()


def _cell(value: Any) -> str:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return "" if value is None else describe(value)
