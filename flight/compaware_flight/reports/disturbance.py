"""The plot that flights and replays share: each label against the forecast made before it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from compaware_flight.reports.canvas import BLUE, INK, chart, thin
from compaware_flight.reports.page import Chart
from compaware_flight.state import Array


def disturbance_chart(time: Array, label: Array, mean: Array, margin: Array, band: str, columns: int) -> Chart:
    """Plot measured and predicted disturbance.

    Args:
        time: `n`, at least 2, in s.
        label: `n × 3`, in N.
        mean: `n × 3`, in N.
        margin: `n × 3`, the half-width of the band, in N.
        band: What the band is, for the legend.
        columns: How many columns of the page to fill.
    """
    steps = np.diff(time)
    gaps = 1 + np.flatnonzero(steps > 2.5 * np.median(steps))
    time, label, mean, margin = (np.insert(values, gaps, np.nan, axis=0) for values in (time, label, mean, margin))

    def draw(axes: Sequence[Axes]) -> None:
        for axis, name, measured, centre, half in zip(axes, "xyz", label.T, mean.T, margin.T, strict=True):
            kept = thin(measured)
            t, low, high = time[kept], (centre - half)[kept], (centre + half)[kept]
            axis.plot(t, measured[kept], ".", color=INK, markersize=2.2, markeredgewidth=0, zorder=3, label="measured")
            axis.plot(t, centre[kept], color=BLUE, linewidth=1, label="predicted")
            axis.fill_between(t, low, high, color=BLUE, alpha=0.2, linewidth=0, label=band)
            axis.set_ylabel(f"{name} (N)")
            _frame(axis, measured, half)
        axes[-1].set_xlabel("time (s)")

    caption = "The force that the nominal model does not explain, against the forecast made before it was measured."
    return chart("Disturbance", caption, draw, height=3.7, rows=3, columns=columns)


def _frame(axis: Axes, measured: Array, half: Array) -> None:
    """Show every label, but let the wide band of the first seconds run off the plot."""
    low, high = np.nanmin(measured), np.nanmax(measured)
    pad = max(1.2 * np.median(half[np.isfinite(half)]) if np.isfinite(half).any() else 0, 0.1 * (high - low), 1e-6)
    axis.set_ylim(low - pad, high + pad)
