"""A real-time flight at 100 Hz with the learner running: the time a tick takes, and memory as the flight goes on.

A wall stands across the path, so the barrier's filter runs at every tick and acts in part of each lap.
The simulator and the learner have processes of their own, so on fewer than three cores they compete with the loop.
A window of 2000 labels is full after 200 s. `--full-window` starts with it full, from an earlier flight in lockstep,
and `--minutes 30` shows whether memory stays flat.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import duration, parse_options, print_table
from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.files import override, read_table
from compaware_flight.mission import fly
from compaware_flight.runs.columns import is_tracking

RATE = 100.0
FULL = 200.0  # s until the window is full
WALL = {"shape": "wall", "point": [0, 0.45, 0], "normal": [0, -1, 0]}


def resident(process: Path) -> float:
    """Return the resident memory of a process in MB, from its folder under Linux's /proc."""
    return int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def is_our_learner(process: Path) -> bool:
    try:
        ours = f"PPid:\t{os.getpid()}\n" in (process / "status").read_text()
        return ours and b"compaware_flight.learning" in (process / "cmdline").read_bytes()
    except OSError:  # It has ended meanwhile.
        return False


class Memory:
    """Samples the control process and its learner about once a second of tracking."""

    def __init__(self) -> None:
        self.samples: list[tuple[float, float, float]] = []
        self.learner: Path | None = None

    def __call__(self, phase: str, _share: float) -> None:
        if phase != "tracking" or (self.samples and time.monotonic() < self.samples[-1][0] + 1):
            return
        self.learner = self.learner or next(filter(is_our_learner, Path("/proc").glob("[0-9]*")))
        self.samples.append((time.monotonic(), resident(Path("/proc/self")), resident(self.learner)))


def tick_row(name: str, figures: dict[str, float]) -> list[str]:
    return [name, *(duration(figures[key]) for key in ("median", "p99", "worst")), f"{figures['p99'] * RATE:.2f}"]


def full_window_ticks(folder: Path) -> dict[str, float] | None:
    table = read_table(folder / runs.FLIGHT, ["t", "tick"], text=["phase"])
    tracking = is_tracking(table)
    ticks = table["tick"][tracking & (table["t"] > table["t"][tracking][0] + FULL)]
    return {"median": np.median(ticks), "p99": np.quantile(ticks, 0.99), "worst": ticks.max()} if len(ticks) else None


def stolen_seconds() -> float:
    """Return the processor time that a hypervisor has given to other machines, from Linux's /proc."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def completed(config: FlightConfig, folder: Path, **options: Any) -> dict[str, Any]:
    summary = fly(config, folder, **options)
    if summary["outcome"] != "completed" or summary["learner_failure"]:
        raise SystemExit(f"{summary['outcome']}: {summary['detail'] or summary['learner_failure']}")
    return summary


def with_full_window(config: FlightConfig, folder: Path) -> FlightConfig:
    """Return the config with the checkpoint of a quick flight that has filled the learner's window."""
    quick = {"mission.rate": 20, "learner.adapt": False, "reference.duration": FULL + 5, "simulator.lockstep": True}
    completed(override(config, quick), folder)
    return override(config, {"learner.checkpoint": str(folder)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5.0, help="how long to track")
    parser.add_argument("--law", choices=["predictive", "explicit", "socp"], default="predictive")
    parser.add_argument("--no-barrier", action="store_true", help="fly without the wall")
    parser.add_argument("--full-window", action="store_true", help="start with a full window of labels")
    options = parse_options(parser)
    changes = {
        "mission.rate": RATE,
        "controller.law": options.law,
        "reference.duration": 60 * options.minutes,
        "barriers": [] if options.no_barrier else [WALL],
        "learner": {"window": 2000, "device": str(options.device), "dtype": str(options.dtype).removeprefix("torch.")},
        "simulator": {"lockstep": False, "battery": {"endurance": 600 * options.minutes + 3000}},
    }
    config, memory = override(FlightConfig(), changes), Memory()
    with tempfile.TemporaryDirectory() as scratch:
        ours = with_full_window(config, Path(scratch, "earlier")) if options.full_window else config
        stolen = -stolen_seconds()
        summary = completed(ours, Path(scratch, "ours"), progress=memory)
        stolen += stolen_seconds()
        pid = override(config, {"controller.law": "pid", "reference.duration": min(30, 60 * options.minutes)})
        peer = completed(pid, Path(scratch, "pid"))
        full = full_window_ticks(Path(scratch, "ours"))

    rows = {"computing, whole flight": summary["tick"], "computing, window full": full}
    rows |= {
        "computing, PID with no learner, same barriers": peer["tick"],
        "from tick to tick": summary["tick_interval"],
    }
    header = [f"{RATE:g} Hz, {options.minutes:g} min", "median", "99th percentile", "worst", "99th / period"]
    print_table(header, (tick_row(name, figures) for name, figures in rows.items() if figures))
    print(f"The 99th percentile is {summary['tick']['p99'] / peer['tick']['p99']:.2f} times PID's")
    priority = "with" if summary["realtime_priority"] else "without"
    print(f"The loop ran {priority} real-time priority; {stolen / summary['duration']:.1%} of a core was stolen")
    errors = ", ".join(f"{1e3 * error:.1f}" for error in summary["rmse"])
    print(f"RMSE {errors} mm, coverage {summary['coverage']:.1%}, {duration(summary['learning_time'])} an update\n")

    samples = np.array(memory.samples)
    samples[:, 0] = (samples[:, 0] - samples[0, 0]) / 60
    print_table(
        ["minutes", "control loop (MB)", "learner (MB)"],
        (
            [f"{part[0, 0]:.1f} to {part[-1, 0]:.1f}", *(f"{size:.0f}" for size in np.median(part[:, 1:], axis=0))]
            for part in np.array_split(samples, min(6, len(samples)))
        ),
    )


if __name__ == "__main__":
    main()
