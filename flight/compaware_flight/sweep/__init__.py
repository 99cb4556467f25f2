"""Many simulated flights, on local processes or a Dask cluster, resumable after any interruption."""

from compaware_flight.sweep.executors import open_executor
from compaware_flight.sweep.flights import Result, run_flights
from compaware_flight.sweep.grid import SweepConfig, load_sweep
from compaware_flight.sweep.results import Setting, read_settings
from compaware_flight.sweep.run import run_sweep

__all__ = [
    "Result",
    "Setting",
    "SweepConfig",
    "load_sweep",
    "open_executor",
    "read_settings",
    "run_flights",
    "run_sweep",
]
