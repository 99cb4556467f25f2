"""Append-only files that never hold up the control loop."""

import bisect
import itertools
import os
import threading
from collections import deque
from pathlib import Path

FLUSH_PERIOD = 0.25
"""In s. A killed process loses no more than this."""

BACKLOG_LIMIT = 32 * 2**20
"""Bytes that wait in memory for a full or stalled disk. Records beyond it are dropped whole."""

_BATCH = 1000  # records in one write, so that joining a backlog never keeps the interpreter from a tick


class AppendWriter:
    """A new file that grows by whole records, written and synced by a thread of its own.

    While the disk is full the file keeps what it has, and records wait in memory in case room appears.

    Args:
        path: The file, in a folder that exists.

    Attributes:
        error: Why the file lacks some records, or `None` if it holds everything flushed so far.

    Raises:
        OSError: If the file cannot be opened.
    """

    def __init__(self, path: Path) -> None:
        self.error: OSError | None = None
        self._file = path.open("ab", buffering=0)
        self._records: deque[bytes] = deque()
        self._accepted = self._written = 0
        self._dropped = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"write {path.name}", daemon=True)
        self._thread.start()

    def write(self, record: bytes) -> None:
        """Queue a record. This neither blocks nor raises.

        Args:
            record: The bytes to append, with any line ending. It is dropped if more than `BACKLOG_LIMIT` bytes are
                waiting.
        """
        if self._accepted - self._written > BACKLOG_LIMIT:
            self._dropped = True
        else:
            self._accepted += len(record)
            self._records.append(record)

    def close(self) -> None:
        """Write what is queued, if the disk allows it, and close the file."""
        self._closing.set()
        self._thread.join()
        self._file.close()
        if self._dropped and self.error is None:
            self.error = OSError("the disk fell too far behind, so records were dropped")

    def __enter__(self) -> "AppendWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self) -> None:
        while not self._closing.wait(FLUSH_PERIOD):
            self._flush()
        self._flush()

    def _flush(self) -> None:
        if not self._records:
            return
        try:
            try:
                for _ in range(0, len(self._records), _BATCH):
                    self._append([self._records.popleft() for _ in range(min(len(self._records), _BATCH))])
            finally:
                os.fsync(self._file.fileno())
        except OSError as error:
            self.error = error
        else:
            self.error = None

    def _append(self, batch: list[bytes]) -> None:
        data, sent = b"".join(batch), 0
        try:
            while sent < len(data):
                sent += self._file.write(data[sent:])
        except OSError:
            # A record cut in half would spoil the file for its readers, so it goes back into the queue.
            ends = [0, *itertools.accumulate(map(len, batch))]
            whole = bisect.bisect_right(ends, sent) - 1
            self._records.extendleft(reversed(batch[whole:]))
            sent = ends[whole]
            self._file.truncate(self._written + sent)
            raise
        finally:
            self._written += sent
