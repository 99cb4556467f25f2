"""The container of ArduPilot's logs: records, and FMT records that describe the others, as `.bin` or as text.

pymavlink supplies the field types. Its own readers are not used, because they print a line for every damaged byte and
build an object for every record.
"""

import re
import struct
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pymavlink.DFReader import FORMAT_TO_STRUCT

from compaware_flight.errors import InputError
from compaware_flight.files.numbers import parse_number
from compaware_flight.files.table import TABLE_LIMIT
from compaware_flight.files.text import open_text
from compaware_flight.files.wording import count
from compaware_flight.logs.sources import Progress

Wanted = Mapping[str, Sequence[str]]
"""The columns to keep of each kind of record."""

PLACE = "place"
"""A column that every kind of record gets: a number that grows along the file."""

TEXT_COLUMNS = ("Name", "Message", "Mode")
"""The columns that are kept as text. The others are numbers, and NaN where a record lacks them."""

TEXT_FORMAT = re.compile(r'^"?FMT"?\s*?([,;\t|])[\s"]*\d', re.IGNORECASE | re.MULTILINE)
"""Matches a line of a text log that declares a kind of record, and captures the separator."""

_SYNC = b"\xa3\x95"
_FMT, _FMT_BODY = 0x80, struct.Struct("<BB4s16s64s")
_REPORT_EVERY = 2**20  # bytes


@dataclass(frozen=True)
class Records:
    """The wanted part of a log.

    Attributes:
        tables: For each kind of record that the log has, its columns.
        notes: What was skipped.
    """

    tables: dict[str, dict[str, np.ndarray]]
    notes: list[str]


@dataclass
class _Layout:
    """One declaration of a wanted kind of record, and where its records begin."""

    name: str
    codes: str
    columns: list[str]
    starts: "array[int]" = field(default_factory=lambda: array("q"))

    @property
    def packings(self) -> list[str]:
        return ["<" + FORMAT_TO_STRUCT[code][0] for code in self.codes]

    def column(self, data: bytes, name: str) -> np.ndarray:
        """Gather one field from every record."""
        starts = np.array(self.starts)
        if name == PLACE:
            return starts
        if name not in self.columns[: len(self.codes)]:
            return np.full(len(starts), "" if name in TEXT_COLUMNS else np.nan)
        index = self.columns.index(name)
        packing, scale = self.packings[index], FORMAT_TO_STRUCT[self.codes[index]][1]
        offset, size = 3 + sum(map(struct.calcsize, self.packings[:index])), struct.calcsize(packing)
        fields = np.lib.stride_tricks.sliding_window_view(np.frombuffer(data, np.uint8), size)[starts + offset]
        if packing.endswith("s"):
            texts = np.array([_text(each.tobytes()) for each in fields], dtype=str)
            return texts if name in TEXT_COLUMNS else np.full(len(starts), np.nan)
        values = fields.view(packing)[:, 0]
        return values.astype(str) if name in TEXT_COLUMNS else values.astype(np.float64) * (scale or 1)


def read_binary(path: Path, wanted: Wanted, progress: Progress) -> Records:
    """Read a `.bin` log, passing over damaged bytes.

    Args:
        path: The file.
        wanted: The columns to keep of each kind of record.
        progress: Is given the bytes read and their total.
    """
    data = path.read_bytes()
    lengths, layouts, current = {_FMT: 3 + _FMT_BODY.size}, list[_Layout](), dict[int, _Layout]()
    offset = used = next_report = 0
    while (start := data.find(_SYNC, offset, len(data) - 1)) >= 0:
        kind = data[start + 2]
        end = start + lengths.get(kind, len(data) + 1)
        # Records have no checksum, so one is believed only if another follows it.
        if end > len(data) or not _SYNC.startswith(data[end : end + 2]):
            offset = start + 1
            continue
        if kind in current:
            current[kind].starts.append(start)
        elif kind == _FMT:
            declared, length, name, codes, names = _FMT_BODY.unpack_from(data, start + 3)
            if declared != _FMT and length >= 3:
                lengths[declared] = length
                current.pop(declared, None)
                if layout := _layout(_text(name), _text(codes), _text(names), length, wanted):
                    current[declared] = layout
                    layouts.append(layout)
        offset, used = end, used + end - start
        if offset > next_report:
            next_report += _REPORT_EVERY
            progress(offset, len(data))

    tables = {}
    for name, columns in wanted.items():
        if found := [layout for layout in layouts if layout.name == name and layout.starts]:
            tables[name] = {
                key: np.concatenate([each.column(data, key) for each in found]) for key in (PLACE, *columns)
            }
    damage = f"The file is damaged or cut off: {count(len(data) - used, 'byte')} that fit no record were skipped."
    return Records(tables, [damage] * (used < len(data)))


