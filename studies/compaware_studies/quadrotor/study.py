"""The flights of the quadrotor study, and the files that sum them up."""

from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path

from compaware_flight.config import FlightConfig
from compaware_flight.files import override
from compaware_flight.reports.page import Listing
from compaware_flight.sweep import Setting, run_flights
from compaware_flight.tracking.config import ControllerConfig
from compaware_studies.folder import Progress, claim, finish
from compaware_studies.quadrotor import figures, tables
from compaware_studies.quadrotor.contenders import (
    CONTENDERS,
    PROTOCOL,
    SCENARIOS,
    WEAK_FEEDBACK,
    Settings,
    truncated,
)
from compaware_studies.quadrotor.tuning import Gains, stored_gains, tune

PARTS = ("paper", "weak", "baselines")
ITERATIONS = {"paper": (1, 2, 5, 10, 15), "weak": (1, 5)}


def run(
    base: FlightConfig,
    folder: Path,
    *,
    seeds: int = 10,
    parts: Collection[str] = PARTS,
    trials: int = 0,
    executor: Executor | None = None,
    progress: Progress = lambda *_: None,
) -> list[Listing]:
    """Fly the study, write its tables and figures, and return the tables. An interrupted study is resumed.

    Args:
        base: What every flight starts from. The keys that define a contender or a scenario are set on top.
        folder: New, empty, or left by the same call.
        seeds: How many seeds, counting from 0, each row is flown on.
        parts: `paper` is the paper's protocol, `weak` the same with weak feedback, and `baselines` the comparison.
        trials: The budget for tuning each contender afresh. With 0 the stored gains are used.
        executor: Where to fly.
        progress: Called with the work done, the total and a caption.
    """
    claim(folder, "quadrotor", base)
    gains = stored_gains()
    if trials:
        contenders = dict(CONTENDERS) if "baselines" in parts else {}
        contenders |= {"protocol": PROTOCOL} if set(parts) & set(ITERATIONS) else {}
        tuned = _caption(progress, "tuning")
        gains |= tune(contenders, base, folder / "tuning", budget=trials, executor=executor, progress=tuned)

    results = {}
    for part in parts:
        rows = list(_baselines(gains) if part == "baselines" else _protocol(part, gains["protocol"]))
        configs = {name: override(base, keys) for _, name, keys in rows}
        flights = {f"{name}-seed{n}": override(configs[name], {"seed": n}) for n in range(seeds) for name in configs}
        flown = run_flights(flights, folder / part, executor=executor, progress=_caption(progress, part))
        by_name = {result.name: result for result in flown}
        results[part] = [
            Setting(values, tuple(by_name[f"{name}-seed{seed}"] for seed in range(seeds))) for values, name, _ in rows
        ]
    return _write(folder, results, gains, seeds)


_Row = tuple[Mapping[str, object], str, Settings]
"""What sets a row of a table apart, the name of its flights, and their config keys."""


def _protocol(part: str, gains: Gains) -> Iterator[_Row]:
    shared = {**PROTOCOL.settings, **gains}
    for iterations in ITERATIONS[part]:
        for aware in (True, False):
            keys = {**shared, **truncated(iterations, aware), **(WEAK_FEEDBACK if part == "weak" else {})}
            yield {"iterations": iterations, "aware": aware}, f"{'aware' if aware else 'agnostic'}{iterations}", keys


def _baselines(gains: Mapping[str, Gains]) -> Iterator[_Row]:
    for scenario in SCENARIOS:
        for name, contender in CONTENDERS.items():
            # A slow learner changes nothing for a controller without one, so its slosh flights serve twice.
            learns = ControllerConfig(law=contender.settings["controller.law"]).learns
            flown = "slosh" if scenario == "throttled" and not learns else scenario
            keys = {**contender.settings, **gains.get(name, {}), **SCENARIOS[flown]}
            yield {"scenario": scenario, "contender": name}, f"{flown}-{name}", keys


def _caption(progress: Progress, part: str) -> Callable[[float, float], object]:
    return lambda done, total: progress(done, total, f"Flying: {part}")


def _write(folder: Path, results: Mapping[str, list[Setting]], gains: Mapping[str, Gains], seeds: int) -> list[Listing]:
    shown = tables.tabulate(results)
    for part, settings in results.items():
        draw = figures.comparison if part == "baselines" else figures.errors_by_budget
        draw(settings).savefig(folder / f"{part}.png", dpi=130)
    rows = {part: [*map(tables.record, settings)] for part, settings in results.items()}
    pictures = {f"{part}.png": tables.TITLES[part] for part in results}
    finish(folder, "quadrotor", {"seeds": seeds, "gains": gains, **rows}, shown, pictures)
    return shown
