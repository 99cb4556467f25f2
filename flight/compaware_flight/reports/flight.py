"""The report of a flight, however it ended."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from compaware_flight import runs
from compaware_flight.files import Table, read_table
from compaware_flight.reports.canvas import BLUE, GREEN, GREY, ORANGE, chart, thin
from compaware_flight.reports.disturbance import disturbance_chart
from compaware_flight.reports.page import Card, Chart, Listing, Page, card
from compaware_flight.runs.columns import POSITION, REFERENCE, is_tracking, tracking_errors, vector
from compaware_flight.state import Array

_LABEL, _MEAN, _STD, _BETA = map(vector, ("label_", "label_mean_", "label_std_", "beta_"))
_MOST_EVENTS = 200


def flight_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    """Describe a flight. One that was refused has only its events, and one that was killed has no summary figures."""
    path, blocks, notes = folder / runs.FLIGHT, list[Chart | Listing](), list(summary.get("notes") or ())
    origin, figures = None, dict(summary)
    if path.is_file() and path.stat().st_size:
        optional = [*_LABEL, *_MEAN, *_STD, *_BETA, "tick"]
        table = read_table(path, ["t", *POSITION, *REFERENCE], optional, text=["phase"])
        notes += table.notes
        if len(table) > 1:
            origin = table["t"][0]
            blocks += _charts(table, table["t"] - origin)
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
    return Page(subtitle, _cards(figures), blocks, notes)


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


def _charts(table: Table, time: Array) -> list[Chart]:
    charts = [_path(table)]
    if all(name in table for name in (*_LABEL, *_MEAN, *_STD, *_BETA)):
        rows = np.isfinite(table.stack(_LABEL + _MEAN)).all(axis=1)
        label, mean, std, beta = (table.stack(names)[rows] for names in (_LABEL, _MEAN, _STD, _BETA))
        if rows.sum() > 1:
            charts.append(disturbance_chart(time[rows], label, mean, beta * std, "± β σ", 2))
    learned = len(charts) > 1
    error = _error(table, time, height=2.4 if learned else 3.7)
    charts += [_height(table, time), error] if learned else [error, _height(table, time)]
    if "tick" in table and (table["tick"] > 0).any():
        charts.append(_ticks(table, time))
    return charts


def _path(table: Table) -> Chart:
    def draw(axes: Sequence[Axes]) -> None:
        kept = thin(table["px"], table["py"])
        axes[0].plot(table["px"][kept], table["py"][kept], color=BLUE, label="flown")
        axes[0].plot(table["ref_px"][kept], table["ref_py"][kept], "--", color=ORANGE, linewidth=1, label="reference")
        axes[0].set(xlabel="x (m)", ylabel="y (m)", xmargin=0.05)
        axes[0].set_aspect("equal", adjustable="datalim")

    return chart("Path", "Seen from above.", draw, height=3.7)


def _height(table: Table, time: Array) -> Chart:
    def draw(axes: Sequence[Axes]) -> None:
        kept = thin(table["pz"])
        axes[0].plot(time[kept], table["pz"][kept], color=BLUE, label="flown")
        axes[0].plot(time[kept], table["ref_pz"][kept], "--", color=ORANGE, linewidth=1, label="reference")
        axes[0].set(xlabel="time (s)", ylabel="z (m)")

    return chart("Height", "Since arming.", draw, height=2.4)


def _error(table: Table, time: Array, height: float) -> Chart:
    def draw(axes: Sequence[Axes]) -> None:
        for name, colour, error in zip("xyz", (BLUE, ORANGE, GREEN), 1e3 * tracking_errors(table).T, strict=True):
            kept = thin(error)
            axes[0].plot(time[kept], error[kept], color=colour, label=name)
        tracking = time[is_tracking(table)]
        for span in [(time[0], tracking[0]), (tracking[-1], time[-1])] if len(tracking) else [(time[0], time[-1])]:
            axes[0].axvspan(*span, color=GREY, alpha=0.12, linewidth=0)
        axes[0].set(xlabel="time (s)", ylabel="error (mm)")

    caption = "Position less reference. Take-off and landing are shaded, and are not in the RMSE."
    return chart("Tracking error", caption, draw, height=height, columns=2)


def _ticks(table: Table, time: Array) -> Chart:
    def draw(axes: Sequence[Axes]) -> None:
        kept = thin(table["tick"])
        axes[0].plot(time[kept], 1e3 * table["tick"][kept], color=BLUE, linewidth=0.6, label="computation")
        axes[0].axhline(1e3 * np.median(np.diff(time)), color=ORANGE, linestyle="--", linewidth=1, label="period")
        axes[0].set(xlabel="time (s)", ylabel="ms", ylim=(0, None))

    median, worst = 1e3 * np.nanmedian(table["tick"]), 1e3 * np.nanmax(table["tick"])
    caption = f"Median {median:.2f} ms, worst {worst:.2f} ms. In lockstep, learning counts too."
    return chart("Ticks", caption, draw, height=2.4)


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
