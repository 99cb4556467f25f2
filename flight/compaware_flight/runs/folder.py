"""Run folders, and the files in them that are written whole."""

import errno
import itertools
import json
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from compaware_flight.errors import InputError
from compaware_flight.files import FORMAT_VERSION, Table, check_version, read_table

CHECKPOINT = "checkpoint.pt"
CONFIG = "config.yaml"
CONTEXT = "context.csv"
EVENTS = "events.jsonl"
FLIGHT = "flight.csv"
PREDICTIONS = "predictions.csv"
REPORT = "report.html"
SUMMARY = "summary.json"
TLOG = "flight.tlog"

_RESERVE = ".summary.reserve"
_RESERVE_SIZE = 32 * 2**10  # bytes; ten times a flight's summary with all its notes


def new_folder(out: Path | None, kind: str) -> Path:
    """Return an empty folder for a run. An earlier run is never overwritten.

    Args:
        out: The folder to use, or `None` for a new one under `runs/`.
        kind: The first word of a new folder's name.

    Raises:
        InputError: If `out` holds anything, or the folder cannot be made.
    """
    try:
        if out is None:
            return _first_free(Path("runs") / f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}")
        out.mkdir(parents=True, exist_ok=True)
        if any(out.iterdir()):
            raise InputError(f"{out} is not empty, and an earlier run is never overwritten; choose another folder")
    except OSError as error:
        raise InputError(f"cannot make the folder {error.filename}: {error.strerror}") from error
    return out


def _first_free(stem: Path) -> Path:
    stem.parent.mkdir(parents=True, exist_ok=True)
    folder, numbers = stem, itertools.count(2)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = stem.with_name(f"{stem.name}-{next(numbers)}")
        else:
            return folder


def write_atomically(path: Path, data: str | bytes) -> None:
    """Replace a file so that a reader finds the old content or the new, whenever the writer dies.

    Args:
        path: The file.
        data: Its new content. Text is written as UTF-8.
    """
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def is_disk_full(error: BaseException) -> bool:
    """Return whether an error means that a disk, a quota or the limit on a file's size has no room left."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def reserve_summary(folder: Path) -> None:
    """Set room aside in a hidden file, so that the next `write_summary` succeeds even if the disk has filled since.

    Raises:
        OSError: If there is not even that much room.
    """
    write_atomically(folder / _RESERVE, os.urandom(_RESERVE_SIZE))  # A file system could compress zeros away.


def write_summary(folder: Path, kind: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Store the results of a run as strict JSON, and return them as `read_summary` will.

    Arrays become lists, and numbers that are not finite become `null`.

    Args:
        folder: The run's folder.
        kind: What was run, such as `replay`.
        fields: The results.
    """
    loose = json.dumps({"version": FORMAT_VERSION, "kind": kind, **fields}, default=lambda array: array.tolist())
    summary: dict[str, Any] = json.loads(loose, parse_constant=lambda _: None)
    text = json.dumps(summary, indent=2) + "\n"
    with suppress(OSError):
        # The reserve's own blocks are written to. Freed first, they could go to whatever is filling the disk.
        with (folder / _RESERVE).open("r+b") as file:
            file.write(text.encode())
            file.truncate()
            os.fsync(file.fileno())
        (folder / _RESERVE).replace(folder / SUMMARY)
        return summary
    (folder / _RESERVE).unlink(missing_ok=True)  # A copy-on-write file system needs the room back first.
    write_atomically(folder / SUMMARY, text)
    return summary


def read_own_table(
    path: Path,
    columns: Sequence[str],
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    progress: Callable[[float, float], None] | None = None,
) -> Table:
    """Read a table that a run wrote, as `read_table` does, but whatever its size.

    Args:
        path: The file.
        columns: Numeric columns that it must have.
        optional: Numeric columns that it may have.
        text: Text columns that it may have.
        progress: Is given the bytes read and their total.
    """
    return read_table(path, columns, optional, text, sys.maxsize, progress)


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the results of a run.

    Args:
        folder: The run's folder.

    Returns:
        The content of its `summary.json`.

    Raises:
        InputError: If the summary is missing, damaged or of a newer format.
    """
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{folder} is not a run folder: cannot read {SUMMARY} ({error.strerror})") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    check_version(summary.get("version") if isinstance(summary, dict) else None, path)
    return summary
