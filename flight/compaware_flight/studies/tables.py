"""The study's figures as tables, beside those that the paper publishes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compaware_flight.reports.page import Listing
from compaware_flight.studies.contenders import CONTENDERS
from compaware_flight.sweep import Setting
from compaware_flight.sweep.results import mean_and_interval

PUBLISHED = {
    (5, True): ((0.0915, 0.0664, 0.142), 0.0155),
    (10, True): ((0.0911, 0.0655, 0.122), 0.0327),
    (15, True): ((0.0977, 0.0752, 0.0387), 0.0452),
    (5, False): ((0.467, 0.509, 0.387), 0.0152),
    (10, False): ((0.161, 0.154, 0.197), 0.0311),
    (15, False): ((0.0949, 0.0685, 0.0765), 0.0434),
}
"""RMSE along x, y and z in m, and seconds an update, by iterations and awareness. Cao et al., on hardware."""

TITLES = {"paper": "The paper's protocol", "weak": "The same with weak feedback", "baselines": "Beyond the paper"}
"""The heading of each part, in tables and figures alike."""

_MISSING = "–"


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, and the half-width of its 95 % Student interval. NaN where there are too few."""

    mean: float
    half_width: float

    @classmethod
    def of(cls, values: Sequence[float | None]) -> "Estimate":
        """Return the estimate from one value a seed, leaving out those that are missing.

        Args:
            values: One for each seed, or `None` where a flight has no such figure.
        """
        return cls(*map(float, mean_and_interval(np.array([value for value in values if value is not None]))))

    def show(self, scale: float, digits: int = 1) -> str:
        """Return "mean ± half-width", leaving out what is not finite.

        Args:
            scale: The factor to the unit shown, such as 1000 from m to mm.
            digits: How many to show after the point.
        """
        parts = [f"{scale * value:.{digits}f}" for value in (self.mean, self.half_width) if math.isfinite(value)]
        return " ± ".join(parts) or _MISSING


@dataclass(frozen=True)
class Figures:
    """What the completed flights of one row measured, in the units of a flight's summary.

    Attributes:
        completed: How many there were.
        rmse: Along x, y and z.
        distance: The RMS distance from the reference.
    """

    completed: int
    rmse: tuple[Estimate, ...]
    distance: Estimate
    effort: Estimate
    roughness: Estimate
    coverage: Estimate
    tick: Estimate
    learning_time: Estimate

    @classmethod
    def of(cls, setting: Setting) -> "Figures":
        """Return the figures of the flights that differ only in their seed.

        Args:
            setting: The flights of one row. Those that did not complete are left out.
        """
        summaries = [result.summary for result in setting.completed]
        plain = ("effort", "roughness", "coverage", "learning_time")
        return cls(
            completed=len(summaries),
            rmse=tuple(Estimate.of([each["rmse"][axis] for each in summaries]) for axis in range(3)),
            distance=Estimate.of(setting.errors.tolist()),
            tick=Estimate.of([each["tick"]["median"] for each in summaries]),
            **{name: Estimate.of([each[name] for each in summaries]) for name in plain},
        )


def markdown(table: Listing) -> str:
    """Return a table as Markdown, under its title as a heading.

    Args:
        table: Its cells are written as they are, so they must hold no `|`.
    """
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    return f"## {table.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tabulate(results: Mapping[str, Sequence[Setting]]) -> list[Listing]:
    """Return the tables of the parts that were flown.

    Args:
        results: The settings of each part, under "paper", "weak" or "baselines". Any may be absent.
    """
    shown = []
    if "paper" in results:
        shown += [_errors(TITLES["paper"], results["paper"]), _times(results["paper"])]
    if "weak" in results:
        shown.append(_errors(TITLES["weak"], results["weak"]))
    if "baselines" in results:
        shown.append(_comparison(results["baselines"]))
    return shown


def _errors(title: str, settings: Sequence[Setting]) -> Listing:
    rows = []
    for setting in settings:
        published = PUBLISHED.get((setting.values["iterations"], setting.values["aware"]))
        errors = [axis.show(1e3) for axis in Figures.of(setting).rmse]
        theirs = ", ".join(f"{1e3 * error:g}" for error in published[0]) if published else _MISSING
        rows.append([*_side(setting), *errors, _completed(setting), theirs])
    return Listing(f"{title}: RMSE in mm", ["i", "controller", "x", "y", "z", "completed", "published x, y, z"], rows)


def _times(settings: Sequence[Setting]) -> Listing:
    rows = []
    for setting in settings:
        published = PUBLISHED.get((setting.values["iterations"], setting.values["aware"]))
        theirs = f"{1e3 * published[1]:g}" if published else _MISSING
        rows.append([*_side(setting), Figures.of(setting).learning_time.show(1e3, 2), theirs])
    return Listing(f"{TITLES['paper']}: learning time a tick, in ms", ["i", "controller", "here", "published"], rows)


def _comparison(settings: Sequence[Setting]) -> Listing:
    ours = {each.values["scenario"]: each.rmse[0] for each in settings if each.values["contender"] == "ours"}
    rows = []
    for setting in settings:
        figures, scenario = Figures.of(setting), setting.values["scenario"]
        rows.append(
            [
                scenario,
                CONTENDERS[setting.values["contender"]].title,
                figures.distance.show(1e3),
                _number(ours[scenario] / figures.distance.mean, ".2f"),
                _number(figures.effort.mean, ".2f"),
                _number(figures.roughness.mean, ".0f"),
                _number(figures.coverage.mean, ".1%"),
                _completed(setting),
                _number(1e3 * figures.tick.mean, ".2f"),
            ]
        )
    header = ["scenario", "controller", "RMSE (mm)", "ours / this", "effort (N)", "roughness (N/s)", "coverage"]
    return Listing(TITLES["baselines"], [*header, "completed", "tick (ms)"], rows)


def _side(setting: Setting) -> list[str]:
    return [str(setting.values["iterations"]), "aware" if setting.values["aware"] else "agnostic"]


def _completed(setting: Setting) -> str:
    return f"{len(setting.completed)} of {len(setting.results)}"


def _number(value: float, pattern: str) -> str:
    return format(value, pattern) if math.isfinite(value) else _MISSING
