"""Tracking error of the default law beside INDI and L1, on RotorPy's two vehicles and in the embedded simulator.

Every tuned controller gets the same search, for each plant, on paths and a seed that are not reported. `--tune N`
continues it for N trials and rewrites tracking_gains.json. Results are kept in `--out`, so that a run of the same
code can be resumed.
"""

import argparse
import hashlib
import itertools
import json
import math
import statistics
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import compaware_control
import compaware_flight
import gpytorch_compaware
from benchmarks import rotorpy_plant
from benchmarks.harness import parse_options, print_table
from benchmarks.rotorpy_plant import LAP, PERIOD, RAMP, VEHICLES, RotorPy, Scenario, Surrogate
from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.files import override, read_table
from compaware_flight.mission import fly
from compaware_flight.runs.columns import POSITION, REFERENCE, is_tracking, tracking_errors
from compaware_flight.sweep.results import Estimate
from compaware_studies.quadrotor.contenders import SCENARIOS
from compaware_studies.quadrotor.tuning import coordinate_search

GAINS = Path(__file__).with_name("tracking_gains.json")
PLANTS = (*VEHICLES, "simulator")
TUNING_SEED = 1_000_000

CONTENDERS = {
    "INDI, tuned": ("indi", True),
    "L1, tuned": ("l1", True),
    "ours, nothing tuned": ("predictive", False),
    "ours with the GP off, nothing tuned": ("indi", False),
}
"""Each one's law, and whether its gains are tuned. With the GP off, our law is INDI with self-tuning."""
RIVAL, _, OURS, NO_GP = CONTENDERS

Case = Scenario | dict[str, Any]
"""A flight on RotorPy, or the config keys of one in the embedded simulator."""

ON_ROTORPY: dict[str, Case] = {
    "eight, fan": Scenario("eight", "fan"),
    "circle, eddies": Scenario("circle", "eddies"),
    "never repeats": Scenario("wander", "steady"),
}
IN_SIMULATOR: dict[str, Case] = {
    name: {**SCENARIOS[name], "reference.duration": 20.0} for name in ("slosh", "wind", "drop")
}
_CIRCLE = {"shape": "circle", "period": 5, "duration": 10}
FOR_TUNING: dict[bool, list[Case]] = {
    True: [Scenario("clover", "crossing fan", laps=1.2), Scenario("clover", "steady", laps=1.2, mass_error=0.85)],
    False: [
        {"reference": _CIRCLE, "simulator.wind": {"field": 2, "gust": 0.4}},
        {"reference": _CIRCLE | {"period": 7, "duration": 14}, "simulator.faults.payload_drop.at": 10},
    ],
}
"""On RotorPy, and in the simulator. Each second flight is lighter, which keeps gains from the edge of stability."""

CALM = Scenario("eight", "fan", laps=1.5)
UPSETS: dict[str, tuple[Scenario, dict[str, Any]]] = {
    "60 ms more delay": (replace(CALM, delay=0.08), {"simulator.faults.delay": 0.03}),
    "30 % heavier": (replace(CALM, mass_error=1.3), {"simulator.vehicle.mass": 1.95}),
    "30 % lighter": (replace(CALM, mass_error=0.7), {"simulator.vehicle.mass": 1.05}),
    "a quarter of the mass drops": (
        replace(CALM, drop=0.25),
        {"simulator.payload.mass": 0.5, "simulator.faults.payload_drop.at": 15},
    ),
}
LOADS: dict[str, Case] = {
    "0.6 kg": {"simulator.payload": {"mass": 0.6, "slosh": 0.8}, "reference.duration": 20.0},
    "0.4 kg at 2.2 Hz, hardly damped": {
        "simulator.payload": {"mass": 0.4, "slosh": 0.8, "frequency": 2.2, "damping": 0.02},
        "reference.duration": 20.0,
    },
    "0.45 kg on a rope of 0.7 m, in laps of 5 s": {
        "simulator.payload": {"mass": 0.45, "slosh": 0.9, "frequency": 0.6, "damping": 0.01},
        "reference": {"period": 5, "duration": 16},
    },
}


def rope(seed: int) -> Case:
    """Return a flight with a random load, on a rope of 0.15 to 1 m."""
    random = np.random.default_rng(seed)
    mass, frequency, damping = random.uniform([0.2, 0.5, 0.005], [0.6, 1.3, 0.04]).round(3).tolist()
    load = {"mass": mass, "slosh": 0.9, "frequency": frequency, "damping": damping}
    return {"simulator.payload": load, "reference": {"period": int(random.choice([5, 6, 8])), "duration": 18}}


