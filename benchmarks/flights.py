"""How well the default learner forecasts the disturbance on real flights, against repeating the last label."""

import argparse
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, parse_options, print_table
from compaware_flight.config import FlightConfig
from compaware_flight.files import load_config
from compaware_flight.replay import replay

MASSES = {
    "payload_182": 0.032,
    "payload_201": 0.032,
    "payload_202": 0.032,
    "payload_204": 0.032,
    "nano_circle": 0.027,
    "nano_figure8": 0.027,
    "x8_20240621": 1.92,
}


def rows(overrides: list[str]) -> Iterator[list[object]]:
    ratios = []
    for name, mass in MASSES.items():
        with tempfile.TemporaryDirectory() as folder:
            config = load_config(FlightConfig, None, [f"mass={mass}", *overrides])
            _, summary = replay(DATA / "flights" / f"{name}.csv", config, Path(folder))
        ratios.append(np.linalg.norm(summary["rmse"]) / np.linalg.norm(summary["last_value_rmse"]))
        yield [name, summary["labels"], f"{ratios[-1]:.2f}", f"{summary['coverage']:.1%}"]
    yield ["geometric mean", "", f"{statistics.geometric_mean(ratios):.2f}", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parse_options(parser)
    placement = [f"learner.device={options.device}", f"learner.dtype={str(options.dtype).removeprefix('torch.')}"]
    print_table(["flight", "labels", "RMSE / last label's", "95 % coverage"], rows([*placement, *options.set]))


if __name__ == "__main__":
    main()
