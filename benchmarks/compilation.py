"""What compiling costs: each group of loops, and a whole flight, in a new process with an empty cache and a full one.

Times are the processor's, for the process and its children. Loading is serial, so on an idle machine the clock agrees.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import duration, parse_options, print_table
from gpytorch_compaware.compiled.choice import groups

WARM_UP = """
import sys, time
from gpytorch_compaware import compiled
start = time.process_time()
compiled.warm_up(*sys.argv[1:])
print(time.process_time() - start)
"""

FLIGHTS = {"demo": [], "wall": ["--set", "barriers=[{shape: wall, point: [0, 0.4, 0], normal: [0, -1, 0]}]"]}
"""The options of `compaware fly`. The tracking phase compiles nothing, so it is cut short to leave less noise."""


def seconds(job: str, folder: Path, attempt: int) -> float:
    """Return the processor time of a flight, or of loading some groups of loops, with the cache in a folder."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    if job not in FLIGHTS:
        return float(subprocess.check_output([sys.executable, "-c", WARM_UP, *job.split(",")], env=environment))
    options = [*FLIGHTS[job], "--set", "reference.duration=2", "--out", folder / f"run{attempt}"]
    before = children_seconds()
    subprocess.run(
        [Path(sys.executable).with_name("compaware"), "fly", *options], env=environment, check=True, capture_output=True
    )
    return children_seconds() - before


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def row(job: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (seconds(job, Path(folder), attempt) for attempt in range(2))
    return [job, duration(cold), duration(warm), duration(cold - warm)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", default=[*FLIGHTS, *groups()], help="flights, or groups; join with commas to load together"
    )
    print_table(["job", "empty cache", "full cache", "difference"], map(row, parse_options(parser).jobs))


if __name__ == "__main__":
    main()
