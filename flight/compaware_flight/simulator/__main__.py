"""Run the simulator on its own, in real time, and print the address to connect to."""

import argparse
import contextlib

from compaware_flight.errors import InputError
from compaware_flight.files import load_config
from compaware_flight.runtime.child import exit_with_parent
from compaware_flight.simulator.config import SimulatorConfig
from compaware_flight.simulator.station import Station
from compaware_flight.simulator.vehicle import Vehicle


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m compaware_flight.simulator", description=__doc__)
    parser.add_argument("--firmware", default="px4", help="px4 or arducopter")
    parser.add_argument("--port", type=int, default=0, help="UDP port on loopback; by default a free one")
    parser.add_argument("--mass", type=float, default=1.5, help="of the airframe, in kg")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--mocap", action="store_true", help="depend on motion capture, and serve it")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a simulator key, as in faults.takeover.at=5"
    )
    parser.add_argument("--embedded", help=argparse.SUPPRESS)  # the config as JSON, from `simulate`
    return parser


def main() -> None:
    """Serve until interrupted."""
    parser = _parser()
    options = parser.parse_args()
    try:
        if options.embedded:
            exit_with_parent()
            config = SimulatorConfig.model_validate_json(options.embedded)
        else:
            flags = [f"firmware={options.firmware}", f"vehicle.mass={options.mass}"]
            config = load_config(SimulatorConfig, None, flags + options.set)
        station = Station(Vehicle(config, options.mass, options.seed, options.mocap), options.port, options.mocap)
    except (InputError, OSError, OverflowError) as error:
        parser.exit(2, f"error: {error}\n")
    with station, contextlib.suppress(KeyboardInterrupt):
        print(f"ready: {station.address}", *(["mocap", station.mocap_address] if options.mocap else []), flush=True)
        station.run()


if __name__ == "__main__":
    main()
