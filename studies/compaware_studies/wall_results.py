"""The table and the picture of the wall study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compaware_flight.files import wording
from compaware_flight.reports.page import Listing
from compaware_flight.reports.plot import BLUE, GREY, ORANGE
from compaware_flight.state import Array
from compaware_flight.sweep.results import Estimate

WALL = 1.2
"""The wall's y, in m."""


@dataclass(frozen=True)
class Row:
    """One contender's flights.

    Attributes:
        contender: `aware`, `agnostic` or `fixed margin`.
        budget: Conjugate-gradient steps for each update, or `None` for the stream or no learner.
        accelerometer: Whether it had one.
        margin: The fixed margin, in m.
        completed: How many flights reached their end.
        closest: Each flight's least distance to the wall, in m. Negative is through it.
        stand_off: Each flight's mean distance to the wall while the reference is behind it, in m.
    """

    contender: str
    budget: int | None
    accelerometer: bool
    margin: float
    completed: int
    closest: list[float]
    stand_off: list[float]

    @property
    def crossings(self) -> int:
        """How many flights went through the wall."""
        return sum(distance < 0 for distance in self.closest)


def table(rows: Sequence[Row]) -> Listing:
    """Return the rows as a table.

    Args:
        rows: Each holds the flights of one filter over all seeds. Distances are in m there, and are shown in cm.
    """

    def cells(row: Row) -> list[str]:
        fixed = row.contender == "fixed margin"
        return [
            "yes" if row.accelerometer else "no",
            f"observer, margin {100 * row.margin:.1f} cm" if fixed else row.contender,
            "" if fixed else str(row.budget or "stream"),
            str(row.completed),
            str(row.crossings),
            wording.figure(100 * min(row.closest, default=np.nan), ".1f"),
            Estimate.of(row.stand_off).show(100),
        ]

    header = "accelerometer", "filter", "CG steps", "completed", "crossed", "closest (cm)", "mean stand-off (cm)"
    return Listing("A path through a wall", header, [*map(cells, rows)])


def picture(rows: Sequence[Row], paths: Mapping[str, Array]) -> Figure:
    """Draw some flights from above, and every flight's closest approach against the budget.

    Args:
        rows: The study's.
        paths: For each scenario, the `n × 4` x and y of a flight's position and reference, in m.

    Returns:
        The figure.
    """
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    above, sensed, blind = figure.subplots(1, 3, width_ratios=[3, 4, 4])
    above.axhspan(WALL, 2.1, color=GREY, alpha=0.25, linewidth=0)
    for index, path in enumerate(paths.values()):
        above.plot(*path[:, :2].T, color=BLUE, linewidth=0.8, label=None if index else "flown")
        if not index:
            above.plot(*path[:, 2:].T, "--", color=GREY, linewidth=1, label="reference")
    above.set(title="From above, wind towards the wall", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    above.legend(loc="center", bbox_to_anchor=(0.5, 0.35), frameon=False)
    blind.sharey(sensed)
    for axes, accelerometer in ((sensed, True), (blind, False)):
        _approaches(axes, [row for row in rows if row.accelerometer == accelerometer])
        axes.set(title=f"With{'' if accelerometer else 'out'} an accelerometer", xlabel="CG steps")
    sensed.set_ylabel("closest approach (cm)")
    sensed.legend(frameon=False)
    return figure


def _approaches(axes: Axes, rows: Sequence[Row]) -> None:
    names = ["fixed\nmargin" if row.contender == "fixed margin" else str(row.budget or "stream") for row in rows]
    places = list(dict.fromkeys(names))
    styles = {"aware": (-0.17, BLUE, "o"), "agnostic": (0.17, ORANGE, "x"), "fixed margin": (0.0, GREY, "s")}
    for index, (name, row) in enumerate(zip(names, rows, strict=True)):
        shift, colour, marker = styles[row.contender]
        x = places.index(name) + shift + np.linspace(-0.08, 0.08, len(row.closest))
        label = row.contender if index < 2 else None
        axes.plot(x, 100 * np.array(row.closest), marker, color=colour, markersize=3, label=label)
    axes.axhline(0, color="black", linewidth=1)
    axes.set_xticks(range(len(places)), places)
