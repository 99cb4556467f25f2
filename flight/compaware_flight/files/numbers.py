"""Turning a table's cells into numbers."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.state import Array

_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def parse_number(cell: str) -> float:
    """Return the value of a cell, or NaN if it is empty or marked as missing.

    Args:
        cell: A number with a decimal point or comma, and no thousands separator.

    Raises:
        ValueError: If it holds anything else.
    """
    cell = cell.strip()
    return np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".").replace("\u2212", "-"))


class NumberReader:
    """Parses the columns of one file, and checks that its commas can only be decimal marks.

    Args:
        path: The file, to name in errors.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._comma: str | None = None
        self._comma_is_decimal = False
        self._has_point = False

    def parse(self, cells: Sequence[str], column: str, lines: Sequence[int]) -> Array:
        """Return the values of some of a column's cells.

        Args:
            cells: `n` texts.
            column: Its name, for messages.
            lines: `n` line numbers, for messages.
        """
        self._has_point = self._has_point or "." in "".join(cells)
        try:
            return np.array([cell or "nan" for cell in cells], dtype=np.float64)
        except ValueError:
            return np.array([self._parse(cell, column, line) for cell, line in zip(cells, lines, strict=True)])

    def check_decimal_mark(self, separator: str) -> None:
        """Refuse a file in which `1,234` might be a thousand, or `1.234` might. Call it after the last column.

        Args:
            separator: What stands between the file's cells. With `;`, a comma is taken for a decimal mark.

        Raises:
            InputError: If the numbers mix commas and points, or nothing shows that their commas are decimal marks.
        """
        if self._comma and self._has_point:
            raise InputError(
                f"{self._comma} has a comma but other numbers have a point, so one of the two may separate thousands; "
                "save the numbers with one decimal mark and no thousands separator"
            )
        if self._comma and not self._comma_is_decimal and separator != ";":
            raise InputError(f"{self._comma} may have a decimal comma or a thousands separator; use decimal points")

    def _parse(self, cell: str, column: str, line: int) -> float:
        if "," in cell and not self._comma_is_decimal:
            self._comma = self._locate(cell, column, line)
            self._comma_is_decimal = not _COULD_BE_THOUSANDS.fullmatch(cell.strip())
        try:
            return parse_number(cell)
        except ValueError:
            raise InputError(f"{self._locate(cell, column, line)} is not a plain number") from None

    def _locate(self, cell: str, column: str, line: int) -> str:
        return f"{self._path}, line {line}, column {column}: {cell[:40]!r}"
