"""Still pictures, drawn by Matplotlib, and their way into the page. No global setting is changed."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compaware_flight.reports.page import Chart
from compaware_flight.reports.plot import INK

_COLUMN = 3.55  # inches of plot in one column of the page
_GUTTER = 0.5
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "compaware",
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.parse_math": False,
    "text.usetex": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#cbd2d9",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "grid.color": "#eef1f4",
    "xtick.color": "#cbd2d9",
    "ytick.color": "#cbd2d9",
    "xtick.labelcolor": "#52606d",
    "ytick.labelcolor": "#52606d",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.handlelength": 1.3,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.1,
}


def chart(
    title: str, caption: str, draw: Callable[[Sequence[Axes]], None], *, height: float, rows: int = 1, columns: int = 1
) -> Chart:
    """Return a picture, drawn at the width of its place in the page and at that of a phone.

    Args:
        title: The heading.
        caption: A sentence under it.
        draw: Is given the axes.
        height: In inches.
        rows: How many axes, above one another.
        columns: How many of the page's three it fills.
    """
    with mpl.rc_context(_STYLE):
        figure = Figure()
        axes = list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])
        draw(axes)
        if labelled := axes[0].get_legend_handles_labels()[0]:
            axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(labelled), borderaxespad=0.1, borderpad=0)
        figure.align_ylabels()
        figure.set_size_inches(_COLUMN, height)
        digits = max((len(label.get_text()) for axis in axes for label in axis.get_yticklabels()), default=0)
        left = 0.36 + 0.08 * digits if digits else 0.1
        narrow = _render(figure, _COLUMN, height, left)
        wide = _render(figure, columns * (_COLUMN + _GUTTER) - _GUTTER, height, left) if columns > 1 else None
    return Chart(title, caption, narrow, wide, columns)


def _render(figure: Figure, width: float, height: float, left: float) -> str:
    """Margins are set in inches, which is several times faster than a layout engine."""
    figure.set_size_inches(width, height)
    figure.subplots_adjust(left / width, 0.44 / height, 1 - 0.16 / width, 1 - 0.24 / height, hspace=0.14)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
