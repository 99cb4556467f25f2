"""The study's figures as tables, beside those that the paper publishes."""

from collections.abc import Mapping, Sequence
from typing import Any

from compaware_flight.files.wording import figure
from compaware_flight.reports.page import Listing
from compaware_flight.sweep.results import Estimate, Setting
from compaware_studies.quadrotor.contenders import MAP

PUBLISHED = {
    (5, True): ((0.0915, 0.0664, 0.142), 0.0155),
    (10, True): ((0.0911, 0.0655, 0.122), 0.0327),
    (15, True): ((0.0977, 0.0752, 0.0387), 0.0452),
    (5, False): ((0.467, 0.509, 0.387), 0.0152),
    (10, False): ((0.161, 0.154, 0.197), 0.0311),
    (15, False): ((0.0949, 0.0685, 0.0765), 0.0434),
}
"""RMSE along x, y and z in m, and seconds an update, by iterations and awareness. Cao et al., on hardware."""

TITLES = {
    "paper": "The paper's protocol",
    "weak": "The same with weak feedback",
    "map": "The paper's own law at i = 5, over what it does not state",
    "baselines": "Beyond the paper",
}
"""The heading of each part, in tables and figures alike."""


def record(setting: Setting) -> dict[str, Any]:
    """Return one row as the summary stores it, in the units of a flight's summary.

    Args:
        setting: The flights that differ only in their seed. Those that did not complete are left out.

    Returns:
        The setting's values, how many flights completed, and each figure as its `mean` and `half_width`. `rmse` has
        one for each axis, and `distance` is the RMS distance from the reference.
    """
    plain = ("effort", "roughness", "coverage", "learning_time")
    return {
        **setting.values,
        "completed": len(setting.completed),
        "rmse": [axis._asdict() for axis in _by_axis(setting)],
        "distance": setting.rmse._asdict(),
        "tick": _tick(setting)._asdict(),
        **{name: _estimate(setting, name)._asdict() for name in plain},
    }


def tabulate(results: Mapping[str, Sequence[Setting]], titles: Mapping[str, str]) -> list[Listing]:
    """Return the tables of the parts that were flown.

    Args:
        results: The settings of each part, under "paper", "weak", "map" or "baselines". Any may be absent.
        titles: What to call each contender, by name.
    """
    shown = []
    if "paper" in results:
        shown += [_errors(TITLES["paper"], results["paper"]), _times(results["paper"])]
    if "weak" in results:
        shown.append(_errors(TITLES["weak"], results["weak"]))
    if "map" in results:
        shown.append(_map(results["map"]))
    if "baselines" in results:
        shown.append(_comparison(results["baselines"], titles))
    return shown


def _errors(title: str, settings: Sequence[Setting]) -> Listing:
    rows = []
    for setting in settings:
        published = PUBLISHED.get((setting.values["iterations"], setting.values["aware"]))
        errors = [axis.show(1e3) for axis in _by_axis(setting)]
        theirs = ", ".join(f"{1e3 * error:g}" for error in published[0]) if published else "–"
        rows.append([*_side(setting), *errors, setting.completion, theirs])
    return Listing(f"{title}: RMSE in mm", ["i", "controller", "x", "y", "z", "completed", "published x, y, z"], rows)


def _map(settings: Sequence[Setting]) -> Listing:
    rows = []
    for aware, agnostic in zip(settings[::2], settings[1::2], strict=True):
        errors = aware.rmse.show(1e3), agnostic.rmse.show(1e3), figure(agnostic.rmse.mean / aware.rmse.mean, ".2f")
        rows.append([*(f"{aware.values[key]:g}" for key in MAP), *errors, aware.completion, agnostic.completion])
    header = ["noise ×", "lengthscales ×", "β", "aware", "agnostic", "ratio", "aware completed", "agnostic completed"]
    return Listing(f"{TITLES['map']}: RMSE in mm", header, rows)


def _times(settings: Sequence[Setting]) -> Listing:
    rows = []
    for setting in settings:
        published = PUBLISHED.get((setting.values["iterations"], setting.values["aware"]))
        theirs = f"{1e3 * published[1]:g}" if published else "–"
        rows.append([*_side(setting), _estimate(setting, "learning_time").show(1e3, 2), theirs])
    return Listing(f"{TITLES['paper']}: learning time a tick, in ms", ["i", "controller", "here", "published"], rows)


def _comparison(settings: Sequence[Setting], titles: Mapping[str, str]) -> Listing:
    ours = {each.values["scenario"]: each.rmse.mean for each in settings if each.values["contender"] == "ours"}
    rows = []
    for setting in settings:
        scenario = setting.values["scenario"]
        rows.append(
            [
                scenario,
                titles[setting.values["contender"]],
                setting.rmse.show(1e3),
                figure(ours[scenario] / setting.rmse.mean, ".2f"),
                figure(setting.mean("effort"), ".2f"),
                figure(setting.mean("roughness"), ".0f"),
                figure(setting.mean("coverage"), ".1%"),
                setting.completion,
                figure(1e3 * _tick(setting).mean, ".2f"),
            ]
        )
    header = ["scenario", "controller", "RMSE (mm)", "ours / this", "effort (N)", "roughness (N/s)", "coverage"]
    return Listing(TITLES["baselines"], [*header, "completed", "tick (ms)"], rows)


def _side(setting: Setting) -> list[str]:
    return [str(setting.values["iterations"]), "aware" if setting.values["aware"] else "agnostic"]


def _estimate(setting: Setting, name: str) -> Estimate:
    return Estimate.of(result.summary[name] for result in setting.completed)


def _by_axis(setting: Setting) -> list[Estimate]:
    return [Estimate.of(result.summary["rmse"][axis] for result in setting.completed) for axis in range(3)]


def _tick(setting: Setting) -> Estimate:
    return Estimate.of(result.summary["tick"]["median"] for result in setting.completed)
