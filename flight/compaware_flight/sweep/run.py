"""A whole sweep: its flights, and the files that sum them up."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path

from compaware_flight import runs
from compaware_flight.files import dump_config
from compaware_flight.sweep.flights import claim, read_result, resumable, run_flights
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
        FlightError: If the cluster is lost or the disk is full. The message says how many flights are kept.
    """
    flights = {name: config for point in sweep.points for name, config in point.flights.items()}
    with resumable(folder, flights):
        claim(folder, flights)
        runs.write_atomically(folder / runs.CONFIG, dump_config(sweep.config))
        _write_results(sweep, folder, "unfinished")
        runs.reserve_summary(folder)
        try:
            run_flights(flights, folder, executor=executor, progress=progress)
        except BaseException:
            with suppress(OSError):  # The first error is the one to report.
                _write_results(sweep, folder, "interrupted")
            raise
        _write_results(sweep, folder, "completed")
    return read_settings(folder)


def _write_results(sweep: Sweep, folder: Path, outcome: str) -> None:
    outcomes = Counter(read_result(folder, name).outcome for point in sweep.points for name in point.flights)
    settings = [{"values": dict(point.values), "flights": list(point.flights)} for point in sweep.points]
    runs.write_summary(folder, "sweep", {"outcome": outcome, "outcomes": outcomes, "settings": settings})
    runs.write_atomically(folder / RESULTS, format_csv(read_settings(folder)))
