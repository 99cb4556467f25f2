"""Several flights, or several replays, on one page: their figures, the settings that differ, and their errors."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files.wording import figure
from compaware_flight.reports.disturbance import rounded
from compaware_flight.reports.effort import saturated_share
from compaware_flight.reports.flight import flight_figures
from compaware_flight.reports.motion import shown_laps
from compaware_flight.reports.page import Block, Listing, Page
from compaware_flight.reports.plot import BLUE, GREEN, GREY, INK, ORANGE, Panel, Plot, Series, Timeline
from compaware_flight.runs.columns import POSITION, REFERENCE
from compaware_flight.runs.diagnosis.causes import find_cause
from compaware_flight.runs.diagnosis.flight import FlightData, read_flight, stored_settings, tilt_of
from compaware_flight.runs.diagnosis.laps import find_laps
from compaware_flight.runs.diagnosis.oscillation import find_oscillations
from compaware_flight.state import Array

_COLOURS = BLUE, ORANGE, GREEN, "#9333ea", "#db2777", INK
_LONGEST_VALUE = 60  # characters of a setting
_SAME_PATH = 0.05  # m, RMS: a tick of timing at 2.5 m/s

# The name, the place in the summary, the factor and the format of each row. A vector counts by its length.
_FIGURES: dict[str, list[tuple[str, str, float, str]]] = {
    "flight": [
        ("tracking RMSE (mm)", "rmse", 1e3, ".1f"),
        ("largest error (mm)", "max_error", 1e3, ".0f"),
        ("saturated", "saturated", 1, ".1%"),
        ("oscillating (s)", "oscillating", 1, ".1f"),
        ("effort (N)", "effort", 1, ".2f"),
        ("roughness (N/s)", "roughness", 1, ".1f"),
        ("coverage", "coverage", 1, ".1%"),
        ("closest to a barrier (m)", "barriers.closest", 1, ".3f"),
        ("tick, 99th percentile (ms)", "tick.p99", 1e3, ".2f"),
        ("duration (s)", "duration", 1, ".1f"),
    ],
    "replay": [
        ("prediction RMSE (N)", "rmse", 1, ".3g"),
        ("that of the last label (N)", "last_value_rmse", 1, ".3g"),
        ("coverage", "coverage", 1, ".1%"),
        ("drag (1/s)", "identified.drag.value", 1, ".3f"),
        ("wind (m/s)", "identified.wind.value", 1, ".1f"),
        ("labels", "labels", 1, ",.0f"),
    ],
}


@dataclass(frozen=True)
class _Run:
    name: str
    colour: str
    figures: Mapping[str, Any]
    settings: Mapping[str, Any]
    flight: FlightData | None


def comparison_page(folders: Sequence[Path], summaries: Sequence[Mapping[str, Any]]) -> Page:
    """Return the page that sets runs side by side. The others are measured against the first.

    Args:
        folders: Two to six, all of flights or all of replays.
        summaries: Theirs.

    Raises:
        InputError: If there are more or fewer, or they are of other kinds.
    """
    if not 2 <= len(folders) <= len(_COLOURS):
        raise InputError(f"2 to {len(_COLOURS)} runs can be compared, not {len(folders)}; for more, use a sweep")
    if len(kinds := {str(each.get("kind")) for each in summaries}) > 1 or not kinds <= set(_FIGURES):
        found = ", ".join(f"{folder} is a {each.get('kind')}" for folder, each in zip(folders, summaries, strict=True))
        raise InputError(f"flights can be compared with flights, and replays with replays, but {found}")
    (kind,) = kinds
    runs = [_read(*each) for each in zip(_names(folders), _COLOURS, folders, summaries, strict=False)]
    flown = [(run, run.flight) for run in runs if run.flight and run.flight.tracking.sum() > 1]
    blocks: list[Block] = [_figures(runs, kind), *_plots(flown), *_laps(flown), *_differences(runs)]
    findings = [*_verdicts(runs, "tracking" if kind == "flight" else "prediction"), *_caveats(flown)]
    clock = "Each flight's time counts from the start of its tracking."
    return Page(" · ".join(run.name for run in runs), [], blocks, findings=findings, clock=clock)


def _names(folders: Sequence[Path]) -> list[str]:
    """Return as much of each folder's path as tells it from the others."""
    paths = [folder.resolve() for folder in folders]
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    common = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common).as_posix() for path in paths]


def _read(name: str, colour: str, folder: Path, summary: Mapping[str, Any]) -> _Run:
    flight, figures = None, dict(summary)
    if summary["kind"] == "flight":
        flight = read_flight(folder)
        figures = flight_figures(flight, summary) | {"cause": find_cause(flight, summary)}
    if flight:
        rings = np.zeros(len(flight.time), dtype=bool)
        for each in find_oscillations(flight):
            rings[slice(*np.searchsorted(flight.time, [each.start, each.end]))] = True
        figures |= {"saturated": saturated_share(flight), "oscillating": np.diff(flight.time)[rings[:-1]].sum()}
    return _Run(name, colour, figures, dict(_flattened(stored_settings(folder))), flight)


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield dotted keys. The simulator's parameters and each fault stay whole, since a run may have none."""
    for key, value in values.items():
        if isinstance(value, dict) and key != "parameters" and not prefix.endswith("faults."):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _number(run: _Run, key: str) -> float:
    value: Any = run.figures
    for part in key.split("."):
        value = (value or {}).get(part)
    value = np.array(value, dtype=np.float64)
    return float(np.linalg.norm(value) if value.ndim else value)


