"""The study's plots."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from compaware_flight import runs
from compaware_flight.files import read_table
from compaware_flight.reports.plot import BLUE, GREY, ORANGE
from compaware_flight.runs.columns import POSITION, REFERENCE, is_tracking, tracking_errors
from compaware_flight.state import Array
from compaware_flight.sweep import Result, Setting
from compaware_studies.quadrotor.contenders import MAP, SCENARIOS


def errors_by_budget(settings: Sequence[Setting]) -> Figure:
    """Return a plot of the first seed's error along each axis, aware against agnostic, with a column for each budget.

    Args:
        settings: Those of a sweep over `iterations` and `aware`. The first completed flight of each is drawn.
    """
    budgets = sorted({setting.values["iterations"] for setting in settings})
    figure = Figure(figsize=(1 + 2.8 * len(budgets), 6), layout="constrained")
    grid = figure.subplots(3, len(budgets), sharex=True, sharey="row", squeeze=False)
    for setting in settings:
        column = grid[:, budgets.index(setting.values["iterations"])]
        column[0].set_title(f"i = {setting.values['iterations']}")
        column[-1].set_xlabel("time (s)")
        label, colour, dashes = ("aware", BLUE, "-") if setting.values["aware"] else ("agnostic", ORANGE, "--")
        for result in setting.completed[:1]:
            time, errors = _errors(result)
            for axes, error in zip(column, errors.T, strict=True):
                axes.plot(time, 1e3 * error, dashes, color=colour, linewidth=1.1, label=label)
    for axes, name in zip(grid[:, 0], "xyz", strict=True):
        axes.set_ylabel(f"{name} error (mm)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def ratio_map(settings: Sequence[Setting]) -> Figure:
    """Return the agnostic RMSE over the aware one, by lengthscale and β, with a panel for each noise.

    Args:
        settings: Those of `MAP`'s grid in its order, aware and then agnostic at each point.
    """
    noises, lengthscales, betas = MAP.values()
    errors = np.reshape([each.rmse.mean for each in settings], (len(noises), len(lengthscales), len(betas), 2))
    figure = Figure(figsize=(1 + 3.2 * len(noises), 3.2), layout="constrained")
    panels = figure.subplots(1, len(noises), sharey=True, squeeze=False)[0]
    for axes, noise, ratios in zip(panels, noises, errors[..., 1] / errors[..., 0], strict=True):
        axes.imshow(np.log(ratios), cmap="RdBu", vmin=-2.5, vmax=2.5, origin="lower")
        for (row, column), ratio in np.ndenumerate(ratios):
            axes.text(column, row, f"{ratio:.2f}" if np.isfinite(ratio) else "lost", ha="center", va="center")
        axes.set_xticks(range(len(betas)), [f"{beta:g}" for beta in betas])
        axes.set_yticks(range(len(lengthscales)), [f"{factor:g}" for factor in lengthscales])
        axes.set(title=f"agnostic / aware, noise × {noise:g}", xlabel="β")
    panels[0].set_ylabel("lengthscales ×")
    return figure


def comparison(settings: Sequence[Setting], titles: Mapping[str, str]) -> Figure:
    """Return a plot of each contender's RMSE with its interval, one panel a scenario.

    Args:
        settings: Those of a sweep over `scenario` and `contender`, with at least one for each of `SCENARIOS`.
        titles: What to call each contender, by name.
    """
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for axes, scenario in zip(figure.subplots(1, len(SCENARIOS), sharey=True), SCENARIOS, strict=True):
        shown = [setting for setting in reversed(settings) if setting.values["scenario"] == scenario]
        names = [setting.values["contender"] for setting in shown]
        means, half_widths = 1e3 * np.array([setting.rmse for setting in shown]).T
        colours = [BLUE if name == "ours" else GREY for name in names]
        axes.barh([titles[name] for name in names], means, xerr=half_widths, color=colours)
        axes.set(title=scenario, xlabel="RMSE (mm)")
    return figure


def _errors(result: Result) -> tuple[Array, Array]:
    """Return the times from the start of tracking, and the `n × 3` errors in m."""
    table = read_table(result.folder / runs.FLIGHT, ["t", *POSITION, *REFERENCE], text=["phase"])
    tracking = is_tracking(table)
    time = table["t"][tracking]
    return time - time[0], tracking_errors(table)[tracking]
