"""Opening and decoding users' files."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path
from typing import TextIO

from compaware_flight.errors import InputError

MEGABYTE = 1_000_000

UNDECODABLE = "\ufffd"
"""Stands for bytes of a legacy code page. They do no harm in a title or comment, so only a value refuses them."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x1f\x8b": "a gzip archive",
    b"\xd0\xcf\x11": "a workbook",
}


def read_head(path: Path, limit: int | None) -> bytes:
    """Return the first 4,096 bytes of a file, having checked its size.

    Args:
        path: The file.
        limit: The largest size to accept, in bytes.

    Raises:
        InputError: If the file cannot be read as asked, or is too large.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is {'a folder, not a' if path.is_dir() else 'not an ordinary'} file")
        if limit is not None and status.st_size > limit:
            raise InputError(f"{path} is {status.st_size / MEGABYTE:.1f} MB, over the limit of {limit / MEGABYTE:g} MB")
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def open_text(path: Path, limit: int) -> TextIO:
    """Return an open text file, decoded from UTF-8, UTF-16 or UTF-32, with any line ending.

    Args:
        path: The file.
        limit: The largest size to accept, in bytes.

    Raises:
        InputError: If the file cannot be read as asked, or is too large.
    """
    head = read_head(path, limit)
    for magic, kind in _PACKED.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {kind}; unpack it or save it as plain text")
    return path.open(encoding=_encoding(head), errors="replace")


def read_text(path: Path, limit: int = MEGABYTE) -> str:
    """Return the whole of a text file of at most `limit` bytes.

    Args:
        path: The file.
        limit: The largest size to accept, in bytes.

    Raises:
        InputError: If the file cannot be read as asked, or is too large.
    """
    with open_text(path, limit) as file:
        return file.read()


def visible_files(folder: Path) -> list[Path]:
    """Return what a folder holds, without hidden files such as the `._NAME` that macOS writes beside each on a card."""
    return [path for path in folder.iterdir() if not path.name.startswith(".")]


def fold(name: str) -> str:
    """Return the form in which names are compared: without letter case, padding or a choice of word separator.

    Args:
        name: A key or a column's name. `Max-Tilt` and `max tilt` both give `max_tilt`.
    """
    visible = "".join(char for char in unicodedata.normalize("NFKC", name) if unicodedata.category(char) != "Cf")
    return re.sub(r"[\s_-]+", "_", visible.strip().casefold())


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as ASCII with a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"
