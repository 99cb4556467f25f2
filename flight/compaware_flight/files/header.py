"""Finding a table's header row and separator."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from compaware_flight.errors import InputError
from compaware_flight.files.spelling import suggestion
from compaware_flight.files.text import fold

_SEPARATORS = ",;\t| "
_SEARCHED_LINES = 200
_LONGEST_HEADER = 500_000


@dataclass(frozen=True)
class Header:
    """A table's header.

    Attributes:
        line: Its line number, from 1.
        separator: What stands between cells.
        cells: The names as the file spells them.
    """

    line: int
    separator: str
    cells: list[str]

    def positions(self, name: str) -> list[int]:
        """Return where a name stands. An exact match wins, so that `t` and `T` can be different columns.

        Args:
            name: A column's name. Failing an exact match, it is compared as `fold` gives it.

        Returns:
            The index, from 0, of each cell that matches; empty if none does.
        """
        exact = [i for i, cell in enumerate(self.cells) if cell == name]
        folded = fold(name)
        return exact or [i for i, cell in enumerate(self._folded) if cell == folded]

    @cached_property
    def _folded(self) -> list[str]:
        return [fold(cell) for cell in self.cells]


def split_rows(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    """Return a reader of the cells of each row.

    Args:
        lines: The lines of the file.
        separator: What stands between cells.
    """
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


class MissingColumnsError(InputError):
    """A table lacks some of the columns asked for."""


def find_header(lines: Iterator[str], columns: Sequence[str], path: Path) -> Header:
    """Consume `lines` up to the first that names every column, passing over titles, comments and blank rows.

    Args:
        lines: The lines of the file.
        columns: The names that it must have.
        path: The file.

    Returns:
        The header.

    Raises:
        MissingColumnsError: If none of the first 200 lines names them all.
    """
    wanted = {fold(name) for name in columns}
    best, most = None, 0
    for number, line in zip(range(1, _SEARCHED_LINES + 1), lines, strict=False):
        for separator in _SEPARATORS:
            # NumPy writes its header as a comment.
            try:
                cells = next(split_rows(iter([line[:_LONGEST_HEADER].lstrip("# ")]), separator), [])
            except csv.Error:  # a long line, which this separator leaves in one piece
                continue
            header = Header(number, separator, [cell.strip() for cell in cells])
            found = len(wanted.intersection(map(fold, cells)))
            if found == len(wanted):
                return header
            if found > most:
                best, most = header, found
    if best is None:
        raise MissingColumnsError(f"{path} has no header row with the columns {', '.join(columns)}")
    missing = [name for name in columns if not best.positions(name)]
    unused = [cell for cell in best.cells if fold(cell) not in wanted]
    raise MissingColumnsError(
        f"{path}, line {best.line}: the header lacks the column{'s' * (len(missing) > 1)} {', '.join(missing)}"
        + suggestion(missing[0], unused)
    )
