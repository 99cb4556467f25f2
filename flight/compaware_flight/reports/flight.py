"""The report of a flight, however it ended."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from compaware_flight import runs
from compaware_flight.files import Table
from compaware_flight.logs.timeline import true_runs
from compaware_flight.reports import barriers
from compaware_flight.reports.disturbance import clock_note, disturbance_plot, force_unit
from compaware_flight.reports.page import Block, Card, Listing, Page, card
from compaware_flight.reports.plot import BLUE, GREEN, ORANGE, Panel, Plot, Series, Timeline
from compaware_flight.runs.columns import POSITION, REFERENCE, is_tracking, tracking_errors, vector
from compaware_flight.state import Array

_LABEL, _MEAN, _STD, _BETA = map(vector, ("label_", "label_mean_", "label_std_", "beta_"))
_MOST_EVENTS = 200


def flight_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    """Return the page of a flight. One that was refused has only its events.

    Args:
        folder: The flight's run folder.
        summary: Its summary. If it lacks the duration or the errors, they are computed from the rows written so far.
    """
    path, blocks, notes = folder / runs.FLIGHT, list[Block](), list(summary.get("notes") or ())
    origin, figures = None, dict(summary)
    if path.is_file() and path.stat().st_size:
        optional = [*_LABEL, *_MEAN, *_STD, *_BETA, "tick", barriers.DISTANCE, barriers.STAND_OFF]
        table = runs.read_own_table(path, ["t", *POSITION, *REFERENCE], optional, text=["phase", barriers.STATUS])
        notes += table.notes
        if len(table) > 1:
            origin = table["t"][0]
            outlines = [barriers.outlines(folder, summary, table)] if barriers.has_barriers(table) else []
            blocks += _plots(table, table["t"] - origin, force_unit(_mass(folder / runs.CONFIG)), outlines)
            figures = _figures_so_far(table) | {key: value for key, value in summary.items() if value is not None}
    if events := _events(folder / runs.EVENTS, origin, columns=3 - sum(block.columns for block in blocks) % 3):
        blocks.append(events)
    if summary.get("outcome") == "unfinished":
        notes.append("This flight was killed or is still in the air. The figures are from the rows written so far.")
    if summary.get("learner_failure"):
        notes.append(f"The learner failed: {summary['learner_failure']}")
    if summary.get("files_complete") is False:
        notes.append("The disk could not take every row, so the plots may end before the flight did.")
    autopilot = "the embedded simulator, as {}" if summary.get("simulated") else "{}"
    facts = {"autopilot": autopilot, "law": "{} law", "seed": "seed {}", "duration": "{:.1f} s"}
    subtitle = " · ".join(text.format(figures[key]) for key, text in facts.items() if figures.get(key) is not None)
    clock = "" if origin is None else clock_note(origin, "the first row", f"the clock of {runs.FLIGHT}")
    return Page(subtitle, _cards(figures), blocks, notes, clock=clock)


def _cards(figures: Mapping[str, Any]) -> list[Card]:
    tick = figures.get("tick") or {}
    return [
        *card("Tracking RMSE", figures.get("rmse"), "{:.1f} · {:.1f} · {:.1f} mm", "along x, y and z", 1e3),
        *card("Largest error", figures.get("max_error"), "{:.0f} mm", "from the reference", 1e3),
        *card("Coverage", figures.get("coverage"), "{:.1%}", "of labels inside the band"),
        *card("Effort", figures.get("effort"), "{:.2f} N", "RMS force beyond the weight"),
        *card("Tick", tick.get("p99"), "{:.2f} ms", "of computation, 99th percentile", 1e3),
    ]


def _figures_so_far(table: Table) -> dict[str, Any]:
    errors, figures = tracking_errors(table)[is_tracking(table)], {"duration": np.ptp(table["t"])}
    if len(errors):
        figures |= {"rmse": np.sqrt((errors**2).mean(axis=0)), "max_error": np.linalg.norm(errors, axis=1).max()}
    return figures


def _mass(config: Path) -> float | None:
    """Return the mass in a flight's config, without parsing the waypoints, which can take seconds."""
    found = re.search(rb"^mass: ([\d.]+)\s", config.read_bytes(), re.MULTILINE) if config.is_file() else None
    return float(found[1]) if found else None