def flown(plant: str, case: Case, controller: dict[str, Any], seed: int, tuning: bool = False) -> dict[str, Any]:
    """Return one flight's `rmse` and that of its `first_lap` in m, infinite if it failed, and its self-`tuning`."""
    config = override(FlightConfig(), {"seed": seed, "controller": controller})
    if isinstance(case, Scenario):
        errors, summary = rotorpy_plant.fly(config, plant, case, Surrogate if tuning else RotorPy)
        lap = LAP
    else:
        config = override(config, case)
        with tempfile.TemporaryDirectory() as folder:
            summary, lap = fly(config, folder), config.reference.period
            table = read_table(Path(folder, runs.FLIGHT), [*POSITION, *REFERENCE], text=["phase"])
        if not (completed := summary["outcome"] == "completed"):
            print(f"{controller} with {case}, seed {seed}: {summary['outcome']}. {summary['detail']}", file=sys.stderr)
        errors = tracking_errors(table)[is_tracking(table)] if completed else np.full((1, 3), math.inf)
    if summary["learner_failure"]:
        raise SystemExit(f"the learner failed: {summary['learner_failure']}")
    squares = np.square(errors).sum(1)
    first_lap = squares[: round((lap + RAMP / 2) / PERIOD)]
    return {"rmse": math.sqrt(squares.mean()), "first_lap": math.sqrt(first_lap.mean()), "tuning": summary["tuning"]}


def tuned(plant: str, law: str, trials: int, stored: dict[str, float]) -> dict[str, float]:
    """Return the best gains of a coordinate search from the stored ones, or from self-tuning's if those are better."""
    flights = FOR_TUNING[plant in VEHICLES]

    def error(gains: dict[str, float], tuning: bool) -> float:
        errors = [flown(plant, case, {"law": law, **gains}, TUNING_SEED, tuning)["rmse"] for case in flights]
        return math.prod(errors) ** (1 / len(errors))

    found = flown(plant, flights[0], {"law": "indi"}, TUNING_SEED, tuning=True)["tuning"]
    pole = math.sqrt(found["position_gain"][0])
    start = {
        "bandwidth": 1.25 * pole,
        "gain": 0.8 * pole,
        "acceleration_gain": found["acceleration_gain"][0],
        "observer_time": 0.015,
        "attitude_lag": found["attitude_lag"],
    }
    start = {key: float(f"{value:.3g}") for key, value in start.items()}
    search = coordinate_search(min(stored, start, key=lambda gains: error(gains, tuning=True)))
    gains, tried = next(search), []
    for _ in range(trials):
        tried.append((error(gains, tuning=True), gains))
        gains = search.send(tried[-1][0])
    tried.sort(key=lambda trial: trial[0])
    if plant in VEHICLES:  # The surrogate's motors never saturate, so the gains must hold on RotorPy too.
        for expected, gains in tried:
            if error(gains, tuning=False) < 1.25 * expected:
                return gains
    return tried[0][1]


