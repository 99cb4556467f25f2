"""The table reader: CSV as programs, people and spreadsheets write it."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from compaware_flight.errors import InputError
from compaware_flight.files.header import Header, find_header, split_rows
from compaware_flight.files.numbers import NumberReader, parse_number
from compaware_flight.files.text import MEGABYTE, open_text
from compaware_flight.state import Array

TABLE_LIMIT = 1000 * MEGABYTE

_CHUNK_CELLS = 50_000
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # a spreadsheet's error values begin with # too


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, under the names they were asked by.

    Attributes:
        path: The file.
        numbers: Numeric columns, each `n`; an empty cell is NaN.
        text: Text columns, each `n`.
        lines: `n`, the line of the file that each row stands on.
        notes: What was skipped.
    """

    path: Path
    numbers: Mapping[str, Array]
    text: Mapping[str, list[str]]
    lines: NDArray[np.int64]
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> Array:
        return self.numbers[name]

    def __contains__(self, name: str) -> bool:
        return name in self.numbers or name in self.text

    def __len__(self) -> int:
        return len(self.lines)

    def stack(self, names: Sequence[str]) -> Array:
        """Return the named columns side by side, `n × len(names)`.

        Args:
            names: Numeric columns, in the order wanted.

        Raises:
            KeyError: If one is not among `numbers`.
        """
        return np.column_stack([self.numbers[name] for name in names])

    def select(self, rows: NDArray[np.bool_]) -> "Table":
        """Return the table of the rows at which a mask of length `n` is true."""
        numbers = {name: values[rows] for name, values in self.numbers.items()}
        text = {name: list(compress(cells, rows)) for name, cells in self.text.items()}
        return Table(self.path, numbers, text, self.lines[rows], self.notes)

    def require_finite(self) -> None:
        """Refuse the table if a numeric cell is empty, NaN or infinite."""
        for name, values in self.numbers.items():
            if not (finite := np.isfinite(values)).all():
                raise InputError(f"{self.path}, line {self.lines[finite.argmin()]}: {name} is empty or not finite")


def read_table(
    path: Path,
    columns: Sequence[str],
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    limit: int = TABLE_LIMIT,
    progress: Callable[[float, float], None] | None = None,
) -> Table:
    """Read some columns of a table, in time linear in its length.

    The encoding, separator and decimal mark are detected. Names match in any letter case. Titles above the header,
    blank rows, `#` comments, repeated headers and a last row that was cut off are passed over.

    Args:
        path: The file.
        columns: Numeric columns that it must have.
        optional: Numeric columns that it may have.
        text: Text columns that it may have.
        limit: The largest file to accept, in bytes.
        progress: Is given the bytes read and their total.

    Returns:
        The columns that were found.

    Raises:
        InputError: Naming the missing column, or the line and cell that cannot be read or is ambiguous.
    """
    with open_text(path, limit) as file:
        lines = _Lines(file)
        header = find_header(lines, columns, path)
        numeric, textual = _locate(header, [*columns, *optional], path), _locate(header, text, path)
        body, reader = _Body(lines, header, list(numeric.values()), path), NumberReader(path)
        chunks: dict[str, list[Array]] = {name: [np.empty(0)] for name in numeric}
        words: dict[str, list[str]] = {name: [] for name in textual}
        rows = iter(body)
        while chunk := list(islice(rows, max(1, _CHUNK_CELLS // len(header.cells)))):
            for name, at in numeric.items():
                chunks[name].append(reader.parse([row[at] for row in chunk], name, body.lines[-len(chunk) :]))
            for name, at in textual.items():
                words[name] += [row[at].strip() for row in chunk]
            if progress is not None:
                progress(file.buffer.tell(), path.stat().st_size)
    reader.check_decimal_mark(header.separator)
    numbers = {name: np.concatenate(parts) for name, parts in chunks.items()}
    return Table(path, numbers, words, np.array(body.lines, dtype=np.int64), tuple(body.notes))


def _locate(header: Header, names: Sequence[str], path: Path) -> dict[str, int]:
    positions = {name: header.positions(name) for name in names}
    for name, found in positions.items():
        if len(found) > 1:
            raise InputError(f"{path}, line {header.line}: the column {name} appears {len(found)} times")
    return {name: found[0] for name, found in positions.items() if found}


class _Lines(Iterator[str]):
    """Counts lines, and drops the zeros and end-of-file marks that a power cut or an old editor leaves."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self.number = 0
        self.unfinished = False

    def __next__(self) -> str:
        line = next(self._file)
        self.number += 1
        self.unfinished = not line.endswith("\n")
        return line.replace("\0", "").strip("\ufeff\x1a")


class _Body:
    """The rows of data, each as wide as the header."""

    def __init__(self, source: _Lines, header: Header, numeric: list[int], path: Path) -> None:
        self._source, self._header, self._numeric, self._path = source, header, numeric, path
        self._width = max(i for i, cell in enumerate(header.cells) if cell) + 1
        self.lines: list[int] = []
        self.notes: list[str] = []
        self._first_lines: dict[int, int] = {}  # of the rows of each length
        self._may_end_empty = False

    def __iter__(self) -> Iterator[list[str]]:
        try:
            for row in split_rows(self._source, self._header.separator):
                if self._is_data(row):
                    self.lines.append(self._source.number)
                    self._first_lines.setdefault(len(row), self._source.number)
                    self._may_end_empty = self._may_end_empty or not row[self._width - 1].strip()
                    yield row
        except csv.Error as error:
            raise InputError(f"{self._path}, line {self._source.number}: {error}; is a quote left open?") from error
        # Empty cells beyond the header are padding, unless a surplus cell may have pushed a row's own empty ones there.
        longest = max(self._first_lines, default=0)
        if self._may_end_empty and len(self._first_lines) > 1 and longest > len(self._header.cells):
            raise self._misfit(self._first_lines[longest], longest)

    def _misfit(self, line: int, cells: int) -> InputError:
        hint = "; decimal commas need another separator" * (cells > self._width and self._header.separator == ",")
        return InputError(f"{self._path}, line {line}: the header has {self._width} cells, this row {cells}{hint}")

    def _is_data(self, row: list[str]) -> bool:
        if not any(map(str.strip, row)) or _COMMENT.match(row[0]) or row == self._header.cells:
            return False
        if self._source.unfinished and not self._is_whole(row):
            self.notes.append(f"The file ends in the middle of line {self._source.number}; that row was left out.")
            return False
        if len(row) < self._width or any(map(str.strip, row[self._width :])):
            raise self._misfit(self._source.number, len(row))
        return True

    def _is_whole(self, row: list[str]) -> bool:
        if len(row) < self._width:
            return False
        try:
            # An empty last cell is a sign of a cut, except in a table whose rows have other empty cells too.
            last = parse_number(row[self._width - 1]) if self._width - 1 in self._numeric else 0.0
            return not np.isnan(last) or not all(row[: self._width - 1])
        except ValueError:
            return False
