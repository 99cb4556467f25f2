"""Write the airborne part of any log that can be replayed as the project's plain table."""

import argparse
from pathlib import Path

import numpy as np

from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import load_config
from compaware_flight.logs import read_log


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("config", help="a YAML file or a preset, with the mass and the log's layout")
    parser.add_argument("out", type=Path, help="a new file")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    try:
        config = load_config(FlightConfig, options.config, options.set)
        tracks = read_log(options.log, config.log, config.mass).tracks
        rows = np.vstack([np.column_stack([t.time, t.position, t.velocity, t.attitude, t.thrust]) for t in tracks])
        rows[:, 0] -= rows[0, 0]
        with options.out.open("x") as file:
            np.savetxt(file, rows, "%.6f", ",", header="t,px,py,pz,vx,vy,vz,qw,qx,qy,qz,thrust", comments="")
    except (InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
