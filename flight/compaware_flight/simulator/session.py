"""Starts and stops the embedded simulator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

from compaware_flight.clock import Clock, LockstepClock, RealClock
from compaware_flight.runtime.child import start_child
from compaware_flight.simulator.config import SimulatorConfig
from compaware_flight.simulator.truth import Truth


@dataclass(frozen=True)
class Simulation:
    """A running simulator.

    Attributes:
        address: Its MAVLink address.
        mocap_address: Where its motion capture is served, if it is.
        clock: The clock to fly by.
        truth: Returns what is really going on; in lockstep only.
    """

    address: str
    mocap_address: str | None
    clock: Clock
    truth: Callable[[], Truth]


@contextmanager
def simulate(
    config: SimulatorConfig | None = None, *, mass: float = 1.5, seed: int = 0, mocap: bool = False
) -> Iterator[Simulation]:
    """Run a simulated vehicle on free loopback ports for the length of the block.

    In lockstep it runs inside the clock's sleep. In real time it has a process of its own, which ends with this one.

    Args:
        config: What to simulate.
        mass: The nominal mass in kg, which is the airframe's unless the config says otherwise.
        seed: Fixes every random draw.
        mocap: Whether the autopilot depends on motion capture, which the simulator then serves.

    Yields:
        The addresses, the clock to fly by and, in lockstep, the truth.

    Raises:
        InputError: The config cannot be simulated.
    """
    from compaware_flight.simulator.station import Station  # here, so that reading a config loads no MuJoCo
    from compaware_flight.simulator.vehicle import Vehicle

    config = config or SimulatorConfig()
    vehicle = Vehicle(config, mass, seed, mocap)  # in real time too, to raise its errors in this process
    if config.lockstep:
        with Station(vehicle, 0, mocap) as station:
            yield Simulation(station.address, station.mocap_address, LockstepClock(station.advance), vehicle.truth)
        return
    arguments = ["--embedded", config.model_dump_json(), f"--mass={mass}", f"--seed={seed}", *["--mocap"] * mocap]
    with start_child("the simulator", "compaware_flight.simulator", arguments, timeout=60) as line:
        address, _, mocap_address = line.partition(" mocap ")
        yield Simulation(address, mocap_address or None, RealClock(), _no_truth)


def _no_truth() -> NoReturn:
    raise RuntimeError("the simulator's truth is only available in lockstep")
