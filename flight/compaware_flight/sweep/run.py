"""A whole sweep: its flights, and the files that sum them up."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path

from compaware_flight import runs
from compaware_flight.files import dump_config
from compaware_flight.sweep.flights import claim, read_result, run_flights
from compaware_flight.sweep.grid import Sweep
from compaware_flight.sweep.results import Setting, format_csv, read_settings

RESULTS = "results.csv"


def run_sweep(
    sweep: Sweep,
    folder: Path,
    *,
    executor: Executor | None = None,
    progress: Callable[[float, float], object] | None = None,
) -> list[Setting]:
    """Fly a sweep as `run_flights` does, and add `config.yaml`, `summary.json` and `results.csv`.

    Args:
        sweep: From `load_sweep`.
        folder: New, empty, or left by the same sweep, which is then resumed.
        executor: Where to fly; by default one local process for each core.
        progress: Called with the number of flights done and the total.

    Returns:
        The results, grouped by setting.

    Raises:
        InputError: If the folder holds a different run.
        FlightError: If the cluster is lost.
    """
    flights = {name: config for point in sweep.points for name, config in point.flights.items()}
    claim(folder, flights)
    runs.write_atomically(folder / runs.CONFIG, dump_config(sweep.config))
    _write_results(sweep, folder, "unfinished")
    outcome = "interrupted"
    try:
        run_flights(flights, folder, executor=executor, progress=progress)
        outcome = "completed"
    finally:
        _write_results(sweep, folder, outcome)
    return read_settings(folder)


def _write_results(sweep: Sweep, folder: Path, outcome: str) -> None:
    outcomes = Counter(read_result(folder, name).outcome for point in sweep.points for name in point.flights)
    settings = [{"values": dict(point.values), "flights": list(point.flights)} for point in sweep.points]
    runs.write_summary(folder, "sweep", {"outcome": outcome, "outcomes": outcomes, "settings": settings})
    runs.write_atomically(folder / RESULTS, format_csv(read_settings(folder)))
