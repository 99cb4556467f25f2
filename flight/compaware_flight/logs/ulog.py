"""PX4's ULog files."""

import contextlib
import io
from pathlib import Path

from pyulog import ULog

from compaware_flight.errors import InputError
from compaware_flight.logs import px4
from compaware_flight.logs.sources import Progress, Sources
from compaware_flight.logs.vehicles import require_multirotor

_MESSAGE_HEADER = 3  # bytes
_REPORT_EVERY = 2**20  # bytes


def read_ulog(path: Path, progress: Progress) -> Sources:
    """Read the first instance of each topic that `px4.from_topics` uses.

    Args:
        path: The file.
        progress: Is given the bytes read and their total.
    """
    source = _WatchedFile(path.read_bytes(), progress)
    try:
        # pyulog prints what it skips, and has no error type of its own.
        with contextlib.redirect_stdout(io.StringIO()):
            log = ULog(source, list(px4.FIELDS))
    except Exception as error:
        raise InputError(f"{path} is a damaged ULog file: {error}") from error
    require_multirotor(log.initial_parameters.get("MAV_TYPE", 2), path)
    notes = ["Damaged parts of the file were skipped."] * bool(log.file_corruption)
    notes += ["The file is cut off in the middle of a message; all before it was read."] * source.cut_off
    topics = {topic.name: topic.data for topic in log.data_list if topic.multi_id == 0}
    return px4.from_topics(topics, path, float(log.initial_parameters.get("MPC_THR_HOVER", 0.5)), notes)


class _WatchedFile(io.BytesIO):
    """The file as pyulog reads it, which shows how far it has come and whether the last message is whole."""

    def __init__(self, data: bytes, progress: Progress) -> None:
        super().__init__(data)
        self.cut_off = False
        self._size, self._progress = len(data), progress
        self._next_report = 0
        self._returns_left = 20

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if size is not None and len(data) < size and (data or size != _MESSAGE_HEADER):
            self.cut_off = True
        if size != _MESSAGE_HEADER and self.tell() > self._next_report:
            self._next_report += _REPORT_EVERY
            self._progress(self.tell(), self._size)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        # When the definitions are damaged, pyulog seeks back from the end of the file for ever.
        self._returns_left -= self.tell() >= self._size
        if self._returns_left < 0:
            raise EOFError("its definitions never end")
        return super().seek(offset, whence)
