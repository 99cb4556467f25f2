"""The study of barriers in flight: a path that runs into a wall, with the wind towards it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.files import override, read_table
from compaware_flight.state import Array
from compaware_flight.sweep import Result, run_flights
from compaware_flight.tracking.config import ReferenceConfig
from compaware_studies.folder import Progress, claim, finish
from compaware_studies.wall_results import WALL, Row, picture, table

BUDGETS = (1, 2, 5, 10, 15, None)
"""Conjugate-gradient steps for each update. `None` is the default stream."""

SCENARIOS: dict[str, Mapping[str, Any]] = {
    "light": {"simulator.wind": {"velocity": [0, 1, 0]}, "simulator.payload.mass": 0},
    "gusts": {"simulator.wind": {"velocity": [0, 4, 0], "gust": 1.5}, "simulator.payload.mass": 0},
    "eddies": {"simulator.wind": {"velocity": [0, 2, 0], "field": 4.0, "gust": 0.5}, "simulator.payload.mass": 0},
    "slosh": {"simulator.wind": {"velocity": [0, 2, 0], "gust": 0.5}},
}
"""The seeds take these in turn."""

BETA = 3.9
"""For aware and agnostic alike. It is where the calibrated β of a default flight starts."""

_LAP = 6.0  # s
_MARGIN_STEP = 0.005  # m
_MARGIN_ROUNDS = 6


def run(
    base: FlightConfig,
    folder: Path,
    *,
    seeds: int = 20,
    budgets: Sequence[int | None] = BUDGETS,
    executor: Executor | None = None,
    progress: Progress = lambda *_: None,
) -> list[Row]:
    """Fly the study, and write its summary and picture. An interrupted study is resumed.

    Args:
        base: What every flight starts from. The path, the wall, the scenario and the contender are set on top.
        folder: New, empty, or left by the same call.
        seeds: How many seeds, counting from 0, each row is flown on.
        budgets: See `BUDGETS`.
        executor: Where to fly.
        progress: Called with the flights done, their total and a caption.

    Returns:
        One row for each contender, with and without the accelerometer.

    Raises:
        InputError: If the folder holds another run.
    """
    claim(folder, "wall", base)
    base, rows, paths = override(base, _course()), list[Row](), dict[str, Array]()

    def fly(name: str, sensors: bool, keys: Mapping[str, Any]) -> list[Result]:
        name, keys = f"{name}-{'with' if sensors else 'without'}-accelerometer", {**keys, "link.accelerometer": sensors}
        scenarios = list(SCENARIOS.values())
        flights = {
            f"seed{n}": override(base, {**scenarios[n % len(scenarios)], **keys, "seed": n}) for n in range(seeds)
        }
        return run_flights(
            flights, folder / name, executor=executor, progress=lambda n, total: progress(n, total, name)
        )

    for sensors in (True, False):
        for budget, contender, keys in _learners(budgets):
            results = fly(f"{contender}-{budget or 'stream'}", sensors, keys)
            rows.append(_row(contender, budget, sensors, results))
            if sensors and contender == "aware":
                paths = dict(zip(SCENARIOS, map(_path, results), strict=False))
        # The margin is fitted to these very flights, which is more than its user could do.
        margin = 0.0
        for _ in range(_MARGIN_ROUNDS):
            keys = {"controller.law": "indi", "barrier_filter.beta": 0, "barriers": [_wall(margin)]}
            row = _row("fixed margin", None, sensors, fly(f"margin-{1e3 * margin:.0f}mm", sensors, keys), margin)
            if not row.crossings:
                break
            margin += _MARGIN_STEP * math.ceil(-min(row.closest) / _MARGIN_STEP)
        rows.append(row)

    picture(rows, paths).savefig(folder / "wall.png", dpi=130)
    pictures = {"wall.png": "Closest approach to the wall"}
    finish(folder, "wall", {"seeds": seeds, "rows": [*map(asdict, rows)]}, [table(rows)], pictures)
    return rows


def _course() -> Mapping[str, Any]:
    """Return two laps of a circle of 1 m radius, which starts at the take-off point and reaches 0.8 m past the wall."""

    def circle(time: float) -> tuple[float, float, float]:
        return math.sin(math.tau * time / _LAP), 1 - math.cos(math.tau * time / _LAP), 1.0

    return {
        "reference.waypoints": np.round(ReferenceConfig.from_function(circle, 2 * _LAP, 0.25).waypoints, 4).tolist(),
        "reference.ramp": 1.0,
        "mission.spool_time": 0.0,
        "mission.settle_time": 1.0,
        "barriers": [_wall(0.0)],
    }


def _wall(clearance: float) -> Mapping[str, Any]:
    return {"shape": "wall", "point": [0, WALL, 0], "normal": [0, -1, 0], "clearance": round(clearance, 6)}


def _learners(budgets: Sequence[int | None]) -> Iterator[tuple[int | None, str, Mapping[str, Any]]]:
    for budget in budgets:
        solver = {} if budget is None else {"learner.solver": "cg", "learner.max_iterations": budget}
        for contender, sigma in (("aware", "combined"), ("agnostic", "agnostic")):
            keys = {"controller.law": "predictive", "learner.sigma": sigma, "barrier_filter.beta": BETA}
            yield budget, contender, keys | solver


def _path(result: Result) -> Array:
    """Return the `n × 4` x and y of a flight's position and reference, from its take-off point, in m."""
    if not result.summary.get("barriers"):
        return np.empty((0, 4))
    columns = ["px", "py", "ref_px", "ref_py"]
    path = read_table(result.folder / runs.FLIGHT, columns).stack(columns)
    return path[np.isfinite(path).all(1)] - np.tile(result.summary["barriers"]["origin"][:2], 2)


def _row(contender: str, budget: int | None, sensors: bool, results: Sequence[Result], margin: float = 0.0) -> Row:
    paths = [path for path in map(_path, results) if len(path)]
    pressed = [WALL - path[path[:, 3] > WALL, 1] for path in paths]
    return Row(
        contender,
        budget,
        sensors,
        margin,
        completed=sum(result.outcome == "completed" for result in results),
        closest=[WALL - float(path[:, 1].max()) for path in paths],
        stand_off=[float(distances.mean()) for distances in pressed if len(distances)],
    )
