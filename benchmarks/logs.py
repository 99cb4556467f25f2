"""Reading a CSV log of growing length, beside NumPy's reader, which does no checking or detection."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import duration, median_time, parse_options, print_table
from compaware_flight.logs import LogConfig, read_log
from compaware_flight.state import GRAVITY

RATE = 100
HOVER = {"px": 0, "py": 0, "pz": 1, "vx": 0, "vy": 0, "vz": 0, "qw": 1, "qx": 0, "qy": 0, "qz": 0, "thrust": GRAVITY}


def rows(path: Path) -> Iterator[list[object]]:
    cpu = torch.device("cpu")
    for minutes in (1, 6, 60):
        count = 60 * minutes * RATE
        values = np.random.default_rng(0).normal(list(HOVER.values()), 0.01, (count, len(HOVER)))
        table = np.column_stack([np.arange(count) / RATE, values])
        np.savetxt(path, table, "%.6f", ",", header=",".join(["t", *HOVER]), comments="")
        ours = median_time(lambda: read_log(path, LogConfig(), mass=1.0), cpu, repeats=3)
        theirs = median_time(lambda: np.loadtxt(path, delimiter=",", skiprows=1), cpu, repeats=3)
        yield [minutes, duration(ours), duration(ours / minutes), duration(theirs), f"{ours / theirs:.1f} ×"]


def main() -> None:
    parse_options(argparse.ArgumentParser(description=__doc__))
    with tempfile.TemporaryDirectory() as folder:
        header = [f"minutes at {RATE} Hz", "read_log", "for each minute", "numpy.loadtxt", "slower by"]
        print_table(header, rows(Path(folder) / "log.csv"))


if __name__ == "__main__":
    main()
