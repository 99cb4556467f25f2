"""The folder of a study that can be resumed."""

from pathlib import Path

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import dump_config


def claim(folder: Path, kind: str, base: FlightConfig) -> None:
    """Start in an empty folder, or go on in this study's. Each part checks that its own flights are the same.

    Args:
        folder: The study's.
        kind: Its name in `summary.json`.
        base: What its flights start from.

    Raises:
        InputError: If the folder holds anything else.
    """
    if not (folder / runs.SUMMARY).exists():
        runs.new_folder(folder, kind)
        runs.write_summary(folder, kind, {"outcome": "unfinished"})
        runs.write_atomically(folder / runs.CONFIG, dump_config(base))
    elif runs.read_summary(folder).get("kind") != kind:
        raise InputError(f"{folder} holds another kind of run; choose another folder")
