"""The run folder of a flight that a user's own loop flies."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from compaware_flight import runs
from compaware_flight.state import GRAVITY, Setpoint, State
from compaware_flight.tracking.config import TrackerConfig
from compaware_flight.tracking.metrics import Metrics
from compaware_flight.tracking.recorder import Recorder, begin, finish
from compaware_flight.tracking.references import with_waypoints_read
from compaware_flight.tracking.tick import Tick


class _Row(NamedTuple):
    state: State
    phase: str
    tick: Tick
    seconds: float


class LoopRecording:
    """Writes each tick when the next one comes, since only then is it known what was sent and what thrust it gave.

    Args:
        folder: A new or empty one.
        config: As it is flown.
        reference: Where the reference comes from: `config`, `function` or `live`.

    Raises:
        InputError: If the folder holds anything, or cannot be made.
    """

    def __init__(self, folder: Path, config: TrackerConfig, reference: str) -> None:
        if reference == "config":
            config = config.model_copy(update={"reference": with_waypoints_read(config.reference)})
        self._folder = runs.new_folder(folder, "flight")
        self._summary = begin(folder, config, reference)
        self._recorder, self._metrics = Recorder(folder, has_link=False), Metrics(config.mass * GRAVITY)
        self._row: _Row | None = None
        self._began = 0.0

    def add(self, state: State, tick: Tick, climbing: bool, seconds: float, notes: list[str], **facts: Any) -> None:
        """Take a tick and the time in s that it computed, with the arguments of `Recorder.changes`."""
        if state.time != tick.time:
            state = replace(state, time=tick.time)
        if self._row:
            self._metrics.intervals.add(state.time - self._row.state.time)
        else:
            self._began = state.time
        self._row = _Row(state, "takeoff" if climbing else "tracking", tick, seconds)
        self._metrics.ticks.add(seconds)
        if not climbing:
            self._metrics.track(state, tick)
        self._recorder.changes(state.time, tick, notes, phase=self._row.phase, **facts)

    def complete(self, sent: Setpoint | None, thrust: float) -> None:
        """Write the last tick, with the setpoint that was in force after it and the nominal thrust in N."""
        if self._row and sent:
            state, phase, tick, seconds = self._row
            asked = tick.setpoint
            is_same = sent is asked or (sent.throttle == asked.throttle and (sent.attitude == asked.attitude).all())
            cut = "" if is_same else "applied"
            self._recorder.row(state, phase, tick, sent, cut, thrust * (phase == "tracking"), seconds)

    def close(self, error: BaseException | None, figures: dict[str, Any]) -> None:
        """Close the files, and store the summary.

        Args:
            error: What ended the user's loop, if it did not run to its end.
            figures: The tracker's, under their keys in `summary.json`.
        """
        self._recorder.__exit__()
        ending = {"outcome": "completed" if self._row else "not started", "files_complete": self._recorder.complete}
        if error:
            outcome = "error" if isinstance(error, Exception) else "interrupted"
            ending |= {"outcome": outcome, "detail": f"{type(error).__name__}: {error}".removesuffix(": ")}
        duration = self._row.state.time - self._began if self._row else None
        finish(self._folder, self._summary | figures | self._metrics.summary() | ending | {"duration": duration})
