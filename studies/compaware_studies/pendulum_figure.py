"""The figure of the pendulum study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_SHOWN = (5, 10, 15, 100)
_LEGEND: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.13),
    "ncols": 4,
    "frameon": False,
    "fontsize": "small",
}


@dataclass(frozen=True)
class Levels:
    """The outer levels of the true and the nominal system, and of each method by budget."""

    true: float
    prior: float
    aware: dict[int, float]
    agnostic: dict[int, float]


def draw_pendulum(path: Path, cost: np.ndarray, states: np.ndarray, units: np.ndarray, levels: Levels) -> None:
    """Save the regions as the budget grows, both methods at one budget, and all the levels.

    That budget is the paper's 5, unless the agnostic method overshoots the truth at another.

    Args:
        path: The image to write.
        cost: `2 × 2`, the matrix of the quadratic Lyapunov function.
        states: `points × 2`, the data, in scaled units.
        units: What those units are in degrees and degrees a second.
        levels: What to show.
    """
    angles = np.linspace(0, 2 * np.pi, 400)
    unit_ring = units[:, None] * np.linalg.solve(np.linalg.cholesky(cost).T, np.stack([np.cos(angles), np.sin(angles)]))

    def ring(level: float) -> np.ndarray:
        return np.sqrt(level) * unit_ring

    figure = Figure(figsize=(14, 5.5), layout="constrained")
    growth, comparison, curves = figure.subplots(1, 3)
    growing = {levels.aware[budget]: budget for budget in _SHOWN}
    for shade, (level, budget) in zip(
        np.linspace(0.25, 0.95, len(growing)), sorted(growing.items(), reverse=True), strict=True
    ):
        growth.fill(*ring(level), color=colormaps["Greens"](shade), label=f"aware, i = {budget}")
    growth.plot(*(states * units).T, "k.", ms=3, label="data")
    growth.set_title("Regions as the budget grows")

    worst = max(levels.agnostic, key=levels.agnostic.__getitem__)
    worst = worst if levels.agnostic[worst] > levels.true else _SHOWN[0]
    if levels.agnostic[worst] > levels.true:
        comparison.fill(*ring(levels.agnostic[worst]), color="tab:red", label="wrongly certified")
    comparison.fill(*ring(min(levels.agnostic[worst], levels.true)), color="#9cc3e0", label="agnostic")
    comparison.fill(
        *ring(levels.aware[worst]), color="tab:green", label="aware" if levels.aware[worst] else "aware: none"
    )
    comparison.set_title(f"Both methods at i = {worst}")
    for axes in (growth, comparison):
        axes.plot(*ring(levels.true), "k--", lw=1, label="true")
        axes.plot(*ring(levels.prior), ":", color="grey", label="prior")
        axes.set(xlabel="angle (°)", ylabel="angular speed (°/s)")
        axes.legend(**_LEGEND)
    _curves(curves, levels)
    figure.savefig(path, dpi=110)


def _curves(axes: Axes, levels: Levels) -> None:
    axes.semilogx(list(levels.agnostic), list(levels.agnostic.values()), "s-", color="tab:blue", label="agnostic")
    axes.semilogx(list(levels.aware), list(levels.aware.values()), "o-", color="tab:green", label="aware")
    axes.axhline(levels.true, color="k", ls="--", lw=1, label="true")
    axes.axhline(levels.prior, color="grey", ls=":", label="prior")
    axes.set(xlabel="CG iterations", ylabel="level of V", title="Certified level")
    axes.legend(**_LEGEND)
