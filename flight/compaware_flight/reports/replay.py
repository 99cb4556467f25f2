"""The report of a replay. One that an earlier version stored has fewer figures, and gets the parts that they allow."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import erf

from compaware_flight.files import Table
from compaware_flight.reports.disturbance import clock_note, disturbance_plot, force_unit, rounded
from compaware_flight.reports.findings import findings, identified_listing
from compaware_flight.reports.page import Block, Card, Listing, Page, card
from compaware_flight.reports.plot import BLUE, GREEN, GREY, ORANGE, Panel, Plot, Series, Timeline, with_gaps
from compaware_flight.runs import CONTEXT, PREDICTIONS, read_own_table
from compaware_flight.runs.columns import (
    CONTEXT_COLUMNS,
    FILTERS,
    FORECASTERS,
    POSITION,
    PREDICTION_COLUMNS,
    Z_95,
    vector,
)
from compaware_flight.state import Array

_COLOURS = dict(zip(FORECASTERS, (BLUE, ORANGE, GREEN, GREY), strict=True))
_SMOOTHING = 30  # labels, or 3 s, over which an RMS is good to about a tenth
_MOST_STRETCHES = 4  # as many as fit on a line of the table


def replay_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    """Return the page of a recorded flight, which shows how well the learner predicted it."""
    subtitle = " · ".join(str(summary[key]) for key in ("log", "format") if summary.get(key))
    subtitle += f" · {summary['mass']:g} kg" if summary.get("mass") else ""
    notes = list(summary.get("notes") or ())
    if not (folder / PREDICTIONS).is_file():
        return Page(subtitle, [], [], [*notes, "This replay stopped before it wrote its predictions."])
    table = read_own_table(folder / PREDICTIONS, PREDICTION_COLUMNS)
    if len(table) < 2:
        return Page(subtitle, _cards(summary, table), [], [*notes, *table.notes])

    origin, event = (
        (summary["origin"], "the log's first sample")
        if "origin" in summary
        else (table["t_start"][0], "the first label")
    )
    time, unit = table["t_end"] - origin, force_unit(summary.get("mass"))
    label, mean, std = (table.stack(vector(stem)) for stem in ("label_", "mean_", "std_"))
    timeline = Timeline(
        (0.0, summary.get("duration", time[-1])),
        [(each["start"] - origin, each["end"] - origin, each["reason"]) for each in summary.get("excluded", ())],
        [(each["time"] - origin, each["name"]) for each in summary.get("modes", ())],
    )
    blocks: list[Block] = [identified_listing(summary["identified"])] if "identified" in summary else []
    blocks.append(disturbance_plot(timeline, time, (label, mean, Z_95 * std), unit, "95 %", columns=3))
    follows = table["t_start"] == np.roll(table["t_end"], 1)
    forecasts = {"learner": mean, "last_value": np.where(follows[:, None], np.roll(label, 1, axis=0), np.nan)}
    if (folder / CONTEXT).is_file():
        context = read_own_table(folder / CONTEXT, CONTEXT_COLUMNS)
        forecasts |= {name: context.stack(vector(f"{name}_")) for name in FILTERS}
        blocks += _path(timeline, time, context.stack(POSITION), label, unit)
    blocks += [_running_error(timeline, time, label, forecasts, unit), _calibration(np.abs(label - mean) / std)]
    blocks += _scores(summary, unit)
    blocks += [_left_out(timeline)] if timeline.shades else []
    clock = clock_note(origin, event, "the log's own clock")
    return Page(subtitle, _cards(summary, table), blocks, [*notes, *table.notes], findings(summary, time, label), clock)


def _cards(summary: Mapping[str, Any], table: Table) -> list[Card]:
    rmse, last = (np.array(summary.get(key) or [None] * 3, dtype=np.float64) for key in ("rmse", "last_value_rmse"))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.linalg.norm(rmse) / np.linalg.norm(last)
    factor, unit = force_unit(summary.get("mass"))
    first = (summary.get("horizons") or [{}])[0]
    return [
        *card("Against the better filter", first.get("ratio"), "{:.2f} ×", "its error; under 1 is better"),
        *card("Against the last label", ratio, "{:.2f} ×", "its error"),
        *card("Prediction RMSE", np.linalg.norm(rmse), f"{{:.3g}} {unit}", "one label ahead, all axes", factor),
        *card("Coverage", summary.get("coverage"), "{:.1%}", "of labels inside the 95 % interval"),
        *card("Labels", len(table), "{:,.0f}", f"over {(table['t_end'] - table['t_start']).sum():.1f} s in the air"),
    ]


def _path(timeline: Timeline, time: Array, position: Array, label: Array, unit: tuple[float, str]) -> list[Plot]:
    sizes = unit[0] * np.linalg.norm(label, axis=1)
    low, high = np.quantile(sizes, [0.02, 0.98])
    time, position, colours = with_gaps(time, position, (sizes - low) / max(high - low, 1e-12))
    x, y = (position - position[0])[:, :2].T
    path = Series(f"disturbance, {rounded(low)} to {rounded(high)} {unit[1]}", BLUE, x, y, "coloured", colours)
    height = Series("", BLUE, time, position[:, 2], "coloured", colours)
    shaded = "In the same colours. Modes are along the top, and the stretches that were left out are shaded."
    return [
        Plot("Path", "From above, from the first label on.", [Panel("y (m)", [path])], "x (m)", 300, 1, is_map=True),
        Plot("Height", shaded, [Panel("z (m)", [height])], timeline, 300, 2),
    ]


def _running_error(
    timeline: Timeline, time: Array, label: Array, forecasts: Mapping[str, Array], unit: tuple[float, str]
) -> Plot:
    window, series = np.ones(min(_SMOOTHING, len(time))), []
    for key, name in FORECASTERS.items():
        if key in forecasts:
            squares = ((label - forecasts[key]) ** 2).sum(axis=1)
            total, known = (
                np.convolve(each, window)[: len(time)] for each in (np.nan_to_num(squares), np.isfinite(squares))
            )
            running = unit[0] * np.sqrt(total / np.where(known > len(window) / 2, known, np.nan))
            x, y = with_gaps(time, running)
            series.append(Series(name, _COLOURS[key], x, y))
    panel = Panel(f"RMS error ({unit[1]})", series, from_zero=True)
    return Plot("Prediction error", f"One label ahead, over the last {len(window)} labels.", [panel], timeline, 260, 2)


def _calibration(scores: Array) -> Plot:
    widths = np.linspace(0, 3.5, 60)
    stated = 100 * erf(widths / np.sqrt(2))
    series = [
        Series(name, colour, stated, 100 * np.searchsorted(np.sort(score), widths) / len(score))
        for name, colour, score in zip("xyz", (BLUE, ORANGE, GREEN), scores.T, strict=True)
    ]
    panel = Panel("labels inside (%)", [*series, Series("", GREY, stated, stated, "dashed")])
    return Plot("Calibration", "Below the diagonal is overconfident.", [panel], "stated interval (%)", 260, 1)


def _scores(summary: Mapping[str, Any], unit: tuple[float, str]) -> list[Listing]:
    listings = []
    if horizons := summary.get("horizons"):
        header = ["ahead (s)", *FORECASTERS.values(), "learner / better filter"]
        rows = [
            [
                f"{each['seconds']:g}",
                *(f"{unit[0] * np.linalg.norm(each[key]):.3g}" for key in FORECASTERS),
                "" if each["ratio"] is None else f"{each['ratio']:.2f}",
            ]
            for each in horizons
        ]
        caption = f"RMSE over all axes, in {unit[1]}. Every forecast uses only what came before it."
        listings.append(Listing("Against the baselines", header, rows, caption, columns=2))
    if summary.get("rmse") and summary.get("last_value_rmse"):
        errors = zip("xyz", summary["rmse"], summary["last_value_rmse"], strict=True)
        rows = [[axis, f"{ours:.3g}", f"{last:.3g}"] for axis, ours, last in errors]
        header = ["axis", "learner (N)", "last label (N)"]
        listings.append(Listing("RMSE by axis", header, rows, "One label ahead.", columns=1 if horizons else 3))
    return listings


def _left_out(timeline: Timeline) -> Listing:
    seconds, stretches = dict[str, float](), dict[str, list[str]]()
    for start, end, reason in timeline.shades:
        seconds[reason] = seconds.get(reason, 0.0) + end - start
        stretches.setdefault(reason, []).append(f"{start:.1f} to {end:.1f}")
    rows = []
    for reason, total in sorted(seconds.items(), key=lambda item: -item[1]):
        more = len(stretches[reason]) - _MOST_STRETCHES
        rows.append(
            [reason, f"{total:.1f}", ", ".join(stretches[reason][:_MOST_STRETCHES]) + f" and {more} more" * (more > 0)]
        )
    return Listing("Left out", ["reason", "in all (s)", "when (s)"], rows, "The time that has no label.")