def read_text(path: Path, wanted: Wanted, progress: Progress) -> Records:
    """Read a text log as Mission Planner writes it: a record on each line, its name first, in physical units.

    Args:
        path: The file.
        wanted: The columns to keep of each kind of record.
        progress: Is given the bytes read and their total.
    """
    rows = _TextRows(wanted)
    with open_text(path, TABLE_LIMIT) as file:
        size, separator = path.stat().st_size, None
        for number, line in enumerate(file):
            if separator is None and (declaration := TEXT_FORMAT.match(line.lstrip())):
                separator = declaration[1]
            if separator is not None:
                rows.take(line.replace("\0", ""), separator, number)
            if number % 20_000 == 0:
                progress(file.buffer.tell(), size)
    if len(rows.overfull) > rows.taken / 10:  # too many for damage
        raise InputError(
            f"{path}, line {rows.overfull[0] + 1}: this and {count(len(rows.overfull) - 1, 'other line')} have more "
            "cells than their FMT line declares; decimal commas need another separator"
        )
    damage = f"The file is damaged or cut off: {count(rows.skipped, 'line')} that fit no record were skipped."
    return Records(rows.tables(), [damage] * bool(rows.skipped))


class _TextRows:
    """Gathers the wanted cells of a text log, line by line."""

    def __init__(self, wanted: Wanted) -> None:
        self.taken, self.skipped, self.overfull = 0, 0, list[int]()
        self._wanted = wanted
        self._layouts: dict[str, tuple[int, list[int | None]]] = {}  # the cells in a record, and where the wanted are
        self._numbers: dict[str, array[float]] = {name: array("d") for name in wanted}
        self._texts: dict[str, list[str]] = {name: [] for name in wanted}

    def take(self, line: str, separator: str, place: int) -> None:
        name, _, rest = line.partition(separator)
        name = name.strip(' "\ufeff').upper()
        if name == "FMT":
            self._declare([cell for cell in re.split(r'[\s,;|"]+', rest) if cell])
        elif name in self._layouts:
            width, positions = self._layouts[name]
            cells = _cells(rest, separator, width, ends_in_text=name == "MSG")
            if len(cells) > width:
                self.overfull.append(place)
            try:
                # A last line without its end may have lost digits.
                if len(cells) != width or not line.endswith("\n"):
                    raise ValueError("the cells do not match their columns")
                self._add(name, ["" if at is None else cells[at] for at in positions], place)
                self.taken += 1
            except ValueError:
                self.skipped += 1

    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        tables = {}
        for name, columns in self._wanted.items():
            if self._numbers[name]:
                numeric = [PLACE, *(column for column in columns if column not in TEXT_COLUMNS)]
                textual = [column for column in columns if column in TEXT_COLUMNS]
                numbers = np.array(self._numbers[name]).reshape(-1, len(numeric))
                texts = np.array(self._texts[name], dtype=str).reshape(len(numbers), len(textual))
                tables[name] = dict(zip([*numeric, *textual], [*numbers.T, *texts.T], strict=True))
        return tables

    def _declare(self, cells: list[str]) -> None:
        if len(cells) > 4 and (name := cells[2].upper()) in self._wanted:
            columns = {column.lower(): at for at, column in enumerate(cells[4:])}
            self._layouts[name] = len(cells) - 4, [columns.get(column.lower()) for column in self._wanted[name]]

    def _add(self, name: str, cells: list[str], place: int) -> None:
        pairs = list(zip(self._wanted[name], cells, strict=True))
        self._numbers[name].extend([place, *(parse_number(cell) for key, cell in pairs if key not in TEXT_COLUMNS)])
        self._texts[name] += [cell[:64] for key, cell in pairs if key in TEXT_COLUMNS]


def _cells(text: str, separator: str, width: int, ends_in_text: bool) -> list[str]:
    """Split a record that should have `width` cells. Mission Planner puts a space after each comma that separates."""
    cells = text.split(separator, width - 1 if ends_in_text else -1)
    if len(cells) > width and len(spaced := text.rstrip(f"{separator} \n").split(f"{separator} ")) == width:
        cells = spaced
    cells = [cell.strip(' "\n') for cell in cells]
    while len(cells) > width and not cells[-1]:  # a spreadsheet pads every line to the longest
        cells.pop()
    return cells


def _layout(name: str, codes: str, columns: str, length: int, wanted: Wanted) -> _Layout | None:
    if name not in wanted or not set(codes) <= FORMAT_TO_STRUCT.keys():
        return None
    layout = _Layout(name, codes, columns.split(","))
    return layout if 3 + sum(map(struct.calcsize, layout.packings)) == length else None


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("ascii", errors="replace")