def _figures(runs: Sequence[_Run], kind: str) -> Listing:
    words = ("outcome", "law", "autopilot") if kind == "flight" else ("log",)
    rows = [[key, *(str(run.figures.get(key) or "–") for run in runs)] for key in words]
    for name, key, factor, pattern in _FIGURES[kind]:
        if np.isfinite(values := [factor * _number(run, key) for run in runs]).any():
            rows.append([name, *(figure(value, pattern) for value in values)])
    return Listing("Figures", ["", *(run.name for run in runs)], rows)


def _differences(runs: Sequence[_Run]) -> list[Listing]:
    """A key that only one release stores is no difference in what was set."""
    if len(known := [run for run in runs if run.settings]) < 2:
        return []
    rows = []
    for key in known[0].settings:
        values = [run.settings.get(key) for run in known]
        if all(key in run.settings for run in known) and any(value != values[0] for value in values):
            texts = ["–" if value is None else str(value) for value in values]
            rows.append([key, *(text[:_LONGEST_VALUE] + "…" * (len(text) > _LONGEST_VALUE) for text in texts)])
    return [Listing("Settings that differ", ["", *(run.name for run in known)], rows, "None." * (not rows))]


def _laps(flown: Sequence[tuple[_Run, FlightData]]) -> list[Listing]:
    laps = [[lap.rmse for lap in find_laps(flight) if lap.is_whole] for _, flight in flown]
    if not any(laps):
        return []
    rows = [
        [str(index + 1), *(figure(1e3 * each[index] if index < len(each) else math.nan, ".1f") for each in laps)]
        for index in shown_laps(max(map(len, laps)))
    ]
    return [Listing("Laps", ["lap", *(run.name for run, _ in flown)], rows, "The RMSE of each whole lap, in mm.")]


def _since_start(flight: FlightData) -> Array:
    return flight.time[flight.tracking] - flight.time[flight.tracking][0]


def _from_start(flight: FlightData, names: Sequence[str]) -> Array:
    """Return `n × 3` positions while tracking, from the reference's start, since take-off points differ."""
    return flight.table.stack(names)[flight.tracking] - flight.table.stack(REFERENCE)[flight.tracking][0]


def _plots(flown: Sequence[tuple[_Run, FlightData]]) -> list[Plot]:
    if not flown:
        return []

    def panel(label: str, signal: Callable[[FlightData], Array]) -> Panel:
        series = [Series(run.name, run.colour, _since_start(each), signal(each)[each.tracking]) for run, each in flown]
        return Panel(label, series, from_zero=True, whole=True)

    timeline = Timeline((0.0, max(float(_since_start(flight)[-1]) for _, flight in flown)))
    paths = [Series(run.name, run.colour, *_from_start(flight, POSITION).T[:2]) for run, flight in flown]
    x, y, _ = _from_start(flown[0][1], REFERENCE).T
    paths.append(Series("reference", GREY, x, y, "dashed"))
    error = panel("error (mm)", lambda flight: 1e3 * flight.error)
    effort = [panel("throttle", lambda flight: flight.throttle), panel("tilt (°)", lambda flight: tilt_of(flight.axis))]
    return [
        Plot("Path", "From above, from the reference's start.", [Panel("y (m)", paths)], "x (m)", 320, 1, is_map=True),
        Plot("Tracking error", "The distance from the reference.", [error], timeline, 320, 2),
        Plot("Throttle and tilt", "As it was commanded, and as it was measured.", effort, timeline, 340),
    ]


def _verdicts(runs: Sequence[_Run], what: str) -> Iterator[str]:
    first, baseline = runs[0], _number(runs[0], "rmse")
    for run in runs[1:]:
        if baseline > 0 and math.isfinite(ratio := _number(run, "rmse") / baseline):
            yield f"The {what} error of {run.name} is {rounded(ratio)} times that of {first.name}."
    yield from (f"{run.name}: {run.figures['cause']}" for run in runs if run.figures.get("cause"))
    yield from (f"{run.name} never flew." for run in runs if run.figures["kind"] == "flight" and not run.flight)


def _caveats(flown: Sequence[tuple[_Run, FlightData]]) -> Iterator[str]:
    for run, flight in flown[1:]:
        times, path = _since_start(flown[0][1]), _from_start(flown[0][1], REFERENCE)
        other = np.column_stack(
            [np.interp(times, _since_start(flight), axis) for axis in _from_start(flight, REFERENCE).T]
        )
        is_longer = _since_start(flight)[-1] > 1.05 * times[-1]
        if is_longer or np.mean(np.sum((other - path) ** 2, axis=1)) > _SAME_PATH**2:
            yield f"{run.name} did not track the same path for as long as {flown[0][0].name}, so compare with care."
