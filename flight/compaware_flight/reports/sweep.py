"""The report of a sweep, finished or not."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from compaware_flight.files.wording import count
from compaware_flight.reports.canvas import chart
from compaware_flight.reports.page import Card, Chart, Listing, Page, card
from compaware_flight.reports.plot import BLUE, GREY, INK
from compaware_flight.sweep.flights import NOT_FLOWN
from compaware_flight.sweep.grid import describe
from compaware_flight.sweep.results import Setting, read_settings, tabulate

_MOST_PLOTTED = 30  # settings, which fill a screen
_LONGEST_LABEL = 90  # characters, which fill the width of the chart


def sweep_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    """Return the page that compares the settings of a sweep."""
    settings = read_settings(folder)
    results = [result for setting in settings for result in setting.results]
    scored = [setting for setting in settings if len(setting.errors)]
    ranked = sorted(scored, key=lambda setting: (-len(setting.completed), setting.rmse.mean))
    completed = sum(len(setting.completed) for setting in settings)
    cards = [Card("Flights", f"{completed} of {len(results)}", "completed")]
    blocks: list[Chart | Listing] = []
    if ranked:
        cards += card("Best setting's RMSE", ranked[0].rmse.mean, "{:.1f} mm", _label(ranked[0]), 1e3)
        cards += card("Worst setting's RMSE", ranked[-1].rmse.mean, "{:.1f} mm", _label(ranked[-1]), 1e3)
        blocks.append(_comparison(scored if len(scored) <= _MOST_PLOTTED else ranked[:_MOST_PLOTTED], len(scored)))
    caption = "Means over the completed flights, with 95 % intervals. Each flight has a row in results.csv."
    blocks.append(Listing("Settings", *tabulate(settings), caption))
    failed = [result for result in results if result.outcome not in ("completed", NOT_FLOWN)]
    if failed:
        rows = [[result.name, result.outcome, result.summary.get("detail") or ""] for result in failed]
        blocks.append(Listing("Flights that did not complete", ["flight", "outcome", "detail"], rows))
    waiting = len(results) - completed - len(failed)
    notes = [f"Not flown yet: {waiting} of {len(results)}. Run the same command again to resume."] * bool(waiting)
    return Page(f"{count(len(settings), 'setting')} × {count(len(settings[0].results), 'seed')}", cards, blocks, notes)


def _label(setting: Setting) -> str:
    words = [describe(v) if k == "case" else f"{k.rpartition('.')[2]} {describe(v)}" for k, v in setting.values.items()]
    label = ", ".join(words) or "all flights"
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"


def _comparison(settings: Sequence[Setting], total: int) -> Chart:
    def draw(axes: Sequence[Axes]) -> None:
        axis = axes[0]
        for row, setting in enumerate(settings):
            (mean, half_width), first = 1e3 * np.array(setting.rmse), row == 0
            axis.barh(row, mean, height=0.34, color=BLUE, alpha=0.25, label="mean" * first)
            axis.plot(1e3 * setting.errors, [row] * len(setting.errors), ".", color=INK, label="flight" * first)
            axis.hlines(row, mean - half_width, mean + half_width, color=BLUE, label="95 % interval" * first)
            axis.annotate(_label(setting), (0, row - 0.25), xytext=(4, 0), textcoords="offset points")
        axis.set(xlabel="RMSE (mm)", xlim=(0, None), ylim=(len(settings) - 0.6, -0.7), yticks=[])
        axis.spines["left"].set_color(GREY)

    caption = "Distance from the reference while tracking."
    caption += f" The best {len(settings)} of {total} settings." * (total > len(settings))
    return chart("Tracking error", caption, draw, height=0.9 + 0.42 * len(settings), columns=3)
