"""Plots that the page draws itself, with plot.js, so that they can be zoomed."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from compaware_flight.state import Array

INK, GREY, BLUE, ORANGE, GREEN = "#1f2933", "#7b8794", "#2563eb", "#ea580c", "#0d9488"

_MOST_POINTS = 40_000  # an hour of labels


@dataclass(frozen=True)
class Series:
    """One line or set of marks. A NaN in `y` breaks it.

    Attributes:
        name: For the legend; empty to leave it out.
        colour: In CSS.
        x: `n`.
        y: `n`.
        style: How it is drawn.
        z: `n`, the half-width of a `band`, or from 0 to 1 the colours of a `coloured` line or the darkness of `cells`.
            Those are squares, row by row along x, and all beyond them is dark.
    """

    name: str
    colour: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "dots", "band", "coloured", "cells"] = "line"
    z: ArrayLike | None = None


@dataclass(frozen=True)
class Panel:
    """Series that share a vertical axis.

    Attributes:
        label: The axis's.
        series: The first is on top.
        from_zero: Whether the axis includes zero.
        whole: Whether it includes every value and band in view, and not only their bulk.
    """

    label: str
    series: Sequence[Series]
    from_zero: bool = False
    whole: bool = False


@dataclass(frozen=True)
class Timeline:
    """What every plot over time in a page shows. Times are on the page's clock, in s.

    Attributes:
        span: The first and the last time.
        shades: The start, the end and the meaning of each stretch to shade.
        modes: The start and the name of each flight mode.
        alerts: As `shades`, but in red.
    """

    span: tuple[float, float]
    shades: Sequence[tuple[float, float, str]] = ()
    modes: Sequence[tuple[float, str]] = ()
    alerts: Sequence[tuple[float, float, str]] = ()


@dataclass(frozen=True)
class Plot:
    """Panels above one another, on one horizontal axis.

    Attributes:
        title: The heading.
        caption: A sentence or two under it.
        panels: They share one legend.
        axis: A `Timeline` for a plot over time, which zooms together with the others; otherwise the axis's label.
        height: In CSS pixels.
        columns: How many of the page's three it fills.
        is_map: Whether both axes have the same scale.
    """

    title: str
    caption: str
    panels: Sequence[Panel]
    axis: Timeline | str
    height: int = 240
    columns: int = 3
    is_map: bool = False

    @property
    def legend(self) -> list[Series]:
        """One series for each name and colour."""
        named = (series for panel in self.panels for series in panel.series if series.name)
        return list({(series.name, series.colour): series for series in named}.values())


def with_gaps(time: Array, *series: Array) -> list[Array]:
    """Put a row of NaN in each gap of a time series, so that no line is drawn across it.

    Args:
        time: `n`, increasing. A gap is a step of more than 2.5 times the median.
        *series: Each `n × ...`, of floats.

    Returns:
        The times and then each series, all one row longer for each gap.
    """
    steps = np.diff(time)
    gaps = 1 + np.flatnonzero(steps > 2.5 * (np.median(steps) if len(steps) else 0))
    return [np.insert(values, gaps, np.nan, axis=0) for values in (time, *series)]


def encode(plots: Sequence[Plot]) -> dict[str, Any]:
    """Return the plots as the plain values that plot.js reads. Each distinct array is stored once, as float32.

    Args:
        plots: Those of one page. Long series are thinned.

    Returns:
        The `plots`, whose series refer by index to the `arrays`, which are little-endian and in base64.
    """
    arrays: dict[str, int] = {}

    def stored(values: ArrayLike, kept: np.ndarray) -> int:
        with np.errstate(over="ignore"):
            text = base64.b64encode(np.asarray(values)[kept].astype("<f4").tobytes()).decode()
        return arrays.setdefault(text, len(arrays))

    def series(each: Series) -> dict[str, Any]:
        kept = thin(np.asarray(each.y, dtype=np.float64), _MOST_POINTS)
        given = {"x": each.x, "y": each.y, "z": each.z}
        numbers = {key: stored(values, kept) for key, values in given.items() if values is not None}
        return {"colour": each.colour, "style": each.style, **numbers}

    def plot(each: Plot) -> dict[str, Any]:
        if isinstance(each.axis, Timeline):
            axis = {"kind": "time", "label": "time (s)", **vars(each.axis)}
        else:
            axis = {"kind": "map" if each.is_map else "plain", "label": each.axis}
            axis |= dict.fromkeys(("shades", "modes", "alerts"), ())
        panels = [{**vars(panel), "series": list(map(series, panel.series))} for panel in each.panels]
        return {**axis, "height": each.height, "panels": panels}

    return {"plots": list(map(plot, plots)), "arrays": list(arrays)}


def thin(values: Array, most: int) -> np.ndarray:
    """Return the indices of about `most` samples that keep every peak of `n` values, and every hole of NaN."""
    if len(values) <= most:
        return np.arange(len(values))
    size = -(-2 * len(values) // most)
    starts = np.arange(0, len(values), size)
    bins = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    return np.unique(np.concatenate([[0, len(values) - 1], starts + bins.argmin(axis=1), starts + bins.argmax(axis=1)]))
