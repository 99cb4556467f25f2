"""How the default law's error falls from lap to lap through a jet, on RotorPy's two vehicles with nothing tuned.

The path is a figure-eight of 5 s, 3 m long, and the jet blows across it at 6 m/s, with gusts of 0.1 m/s.
"""

import argparse
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import parse_options, print_table
from benchmarks.rotorpy_plant import LAP, PERIOD, RAMP, SETTLE, VEHICLES, RotorPy, Scenario, Surrogate, fly, waves
from compaware_flight.config import FlightConfig
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.state import Array, Vector
from compaware_flight.tracking import Target
from compaware_flight.tracking.trajectory import Chain, Eased

PERIOD_OF_LAP, HOVER = 5.0, 200.0  # s
EIGHT = waves([1.5, 0.75, 0.0], [1, 2, 0], lap=PERIOD_OF_LAP)
OVAL = waves([1.4, 0.5, 0.0], [1, 1, 0], (0, math.pi / 2, 0), lap=4.5)
START = SETTLE + RAMP / 2  # when the path's own clock would have been zero

Curve = Callable[[float], Target]
Air = Callable[[float, Array], Vector]


def jet(until: float = math.inf) -> Air:
    return lambda time, p: (0.0, 6 * math.exp(-(((p[0] - 0.6) / 0.3) ** 2) / 2) * (time < until), 0.0)


def route(curve: Curve, laps: int = 100, start: float = SETTLE) -> Curve:
    return Chain([Eased(curve, laps * PERIOD_OF_LAP, RAMP)]).placed(start, np.zeros(3))


def lap(errors: Array, number: int, start: float = START) -> float:
    """Return the RMSE of a lap, in mm. The first holds the run-up too."""
    begin, end = start + (number - 1) * PERIOD_OF_LAP - (number == 1) * RAMP / 2, start + number * PERIOD_OF_LAP
    return 1e3 * math.sqrt(
        np.square(errors[round((begin - SETTLE) / PERIOD) : round((end - SETTLE) / PERIOD)]).sum(1).mean()
    )


def figures(vehicle: str, seed: int, plant: type[RotorPy | Surrogate], hover: float) -> dict[str, float]:
    """Return the RMSE of the laps that matter, in mm."""

    def flown(path: Curve, air: Air, seconds: float, start_from: Path | None = None, **arguments: Any) -> Array:
        config = FlightConfig(seed=seed, learner=LearnerConfig(checkpoint=start_from))
        return fly(config, vehicle, Scenario("eight", "fan", seconds / LAP, gusts=0.25), plant, path, air, **arguments)[
            0
        ]

    calm = flown(route(EIGHT), jet(until=0), 40)
    stopped = flown(route(EIGHT), jet(until=START + 25), 40)
    found = {f"lap {number}": lap(stopped, number) for number in (1, 2, 5)} | {"lap 5 in calm air": lap(calm, 5)}
    found["lap 3 after the jet stops"], found["the same lap in calm air"] = lap(stopped, 8), lap(calm, 8)
    with tempfile.TemporaryDirectory() as folder:
        flown(route(EIGHT), jet(), 15, checkpoint_path=(saved := Path(folder, "checkpoint.pt")))
        found["a new path's first lap"] = lap(flown(route(OVAL), jet(), 5), 1)
        found["the same from a checkpoint"] = lap(flown(route(OVAL), jet(), 5, saved), 1)
    if hover:
        resume = SETTLE + 25 + RAMP + hover
        first, second = route(EIGHT, laps=5), route(EIGHT, start=resume)
        rested = flown(lambda time: (first if time < resume else second)(time), jet(), resume + PERIOD_OF_LAP - SETTLE)
        found["the lap before a hover"], found["the lap after it"] = lap(rested, 5), lap(rested, 1, resume + RAMP / 2)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--hover", type=float, default=HOVER, help="its length in s, or 0 for none")
    parser.add_argument("--surrogate", action="store_true", help="fly the fast model of RotorPy")
    options = parse_options(parser)
    plant = Surrogate if options.surrogate else RotorPy
    found = [[figures(each, seed, plant, options.hover) for seed in range(options.seeds)] for each in VEHICLES]
    rows = ([name, *(f"{np.mean([seed[name] for seed in seeds]):.1f}" for seeds in found)] for name in found[0][0])
    print_table(["RMSE (mm)", *VEHICLES], rows)


if __name__ == "__main__":
    main()
