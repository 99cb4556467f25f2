"""A study's run folder: claiming it, and the summary that holds its tables and names its figures."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from compaware_flight import runs
from compaware_flight.config import FlightConfig
from compaware_flight.errors import InputError
from compaware_flight.files import dump_config
from compaware_flight.reports.page import Listing

Progress = Callable[[float, float, str], object]
"""Is given the work done, its total and a caption."""


def claim(folder: Path, kind: str, base: FlightConfig) -> None:
    """Start a study of flights in an empty folder, or go on in its own. Each part checks its own flights.

    Args:
        folder: The study's folder.
        kind: Its name in `summary.json`.
        base: The config that its flights start from.

    Raises:
        InputError: If the folder holds anything else.
    """
    if not (folder / runs.SUMMARY).exists():
        runs.new_folder(folder, kind)
        runs.write_summary(folder, kind, {"outcome": "unfinished"})
        runs.write_atomically(folder / runs.CONFIG, dump_config(base))
    elif runs.read_summary(folder).get("kind") != kind:
        raise InputError(f"{folder} holds another kind of run; choose another folder")


def finish(
    folder: Path, kind: str, results: Mapping[str, Any], tables: Sequence[Listing], figures: Mapping[str, str]
) -> dict[str, Any]:
    """Write a finished study's `summary.json`, and its tables as `tables.md`.

    Args:
        folder: The study's folder.
        kind: Its name in the summary.
        results: Its options and measurements.
        tables: Their cells are written as they are, so they must hold no `|`.
        figures: The title of each picture in the folder, by file name.

    Returns:
        The summary.
    """
    runs.write_atomically(folder / "tables.md", "\n".join(map(_markdown, tables)))
    stored = [{"title": table.title, "header": table.header, "rows": table.rows} for table in tables]
    return runs.write_summary(folder, kind, {"outcome": "completed", **results, "tables": stored, "figures": figures})


def _markdown(table: Listing) -> str:
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    return f"## {table.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
