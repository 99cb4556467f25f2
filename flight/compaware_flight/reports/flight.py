"""The report of a flight, however it ended."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from compaware_flight import runs
from compaware_flight.errors import InputError
from compaware_flight.files import Table
from compaware_flight.logs.timeline import true_runs
from compaware_flight.reports import barriers, effort, motion
from compaware_flight.reports.disturbance import clock_note, disturbance_plot, force_unit
from compaware_flight.reports.field import field_plots
from compaware_flight.reports.page import Block, Card, Listing, Page, card
from compaware_flight.reports.plot import BLUE, ORANGE, Panel, Plot, Series, Timeline
from compaware_flight.runs.columns import is_tracking, tracking_errors, vector
from compaware_flight.runs.diagnosis.causes import find_cause
from compaware_flight.runs.diagnosis.flight import FlightData, read_flight, read_rows
from compaware_flight.runs.diagnosis.laps import Lap, find_laps
from compaware_flight.runs.diagnosis.oscillation import find_oscillations
from compaware_flight.state import Array

_LABEL, _MEAN, _STD, _BETA = map(vector, ("label_", "label_mean_", "label_std_", "beta_"))
_DRAWN = (
    *(*_LABEL, *_MEAN, *_STD, *_BETA, "tick", *barriers.COLUMNS),
    *(*motion.GOAL, *motion.HEADINGS, *effort.WANTED, effort.SENT_TILT),
)
_MOST_EVENTS = 200


def flight_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    """Return the page of a flight. One that was refused has only its events.

    Args:
        folder: The flight's run folder.
        summary: Its summary. If it lacks the duration or the errors, they are computed from the rows written so far.
    """
    table, notes = read_rows(folder, _DRAWN), list(summary.get("notes") or ())
    notes += table.notes if table is not None else ()
    flight = read_flight(folder, table)
    origin, figures = flight.table["t"][0] if flight else None, flight_figures(flight, summary)
    rows = _rows(folder, summary, flight, notes) if flight else []
    ticks = _ticks(flight.table, _timeline(flight, ()), flight.time) if flight else None
    blocks = _filled([*rows, (ticks, _events(folder / runs.EVENTS, origin))])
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
    cause = summary.get("cause") or find_cause(flight, summary)  # An older release stored none.
    return Page(subtitle, _cards(figures, flight), blocks, notes, clock=clock, cause=cause or "")


def flight_figures(flight: FlightData | None, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return a summary, with the duration and the errors of the rows written so far wherever it has none.

    Its `law` is the user's own, if one flew.
    """
    figures: dict[str, Any] = {"duration": flight and flight.time[-1]}
    if flight and len(errors := tracking_errors(flight.table)[flight.tracking]):
        figures |= {"rmse": np.sqrt((errors**2).mean(axis=0)), "max_error": np.linalg.norm(errors, axis=1).max()}
    figures |= {key: value for key, value in summary.items() if value is not None}
    return figures | ({"law": figures["own_law"]} if "own_law" in figures else {})


def _cards(figures: Mapping[str, Any], flight: FlightData | None) -> list[Card]:
    tick = figures.get("tick") or {}
    return [
        *card("Tracking RMSE", figures.get("rmse"), "{:.1f} · {:.1f} · {:.1f} mm", "along x, y and z", 1e3),
        *card("Largest error", figures.get("max_error"), "{:.0f} mm", "from the reference", 1e3),
        *(effort.saturation_card(flight) if flight else ()),
        *card("Coverage", figures.get("coverage"), "{:.1%}", "of labels inside the band"),
        *card("Effort", figures.get("effort"), "{:.2f} N", "RMS force beyond the weight"),
        *card("Tick", tick.get("p99"), "{:.2f} ms", "of computation, 99th percentile", 1e3),
    ]


def _rows(
    folder: Path, summary: Mapping[str, Any], flight: FlightData, notes: list[str]
) -> list[Sequence[Block | None]]:
    """Return the blocks of each row of the page, with `None` for those that have no data, and add any notes."""
    laps, has_barriers = find_laps(flight), barriers.has_barriers(flight.table)
    timeline, outlines = (
        _timeline(flight, laps),
        barriers.outlines(folder, summary, flight.table) if has_barriers else [],
    )
    learned = []
    try:
        learned = field_plots(folder, flight, laps) if summary.get("law") == "predictive" else []
    except InputError as error:
        notes.append(f"What was learned cannot be drawn: {error}")
    return [
        (motion.path_plot(flight, outlines), motion.error_plot(flight, timeline)),
        (motion.lap_listing(flight, laps), effort.command_plot(flight, timeline)),
        (motion.height_plot(flight, timeline), effort.oscillation_plot(flight, timeline, find_oscillations(flight))),
        (_disturbance(flight, timeline),),
        learned,
        (motion.heading_plot(flight, timeline),),
        (barriers.stand_off_plot(flight.table, timeline, flight.time) if has_barriers else None,),
    ]


def _filled(rows: Sequence[Sequence[Block | None]]) -> list[Block]:
    """Return the blocks in order, with the last of each row widened to fill it."""
    blocks = list[Block]()
    for row in rows:
        if present := [block for block in row if block]:
            *others, last = present
            blocks += [*others, replace(last, columns=3 - sum(block.columns for block in others))]
    return blocks


def _timeline(flight: FlightData, laps: Sequence[Lap]) -> Timeline:
    """Return the phases and laps of a flight, with all but its tracking shaded."""
    time, phases = flight.time, flight.words("phase").astype(object)
    for number, lap in enumerate(laps, start=1):
        phases[lap.rows] = f"lap {number}"
    modes = [(float(time[i]), name) for i, name in enumerate(phases) if name and (i == 0 or name != phases[i - 1])]
    others = true_runs(~is_tracking(flight.table))
    shades = [(float(time[first]), float(time[last - 1]), "not in the RMSE") for first, last in others]
    return Timeline((0.0, float(time[-1])), shades, modes)


def _disturbance(flight: FlightData, timeline: Timeline) -> Plot | None:
    if (rows := np.isfinite(flight.columns(_LABEL + _MEAN)).all(axis=1)).sum() < 2:
        return None
    label, mean, std, beta = (flight.columns(names)[rows] for names in (_LABEL, _MEAN, _STD, _BETA))
    return disturbance_plot(timeline, flight.time[rows], (label, mean, beta * std), force_unit(flight.mass), "± β σ", 2)


def _ticks(table: Table, timeline: Timeline, time: Array) -> Plot | None:
    if "tick" not in table or not (table["tick"] > 0).any():
        return None
    period = Series("period", ORANGE, time, np.full(len(time), 1e3 * np.median(np.diff(time))), "dashed")
    panel = Panel("ms", [Series("computation", BLUE, time, 1e3 * table["tick"], "dots"), period], from_zero=True)
    median, worst = 1e3 * np.nanmedian(table["tick"]), 1e3 * np.nanmax(table["tick"])
    caption = f"Median {median:.2f} ms, worst {worst:.2f} ms. In lockstep, learning counts too."
    return Plot("Ticks", caption, [panel], timeline, columns=1)


def _events(path: Path, origin: float | None) -> Listing | None:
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
    return Listing("Events", ["time (s)", "event"], rows, caption)
