"""A wall across a figure-eight on RotorPy's vehicles, with a fan blowing towards it. Distances are the true ones."""

import argparse

import numpy as np

from benchmarks.harness import print_table
from benchmarks.rotorpy_plant import PERIOD, SETTLE, VEHICLES, Scenario, fly, path_of
from compaware_flight.config import FlightConfig
from compaware_flight.files import override

WALL = 0.5  # its y, in m; the path reaches 1
SCENARIO = Scenario("eight", "fan", laps=2)
ONE_STEP = {"learner.solver": "cg", "learner.max_iterations": 1}
CONTENDERS = {
    "aware, stream": {},
    "aware, 1 CG step": ONE_STEP,
    "agnostic, 1 CG step": ONE_STEP | {"learner.sigma": "agnostic"},
    "observer, no margin": {"controller.law": "indi", "barrier_filter.beta": 0},
}


def approach(vehicle: str, keys: dict[str, object], seed: int) -> tuple[float, float]:
    """Return the least distance to the wall, and the mean while the reference is behind it, in cm."""
    wall = {"shape": "wall", "point": [0, WALL, 0], "normal": [0, -1, 0]}
    config = override(FlightConfig(), {"barriers": [wall], "barrier_filter.beta": 3.9, "seed": seed} | keys)
    errors, path = fly(config, vehicle, SCENARIO)[0], path_of(SCENARIO)
    reference = np.array([path(SETTLE + tick * PERIOD).position[1] for tick in range(len(errors))])
    distance = 100 * (WALL - reference - errors[:, 1])
    return distance.min(), distance[reference > WALL].mean()


def row(vehicle: str, name: str, seeds: int) -> list[object]:
    closest, stand_off = np.array([approach(vehicle, CONTENDERS[name], seed) for seed in range(seeds)]).T
    return [vehicle, name, f"{(closest < 0).sum()} of {seeds}", f"{closest.min():.1f}", f"{stand_off.mean():.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    header = "vehicle", "filter", "crossed", "closest (cm)", "mean stand-off (cm)"
    print_table(header, (row(vehicle, name, seeds) for vehicle in VEHICLES for name in CONTENDERS))
