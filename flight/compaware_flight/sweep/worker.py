"""One flight of a sweep, as a worker flies it."""

import tempfile
import threading
import traceback
from pathlib import Path

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import FlightError, InputError
from compaware_flight.files import dump_config
from compaware_flight.mission import fly
from compaware_flight.runtime.child import use_one_thread

CRASHED = "crashed"
TRACEBACK = "traceback.txt"

# A Dask worker may have several threads, but flights that share a process would share its random state.
_ONE_AT_A_TIME = threading.Lock()


def fly_and_pack(config: FlightConfig) -> dict[str, bytes]:
    """Fly in the simulator and return the run's files by name, so that workers need no shared disk.

    An exception in the flight is a result: its outcome is "crashed".

    Returns:
        The contents of each file of the run folder. The outcome of a flight with unusable input is "refused".
    """
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="compaware-") as scratch:
        folder = Path(scratch)
        use_one_thread()
        try:
            fly(config, folder)
        except InputError as error:
            record_failure(folder, config, "refused", str(error))
        except FlightError as error:
            record_failure(folder, config, CRASHED, str(error))
        except Exception as error:
            if runs.is_disk_full(error):
                raise  # It says nothing about the config, so the flight is to be flown again.
            record_failure(folder, config, CRASHED, f"{type(error).__name__}: {error}")
            runs.write_atomically(folder / TRACEBACK, traceback.format_exc())
        return {path.name: path.read_bytes() for path in folder.iterdir()}


def record_failure(folder: Path, config: FlightConfig, outcome: str, detail: str) -> None:
    """Leave a run folder for a flight that could not write its own."""
    runs.write_atomically(folder / runs.CONFIG, dump_config(config))
    runs.write_summary(folder, "flight", {"outcome": outcome, "detail": detail, "seed": config.seed})
