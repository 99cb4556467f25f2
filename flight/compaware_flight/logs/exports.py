"""Tables exported from a ULog file: the folder that `ulog2csv` writes, and PlotJuggler's single table."""

import re
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files import read_table
from compaware_flight.files.text import fold, visible_files
from compaware_flight.logs import px4
from compaware_flight.logs.sources import Progress, Sources
from compaware_flight.state import Array

PLOTJUGGLER_TIME = "__time"

_POSITION_FILE = f"{px4.POSITION}_0.csv"


def exported_logs(folder: Path) -> list[str]:
    """Return the start of the file names, in lower case, of each log that `ulog2csv` has written to a folder.

    Args:
        folder: Where the CSV files are. A log is recognised by the file of its position topic.
    """
    names = (path.name.lower() for path in visible_files(folder))
    return sorted(name.removesuffix(_POSITION_FILE) for name in names if name.endswith(_POSITION_FILE))


def read_ulog2csv(folder: Path, progress: Progress) -> Sources:
    """Read the files `LOG_TOPIC_0.csv` of a folder.

    Args:
        folder: It holds at least one of `exported_logs`.
        progress: Is given the topics read and their total.

    Raises:
        InputError: If the folder holds several logs, or lacks the state, the attitude or the thrust.
    """
    prefix, *others = exported_logs(folder)
    if others:
        raise InputError(f"{folder} holds the tables of {len(others) + 1} logs; give each log a folder of its own")
    files = {path.name.lower(): path for path in visible_files(folder)}
    topics, notes = {}, list[str]()
    for done, (topic, fields) in enumerate(px4.FIELDS.items(), start=1):
        if (path := files.get(f"{prefix}{topic}_0.csv")) and path.stat().st_size:
            table = read_table(path, ["timestamp"], fields)
            topics[topic] = table.numbers
            notes += [f"{path.name}: {note}" for note in table.notes]
        progress(done, len(px4.FIELDS))
    return px4.from_topics(topics, folder, notes=notes)


def read_plotjuggler(path: Path, progress: Progress) -> Sources:
    """Read a table with the time in s in `__time`, and columns like `vehicle_attitude/q.00` that are mostly empty.

    Args:
        path: The file.
        progress: Is given the bytes read and their total.
    """
    spellings = {
        column: (topic, field)
        for topic, fields in px4.FIELDS.items()
        for field in fields
        for column in _plotjuggler_names(topic, field)
    }
    table = read_table(path, [PLOTJUGGLER_TIME], list(spellings), progress=progress)
    topics: dict[str, dict[str, Array]] = {}
    for column in table.numbers.keys() - {PLOTJUGGLER_TIME}:
        topic, field = spellings[column]
        topics.setdefault(topic, {})[field] = table[column]
    for topic, data in topics.items():
        rows = np.isfinite(list(data.values())).any(axis=0)
        topics[topic] = {field: values[rows] for field, values in data.items()}
        topics[topic]["timestamp"] = 1e6 * table[PLOTJUGGLER_TIME][rows]
    return px4.from_topics(topics, path, notes=table.notes)


def names_px4_topics(header: str) -> bool:
    """Return whether the first lines of a table are those of a PX4 log as PlotJuggler exports it.

    Args:
        header: The start of the file as text, in any letter case.
    """
    return PLOTJUGGLER_TIME in header.lower() and px4.POSITION in fold(header)


def _plotjuggler_names(topic: str, field: str) -> set[str]:
    """Return the names that versions of PlotJuggler give a field, for a topic with one instance or several."""
    fields = {field, *(re.sub(r"\[(\d)\]", index, field) for index in (r".0\1", r".\1"))}
    return {f"{topic}{instance}/{name}" for instance in ("", ".00") for name in fields}
