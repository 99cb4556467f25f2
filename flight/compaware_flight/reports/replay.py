"""The report of a replay."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import erf

from compaware_flight.files import read_table
from compaware_flight.reports.canvas import BLUE, GREEN, GREY, ORANGE, chart, thin
from compaware_flight.reports.disturbance import disturbance_chart
from compaware_flight.reports.page import Chart, Listing, Page, card
from compaware_flight.runs import PREDICTIONS
from compaware_flight.runs.columns import PREDICTION_COLUMNS, Z_95, vector
from compaware_flight.state import Array

_LABEL, _MEAN, _STD = map(vector, ("label_", "mean_", "std_"))
_SMOOTHING = 30  # labels


def replay_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    """Describe how well the learner predicted a recorded flight."""
    subtitle = " · ".join(str(summary[key]) for key in ("log", "format") if summary.get(key))
    notes = list(summary.get("notes") or ())
    if not (folder / PREDICTIONS).is_file():
        return Page(subtitle, [], [], [*notes, "This replay stopped before it wrote its predictions."])
    table = read_table(folder / PREDICTIONS, PREDICTION_COLUMNS)
    rmse, baseline = (np.array(summary.get(key) or [None] * 3, dtype=np.float64) for key in ("rmse", "last_value_rmse"))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios, ratio = rmse / baseline, np.linalg.norm(rmse) / np.linalg.norm(baseline)
    cards = [
        *card("Against the last label", ratio, "{:.2f} ×", "its error; under 1 is better"),
        *card("Prediction RMSE", np.linalg.norm(rmse), "{:.3g} N", "one step ahead, all axes"),
        *card("Coverage", summary.get("coverage"), "{:.1%}", "of labels inside the 95 % interval"),
        *card("Labels", len(table), "{:,.0f}", f"over {(table['t_end'] - table['t_start']).sum():.1f} s in the air"),
    ]
    blocks: list[Chart | Listing] = []
    if len(table) > 1:
        time, (label, mean, std) = table["t_end"] - table["t_start"][0], map(table.stack, (_LABEL, _MEAN, _STD))
        blocks += [
            disturbance_chart(time, label, mean, Z_95 * std, "95 %", columns=3),
            _running_error(time, label, mean),
            _calibration(np.abs(label - mean) / std),
        ]
    if np.isfinite(rmse).all():
        rows = [
            [a, f"{r:.3g}", f"{b:.3g}", f"{q:.2f}"] for a, r, b, q in zip("xyz", rmse, baseline, ratios, strict=True)
        ]
        blocks.append(Listing("RMSE by axis", ["axis", "learner (N)", "last label (N)", "ratio"], rows))
    return Page(subtitle, cards, blocks, [*notes, *table.notes])


def _running_error(time: Array, label: Array, mean: Array) -> Chart:
    window = np.ones(min(_SMOOTHING, len(time) - 1))
    errors = [("last label", GREY, np.diff(label, axis=0)), ("learner", BLUE, (label - mean)[1:])]

    def draw(axes: Sequence[Axes]) -> None:
        for name, colour, error in errors:
            running = np.sqrt(np.convolve((error**2).sum(axis=1), window / len(window), mode="valid"))
            kept = thin(running)
            axes[0].plot(time[len(window) :][kept], running[kept], color=colour, label=name)
        axes[0].set(xlabel="time (s)", ylabel="RMS error (N)", ylim=(0, None))

    caption = f"Over the last {len(window)} labels. Time counts from the first label."
    return chart("Prediction error", caption, draw, height=2.6, columns=2)


def _calibration(scores: Array) -> Chart:
    def draw(axes: Sequence[Axes]) -> None:
        widths = np.linspace(0, 3.5, 60)
        axes[0].plot([0, 100], [0, 100], "--", color=GREY, linewidth=1)
        for name, colour, score in zip("xyz", (BLUE, ORANGE, GREEN), scores.T, strict=True):
            inside = np.searchsorted(np.sort(score), widths) / len(score)
            axes[0].plot(100 * erf(widths / np.sqrt(2)), 100 * inside, color=colour, label=name)
        axes[0].set(xlabel="stated interval (%)", ylabel="labels inside (%)")

    return chart("Calibration", "Below the diagonal is overconfident.", draw, height=2.6)
