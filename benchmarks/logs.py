"""Reading and replaying logs of growing length. NumPy's reader, beside ours, does no checking or detection."""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import duration, parse_options, print_table
from compaware_flight.config import FlightConfig
from compaware_flight.logs import LogConfig, read_log
from compaware_flight.replay import replay
from compaware_flight.reports import build_report
from compaware_flight.state import GRAVITY

HOVER = {"px": 0, "py": 0, "pz": 1, "vx": 0, "vy": 0, "vz": 0, "qw": 1, "qx": 0, "qy": 0, "qz": 0, "thrust": GRAVITY}


def write_hover(path: Path, minutes: int, rate: int) -> Path:
    count = 60 * minutes * rate
    values = np.random.default_rng(0).normal(list(HOVER.values()), 0.01, (count, len(HOVER)))
    table = np.column_stack([np.arange(count) / rate, values])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["t", *HOVER]), comments="")
    return path


def cpu_time(job: Callable[..., object], *arguments: object, **options: object) -> float:
    start = time.process_time()
    job(*arguments, **options)
    return time.process_time() - start


def reading(folder: Path, lengths: list[int]) -> Iterator[list[object]]:
    for minutes in lengths:
        path = write_hover(folder / "log.csv", minutes, rate=100)
        ours, theirs = cpu_time(read_log, path, LogConfig(), 1.0), cpu_time(np.loadtxt, path, delimiter=",", skiprows=1)
        tracemalloc.start()
        read_log(path, LogConfig(), 1.0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [minutes, duration(ours / minutes), f"{ours / theirs:.0f} ×", f"{peak / 1e6 / minutes:.1f} MB"]


def replaying(folder: Path, lengths: list[int]) -> Iterator[list[object]]:
    replay(write_hover(folder / "log.csv", 1, rate=10), FlightConfig(mass=1, log=LogConfig(end=3)), folder / "warm")
    for minutes in lengths:
        path, out = write_hover(folder / "log.csv", minutes, rate=10), folder / str(minutes)
        seconds = cpu_time(replay, path, FlightConfig(mass=1), out) + cpu_time(build_report, out)
        yield [minutes, duration(seconds / minutes), f"{(out / 'report.html').stat().st_size / 1e6:.2f} MB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--read", type=int, nargs="*", default=[6, 60], metavar="MINUTES")
    parser.add_argument("--replay", type=int, nargs="*", default=[5, 15], metavar="MINUTES")
    options = parse_options(parser)
    with tempfile.TemporaryDirectory() as folder:
        header = ["minutes at 100 Hz", "read_log, for each minute", "of numpy.loadtxt's time", "memory for each minute"]
        print_table(header, reading(Path(folder), options.read))
        print_table(
            ["minutes", "replay and report, for each minute", "report"], replaying(Path(folder), options.replay)
        )


if __name__ == "__main__":
    main()
