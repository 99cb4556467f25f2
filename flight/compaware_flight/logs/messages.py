"""Gathering a log that is one sequence of messages into a stream for each quantity."""

from array import array
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from compaware_flight.logs.timeline import Event, Stream, unwrap


class Messages:
    """Samples in the order of the file, so that a reboot moves the clock of every quantity alike."""

    def __init__(self) -> None:
        self._stamps = array("d")
        self._rows: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._widths: dict[str, int] = {}

    def add(self, quantity: str, stamp: float, values: Sequence[float]) -> None:
        """Add a sample that carries the autopilot's time, in s.

        Args:
            quantity: The name of its stream.
            stamp: In s.
            values: As many at every call.
        """
        self._stamps.append(stamp)
        self._append(quantity, 0.0, values)

    def add_unstamped(self, quantity: str, values: Sequence[float], delay: float = 0.0) -> None:
        """Add a sample that came `delay` seconds after the last stamped one.

        Args:
            quantity: The name of its stream.
            values: As many at every call.
            delay: In s.
        """
        if self._stamps:
            self._append(quantity, max(delay, 1e-6), values)

    def streams(self) -> tuple[dict[str, Stream], list[Event]]:
        """Return the stream of each quantity, and the reboots."""
        time, reboots = unwrap(np.array(self._stamps))
        streams = {}
        for quantity, flat in self._rows.items():
            rows = np.array(flat).reshape(-1, 2 + self._widths[quantity])
            streams[quantity] = Stream(time[rows[:, 0].astype(int)] + rows[:, 1], rows[:, 2:])
        return streams, reboots

    def _append(self, quantity: str, delay: float, values: Sequence[float]) -> None:
        self._widths[quantity] = len(values)
        self._rows[quantity].extend((len(self._stamps) - 1, delay, *values))