def source_digest() -> str:
    """Return a hash of the code that a flight runs."""
    folders = [Path(each.__path__[0]) for each in (compaware_flight, compaware_control, gpytorch_compaware)]
    files = [Path(rotorpy_plant.__file__), *(file for folder in folders for file in sorted(folder.rglob("*.py")))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class Results:
    """Flies what is asked for, unless the folder already holds that flight by the same code."""

    def __init__(self, folder: Path, seeds: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.seeds, self._gains = range(seeds), json.loads(GAINS.read_bytes())
        self._path = folder / f"flights-{source_digest()}.json"
        self._flights = json.loads(self._path.read_bytes()) if self._path.exists() else {}

    def flight(self, contender: str, plant: str, case: Case, seed: int) -> dict[str, Any]:
        law, is_tuned = CONTENDERS[contender]
        controller = {"law": law, **(self._gains[plant][law] if is_tuned else {})}
        if (key := repr((plant, case, controller, seed))) not in self._flights:
            self._flights[key] = flown(plant, case, controller, seed)
            runs.write_atomically(self._path, json.dumps(self._flights))
        return self._flights[key]

    def fly_all(self) -> None:
        """Fly seed by seed, so that an interrupted run can be reported on fewer seeds."""
        for seed, plant, contender in itertools.product(self.seeds, PLANTS, CONTENDERS):
            for case in cases(plant).values():
                self.flight(contender, plant, case, seed)

    def logarithms(self, contender: str, flights: list[tuple[str, Case]], figure: str = "rmse") -> np.ndarray:
        """Return, for each seed, the mean logarithm of a figure over some flights."""
        values = [[self.flight(contender, *flight, seed)[figure] for flight in flights] for seed in self.seeds]
        return np.log(values).mean(1)

    def ratio(self, contender: str, other: str, flights: list[tuple[str, Case]], figure: str = "rmse") -> str:
        """Return the geometric mean of one contender's figure over another's, with its 95 % interval over seeds."""
        differences = self.logarithms(contender, flights, figure) - self.logarithms(other, flights, figure)
        if not np.isfinite(differences).all():
            return "a flight failed"
        estimate = Estimate.of(differences.tolist())
        middle, low, high = np.exp(estimate.mean + np.array([0, -estimate.half_width, estimate.half_width]))
        return f"{middle:.2f} ({low:.2f} to {high:.2f})" if len(self.seeds) > 1 else f"{middle:.2f}"


def cases(plant: str) -> dict[str, Case]:
    return ON_ROTORPY if plant in VEHICLES else IN_SIMULATOR


def error_rows(results: Results) -> Iterator[list[str]]:
    for plant in PLANTS:
        for name, case in cases(plant).items():
            means = (statistics.fmean(results.logarithms(each, [(plant, case)])) for each in CONTENDERS)
            yield [plant, name, *(f"{1e3 * math.exp(mean):.1f}" for mean in means)]


def upset_rows(results: Results) -> Iterator[list[str]]:
    for name, (on_rotorpy, in_simulator) in UPSETS.items():
        row = [name]
        for plant in PLANTS:
            case = on_rotorpy if plant in VEHICLES else {**in_simulator, "reference.duration": 14}
            error = max(results.flight(OURS, plant, case, seed)["rmse"] for seed in results.seeds)
            row.append(f"{1e3 * error:.1f}" if math.isfinite(error) else "lost")
        yield row


def load_rows(results: Results) -> Iterator[list[str]]:
    for name, case in LOADS.items():
        flights = [("simulator", case)]
        errors = (f"{1e3 * math.exp(results.logarithms(each, flights).mean()):.1f}" for each in (OURS, NO_GP))
        yield [name, *errors, results.ratio(OURS, NO_GP, flights)]


def rope_row(results: Results, count: int) -> list[str]:
    flights = [[("simulator", rope(seed))] for seed in range(count)]
    ratios = np.exp([(results.logarithms(OURS, each) - results.logarithms(NO_GP, each)).mean() for each in flights])
    return [str(count), *(f"{each:.2f}" for each in np.percentile(ratios, [0, 50, 100])), str((ratios > 1.1).sum())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tune", type=int, default=0, metavar="N")
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=PLANTS, help="those to tune")
    parser.add_argument("--out", type=Path, default=Path("runs/tracking-benchmark"))
    options = parse_options(parser)
    if options.tune:
        laws = [law for law, is_tuned in CONTENDERS.values() if is_tuned]
        for plant in options.plants:
            gains = json.loads(GAINS.read_bytes())
            gains[plant] = {law: tuned(plant, law, options.tune, gains[plant][law]) for law in laws}
            GAINS.write_text(json.dumps(gains, indent=2) + "\n", encoding="utf-8")
    results = Results(options.out, options.seeds)
    results.fly_all()
    print_table(["plant", "RMSE (mm)", *CONTENDERS], error_rows(results))

    groups = {plant: [(plant, case) for case in cases(plant).values()] for plant in PLANTS}
    groups["all"] = [flight for flights in groups.values() for flight in flights]
    rows = ([each, *(results.ratio(each, RIVAL, flights) for flights in groups.values())] for each in CONTENDERS)
    print_table([f"RMSE / that of {RIVAL}", *groups], (row for row in rows if row[0] != RIVAL))

    new_ground = [(plant, ON_ROTORPY["never repeats"]) for plant in VEHICLES]
    shares = {"every flight": (groups["all"], "rmse"), "first laps": (groups["all"], "first_lap")}
    shares["the path that never repeats"] = new_ground, "rmse"
    print_table(
        ["RMSE with the GP / without", "ratio"], ([k, results.ratio(OURS, NO_GP, *v)] for k, v in shares.items())
    )
    print_table([f"worst RMSE (mm): {OURS}", *PLANTS], upset_rows(results))
    print_table(["RMSE (mm) with a swinging load", OURS, NO_GP, "ratio"], load_rows(results))
    print_table(["ropes", "with the GP / without: least", "median", "most", "over 1.1"], [rope_row(results, 20)])


if __name__ == "__main__":
    main()
