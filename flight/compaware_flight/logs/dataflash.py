"""The container of ArduPilot's `.bin` logs: records, and FMT records that describe the others.

pymavlink supplies the field types. Its own reader is not used, because it prints a line for every damaged byte.
"""

import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from pymavlink.DFReader import FORMAT_TO_STRUCT

_SYNC = b"\xa3\x95"
_FMT = 0x80


@dataclass(frozen=True)
class _Layout:
    name: str
    body: struct.Struct
    columns: list[str]
    scales: list[float | None]

    @classmethod
    def describe(cls, name: str, codes: str, columns: str) -> "_Layout":
        types = [FORMAT_TO_STRUCT[code] for code in codes]
        body = struct.Struct("<" + "".join(packing for packing, _, _ in types))
        return cls(name, body, columns.split(","), [scale for _, scale, _ in types])

    def unpack(self, data: bytes, offset: int) -> dict[str, Any]:
        values = zip(self.columns, self.body.unpack_from(data, offset), self.scales, strict=False)
        return {column: _convert(value, scale) for column, value, scale in values}


class Records:
    """Iterates over the name and fields of each record of the given names, and counts the bytes that fit no record."""

    def __init__(self, data: bytes, names: Collection[str]) -> None:
        self._data = data
        self._names = names
        self._layouts = {_FMT: _Layout.describe("FMT", "BBnNZ", "Type,Length,Name,Format,Columns")}
        self._lengths = {_FMT: 89}
        self.skipped = 0

    def __iter__(self) -> Iterator[tuple[str, dict[str, Any]]]:
        data, offset = self._data, 0
        while (start := data.find(_SYNC, offset, len(data) - 1)) >= 0:
            end = start + self._lengths.get(data[start + 2], len(data) + 1)
            # Records have no checksum, so one is believed only if another follows it.
            if end > len(data) or not _SYNC.startswith(data[end : end + 2]):
                end = start + 1
                self.skipped += 1
            elif layout := self._layouts.get(data[start + 2]):
                fields = layout.unpack(data, start + 3)
                if layout.name == "FMT":
                    self._declare(fields)
                else:
                    yield layout.name, fields
            self.skipped += start - offset
            offset = end
        self.skipped += len(data) - offset

    def _declare(self, fields: dict[str, Any]) -> None:
        kind, length = fields["Type"], fields["Length"]
        if kind == _FMT or length < 3:
            return
        self._lengths[kind] = length
        self._layouts.pop(kind, None)
        if fields["Name"] in self._names and set(fields["Format"]) <= FORMAT_TO_STRUCT.keys():
            layout = _Layout.describe(fields["Name"], fields["Format"], fields["Columns"])
            if layout.body.size + 3 == length:
                self._layouts[kind] = layout


def _convert(value: Any, scale: float | None) -> Any:
    if isinstance(value, bytes):
        return value.partition(b"\0")[0].decode("ascii", errors="replace")
    return value * scale if scale else value