def _timeline(table: Table, time: Array) -> Timeline:
    """Return the phases of a flight, with all but its tracking shaded."""
    phases, tracking = table.text.get("phase", []), is_tracking(table)
    modes = [(float(time[i]), name) for i, name in enumerate(phases) if i == 0 or name != phases[i - 1]]
    shades = [(float(time[first]), float(time[last - 1]), "not in the RMSE") for first, last in true_runs(~tracking)]
    return Timeline((0.0, float(time[-1])), shades, modes)


def _plots(table: Table, time: Array, unit: tuple[float, str], outlines: list[Series]) -> list[Plot]:
    timeline = _timeline(table, time)
    plots = [_path(table, outlines)]
    if all(name in table for name in (*_LABEL, *_MEAN, *_STD, *_BETA)):
        rows = np.isfinite(table.stack(_LABEL + _MEAN)).all(axis=1)
        label, mean, std, beta = (table.stack(names)[rows] for names in (_LABEL, _MEAN, _STD, _BETA))
        if rows.sum() > 1:
            plots.append(disturbance_plot(timeline, time[rows], (label, mean, beta * std), unit, "± β σ", 2))
    learned = len(plots) > 1
    error, height = _error(table, timeline, time, 240 if learned else 420), _height(table, timeline, time)
    plots += [height, error] if learned else [error, height]
    if outlines:
        plots.append(barriers.stand_off_plot(table, timeline, time))
    if "tick" in table and (table["tick"] > 0).any():
        plots.append(_ticks(table, timeline, time))
    return plots


def _path(table: Table, outlines: list[Series]) -> Plot:
    flown = Series("flown", BLUE, table["px"], table["py"])
    reference = Series("reference", ORANGE, table["ref_px"], table["ref_py"], "dashed")
    panel = Panel("y (m)", [reference, flown, *outlines])
    return Plot("Path", "Seen from above.", [panel], "x (m)", 420, 1, is_map=True)


def _height(table: Table, timeline: Timeline, time: Array) -> Plot:
    series = [Series("flown", BLUE, time, table["pz"]), Series("reference", ORANGE, time, table["ref_pz"], "dashed")]
    return Plot("Height", "Since arming.", [Panel("z (m)", series, from_zero=True)], timeline, columns=1)


def _error(table: Table, timeline: Timeline, time: Array, height: int) -> Plot:
    errors = zip("xyz", (BLUE, ORANGE, GREEN), 1e3 * tracking_errors(table).T, strict=True)
    panel = Panel("error (mm)", [Series(name, colour, time, error) for name, colour, error in errors])
    caption = "Position less reference. Take-off and landing are shaded, and are not in the RMSE."
    return Plot("Tracking error", caption, [panel], timeline, height, columns=2)


def _ticks(table: Table, timeline: Timeline, time: Array) -> Plot:
    period = Series("period", ORANGE, time, np.full(len(time), 1e3 * np.median(np.diff(time))), "dashed")
    panel = Panel("ms", [Series("computation", BLUE, time, 1e3 * table["tick"], "dots"), period], from_zero=True)
    median, worst = 1e3 * np.nanmedian(table["tick"]), 1e3 * np.nanmax(table["tick"])
    caption = f"Median {median:.2f} ms, worst {worst:.2f} ms. In lockstep, learning counts too."
    return Plot("Ticks", caption, [panel], timeline, columns=1)


def _events(path: Path, origin: float | None, columns: int) -> Listing | None:
    events = []
    for line in path.read_bytes().splitlines() if path.is_file() else ():
        with suppress(ValueError, KeyError, TypeError):  # a line that was cut off
            event = json.loads(line)
            events.append((float(event["t"]), str(event["event"])))
    if not events:
        return None
    start = events[0][0] if origin is None else origin
    rows = [[f"{round(time - start, 1) + 0.0:.1f}", text] for time, text in events[-_MOST_EVENTS:]]
    caption = f"The last {_MOST_EVENTS} of {len(events)}." * (len(events) > _MOST_EVENTS)
    return Listing("Events", ["time (s)", "event"], rows, caption, columns)
