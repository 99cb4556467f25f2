"""The flights of the quadrotor study, and the files that sum them up."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from compaware_flight.config import FlightConfig
from compaware_flight.files import override
from compaware_flight.reports.page import Listing
from compaware_flight.sweep import Setting, run_flights
from compaware_flight.sweep.flights import PLAN, read_plan
from compaware_flight.tracking.config import ControllerConfig
from compaware_studies.folder import Progress, claim, finish
from compaware_studies.quadrotor import figures, tables
from compaware_studies.quadrotor.contenders import (
    CONTENDERS,
    MAP,
    OWN_LAW,
    PROTOCOL,
    SCENARIOS,
    WEAK_FEEDBACK,
    Contender,
    Settings,
    truncated,
)
from compaware_studies.quadrotor.tuning import Gains, stored_gains, tune

PARTS = ("paper", "weak", "map", "baselines")
ITERATIONS = {"paper": (1, 2, 5, 10, 15), "weak": (1, 5), "map": (5,)}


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
    """Fly the study, and write its summary, tables and figures. An interrupted study is resumed.

    Args:
        base: What every flight starts from. The keys that define a contender or a scenario are set on top.
        folder: New, empty, or left by the same call.
        seeds: How many seeds, counting from 0, each row is flown on.
        parts: `paper` is the paper's protocol, `weak` the same with weak feedback, `map` its own law over what it
            does not state, and `baselines` the comparison.
        trials: The budget for tuning each contender afresh. With 0 the stored gains are used.
        executor: Where to fly.
        progress: Called with the work done, the total and a caption.

    Returns:
        The tables.

    Raises:
        InputError: If the folder holds another run, or this study with other settings.
    """
    claim(folder, "quadrotor", base)
    contenders, gains = _line_up(folder)
    if trials:
        tuned = dict(contenders) if "baselines" in parts else {}
        tuned |= {"protocol": PROTOCOL} if set(parts) & set(ITERATIONS) else {}
        advance = _caption(progress, "tuning")
        gains |= tune(tuned, base, folder / "tuning", budget=trials, executor=executor, progress=advance)

    results = {}
    for part in parts:
        rows = list(_baselines(contenders, gains) if part == "baselines" else _protocol(part, gains["protocol"]))
        configs = {name: override(base, keys) for _, name, keys in rows}
        flights = {f"{name}-seed{n}": override(configs[name], {"seed": n}) for n in range(seeds) for name in configs}
        flown = run_flights(flights, folder / part, executor=executor, progress=_caption(progress, part))
        by_name = {result.name: result for result in flown}
        results[part] = [
            Setting(values, tuple(by_name[f"{name}-seed{seed}"] for seed in range(seeds))) for values, name, _ in rows
        ]

    titles = {name: contender.title for name, contender in contenders.items()}
    shown = tables.tabulate(results, titles)
    for part, settings in results.items():
        draw = figures.ratio_map if part == "map" else figures.errors_by_budget
        figure = figures.comparison(settings, titles) if part == "baselines" else draw(settings)
        figure.savefig(folder / f"{part}.png", dpi=130)
    records = {part: [*map(tables.record, settings)] for part, settings in results.items()}
    pictures = {f"{part}.png": tables.TITLES[part] for part in results}
    finish(folder, "quadrotor", {"seeds": seeds, "gains": gains, **records}, shown, pictures)
    return shown


def _line_up(folder: Path) -> tuple[Mapping[str, Contender], dict[str, Gains]]:
    """Return the contenders and their gains. A study that version 0.1 began goes on with that version's."""
    gains, plan = stored_gains(), folder / "baselines" / PLAN
    if not (plan.is_file() and "slosh-untuned-seed0" in read_plan(plan)):
        return CONTENDERS, gains
    first = {name: CONTENDERS[name] for name in ("nominal", "pid", "observer", "exact", "paper")}
    explicit = CONTENDERS["explicit"]
    first["ours"] = replace(explicit, title="Ours")
    first["untuned"] = replace(explicit, title="Ours, default gains", tunable=())
    gains["ours"] = gains.pop("explicit")
    return first, gains


_Row = tuple[Mapping[str, object], str, Settings]
"""What sets a row of a table apart, the name of its flights, and their config keys."""


def _protocol(part: str, gains: Gains) -> Iterator[_Row]:
    shared = {**PROTOCOL.settings, **gains}
    law = {"paper": {}, "weak": WEAK_FEEDBACK, "map": OWN_LAW}[part]
    cells = [dict(zip(MAP, cell, strict=True)) for cell in itertools.product(*MAP.values())] if part == "map" else [{}]
    for cell, iterations, aware in itertools.product(cells, ITERATIONS[part], (True, False)):
        name = "-".join([f"{'aware' if aware else 'agnostic'}{iterations}", *(f"{value:g}" for value in cell.values())])
        keys = {**shared, **truncated(iterations, aware), **law, **cell}
        yield {"iterations": iterations, "aware": aware, **cell}, name, keys


def _baselines(contenders: Mapping[str, Contender], gains: Mapping[str, Gains]) -> Iterator[_Row]:
    for scenario in SCENARIOS:
        for name, contender in contenders.items():
            # A slow learner changes nothing for a controller without one, so its slosh flights serve twice.
            learns = ControllerConfig(law=contender.settings["controller.law"]).learns
            flown = "slosh" if scenario == "throttled" and not learns else scenario
            keys = {**contender.settings, **gains.get(name, {}), **SCENARIOS[flown]}
            yield {"scenario": scenario, "contender": name}, f"{flown}-{name}", keys


def _caption(progress: Progress, part: str) -> Callable[[float, float], object]:
    return lambda done, total: progress(done, total, f"Flying: {part}")
