"""The processor time of loading each group of compiled loops in a new process, with an empty cache and a full one."""

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks.harness import duration, parse_options, print_table
from gpytorch_compaware.compiled.choice import MODULES

PROGRAM = """
import sys, time
from gpytorch_compaware import compiled
start = time.process_time()
compiled.warm_up(*sys.argv[1:])
print(time.process_time() - start)
"""


def row(group: str) -> list[str]:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", PROGRAM, *group.split(",")],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        return [group, *(duration(float(subprocess.check_output(command, env=environment))) for _ in range(2))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=MODULES, help="join with commas those to load together")
    print_table(["loops", "empty cache", "full cache"], map(row, parse_options(parser).groups))


if __name__ == "__main__":
    main()
