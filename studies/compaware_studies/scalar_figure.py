"""The figure of the scalar study: one column for each budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from compaware_control.dynamics import LearnedDynamics
from compaware_control.functions import StateFunction
from compaware_control.regions import Region
from compaware_control.system import ControlAffineSystem, Samples

_STATES = torch.from_numpy(np.linspace(-1, 1, 800)).unsqueeze(-1)
_ROWS = (
    "(a) drift f(x)",
    "(b) dV/dt under u = −2.5 x",
    "(c) true dV/dt, aware control",
    "(d) true dV/dt, agnostic control",
)


@dataclass(frozen=True, eq=False)
class Column:
    """What was learned, certified and controlled at one budget."""

    iterations: int
    dynamics: LearnedDynamics
    region: Region
    aware: StateFunction
    agnostic: StateFunction


def draw_scalar(
    path: Path,
    system: ControlAffineSystem,
    policy: StateFunction,
    true_radius: float,
    samples: Samples,
    columns: Sequence[Column],
) -> None:
    """Save the learned drift, the certified region and the two controllers.

    Args:
        path: The image to write.
        system: The truth.
        policy: The law whose region is certified.
        true_radius: How far from the origin V truly falls under it.
        samples: The data.
        columns: One for each budget.
    """
    figure = Figure(figsize=(13, 11), layout="constrained")
    grid = figure.subplots(len(_ROWS), len(columns), sharex=True, sharey="row")
    slope, drift = 2 * _STATES, system.drift(_STATES)
    for (model, region, aware, agnostic), column in zip(grid.T, columns, strict=True):
        mean, combined = column.dynamics.predict(_STATES).at(0 * _STATES)
        _, exact = replace(column.dynamics, sigma="agnostic").predict(_STATES).at(0 * _STATES)
        widths = column.dynamics.beta * torch.stack([exact, combined])
        _bands(model, drift, mean, widths)
        model.plot(samples.states, samples.derivatives - samples.inputs, "k.", label="data")
        model.set_title(f"i = {column.iterations}")

        _bands(region, slope * (drift + policy(_STATES)), slope * (mean + policy(_STATES)), slope.abs() * widths)
        _ring(region, column.region, true_radius)
        for axes, controller in ((aware, column.aware), (agnostic, column.agnostic)):
            _true_rate(axes, slope * system(_STATES, controller(_STATES)))
        agnostic.set(xlabel="x", xlim=(-1, 1), xticks=np.linspace(-1, 1, 5))
    for axes, label in zip(grid[:, 0], _ROWS, strict=True):
        axes.set_ylabel(label)
    entries = {
        label: handle for axes in grid[:, 0] for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False)
    figure.savefig(path, dpi=110)


def _bands(axes: Axes, truth: Tensor, mean: Tensor, widths: Tensor) -> None:
    x, centre, (mathematical, combined) = _STATES[:, 0], mean[:, 0], widths[..., 0]
    axes.fill_between(x, centre - combined, centre + combined, color="#a6d9a6", lw=0, label="computational")
    axes.fill_between(x, centre - mathematical, centre + mathematical, color="#9cc3e0", lw=0, label="mathematical")
    axes.plot(x, centre, color="tab:blue", label="mean")
    axes.plot(x, truth, "k--", lw=1, label="truth")


def _ring(axes: Axes, region: Region, true_radius: float) -> None:
    inner, outer = region.inner_level**0.5, region.outer_level**0.5
    for side in (-1, 1):
        axes.axvspan(side * inner, side * outer, color="gold", alpha=0.2, lw=0, zorder=0, label="certified")
        axes.axvline(side * true_radius, color="k", ls=":", label="true limit")
    axes.axhline(0, color="grey", lw=0.6)
    certified = "nothing certified" if region.is_empty else f"certified from ±{inner:.3f} to ±{outer:.3f}"
    axes.set_title(f"{certified}; true limit ±{true_radius:.3f}", fontsize="medium")


def _true_rate(axes: Axes, rate: Tensor) -> None:
    x, rising = _STATES[:, 0], rate[:, 0] >= 0
    axes.plot(x, rate, "k--", lw=1)
    axes.axhline(0, color="grey", lw=0.6)
    axes.fill_between(
        x, 0, 1, rising, color="tab:red", alpha=0.25, lw=0, transform=axes.get_xaxis_transform(), label="V rises"
    )
