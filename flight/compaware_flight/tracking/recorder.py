"""The files of a flight's run folder, whether `fly` or a user's own loop flies it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from compaware_flight import geometry, runs
from compaware_flight.files import dump_config
from compaware_flight.runs.columns import FLIGHT_COLUMNS
from compaware_flight.runs.diagnosis import explain
from compaware_flight.state import Array, Setpoint, State
from compaware_flight.tracking.config import TrackerConfig
from compaware_flight.tracking.metrics import Metrics
from compaware_flight.tracking.tick import Tick

# Positions have a fixed number of decimals, since a frame's origin may be kilometres away.
_POSITION, _VECTOR = "%.6f,%.6f,%.6f", "%.6g,%.6g,%.6g"


def begin(folder: Path, config: TrackerConfig, reference: str) -> dict[str, Any]:
    """Store a flight's config, and return the summary that stands if the process is killed: every key, and no figures.

    Args:
        folder: The run's folder.
        config: As it is flown.
        reference: Where the reference comes from: `config`, `function` or `live`.
    """
    runs.write_atomically(folder / runs.CONFIG, dump_config(config))
    known = {"outcome": "unfinished", "detail": "", "notes": [], "law": config.controller.law, "seed": config.seed}
    unknown = ["autopilot", "simulated", "armed", "duration", "hover_throttle", "own_law", "learning_time"]
    unknown += ["learner_failure", "tuning", "barriers", *Metrics(0.0).summary(), "realtime_priority"]
    unknown += ["files_complete", "cause", "lap_rmse"]
    return runs.write_summary(folder, "flight", known | {"reference": reference} | dict.fromkeys(unknown))


def finish(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """Store and return the summary of a flight whose files are closed, with its `cause` and `lap_rmse` added."""
    summary = summary | explain(folder, summary)
    try:
        return runs.write_summary(folder, "flight", summary)
    except OSError:  # The disk is full. The caller still learns how the flight went.
        return summary | {"files_complete": False}


def unstored(**own: object) -> list[str]:
    """Return a note for each of the user's own objects, such as `law`, that is neither `None` nor empty."""
    return [
        f"flown with the {name} {getattr(each, '__name__', type(each).__name__)}, which config.yaml does not hold"
        for name, given in own.items()
        for each in (given if isinstance(given, list) else [given])
        if each is not None
    ]


class Recorder:
    """Writes `flight.csv`, `events.jsonl` and `flight.tlog`. No method blocks or fails because of the disk.

    It also reserves room for the summary that follows them, which `finish` uses.

    Args:
        folder: The run's folder.
        has_link: Whether there is MAVLink traffic to keep.

    Raises:
        OSError: If the disk has no room for the summary.
    """

    def __init__(self, folder: Path, has_link: bool = True) -> None:
        runs.reserve_summary(folder)
        names = [runs.FLIGHT, runs.EVENTS] + [runs.TLOG] * has_link
        self._writers = {name: runs.AppendWriter(folder / name) for name in names}
        self._writers[runs.FLIGHT].write(",".join(FLIGHT_COLUMNS).encode() + b"\n")
        self._facts: Mapping[str, str | None] = {}
        self._notes: list[str] = []

    def __enter__(self) -> Recorder:
        return self

    def __exit__(self, *_: object) -> None:
        for writer in self._writers.values():
            writer.close()

    @property
    def complete(self) -> bool:
        """Whether the disk took everything."""
        return all(writer.error is None for writer in self._writers.values())

    def tlog(self, record: bytes) -> None:
        """Take one of the link's records."""
        self._writers[runs.TLOG].write(record)

    def event(self, time: float, text: str) -> None:
        """Write a sentence to `events.jsonl`, with its time on the flight's clock in s."""
        self._writers[runs.EVENTS].write(json.dumps({"t": round(time, 3), "event": text}).encode() + b"\n")

    def changes(self, time: float, tick: Tick | None, notes: list[str], **facts: str | None) -> None:
        """Write an event for each fact that has changed since the last call, and for each new note.

        Args:
            time: On the flight's clock, in s.
            tick: Adds the source of its forecast, and whether a barrier could be held.
            notes: All so far.
            **facts: The present value of each, or `None` if there is nothing to say.
        """
        facts["forecast"] = tick.forecast.source if tick and tick.forecast else None
        is_infeasible = tick and tick.barrier and tick.barrier.status == "infeasible"
        facts["barrier"] = "infeasible: braking as hard as it can" if is_infeasible else None
        if facts != self._facts:
            for name, value in facts.items():
                if value and value != self._facts.get(name):
                    self.event(time, f"{name}: {value}")
        for note in notes:
            if note not in self._notes:
                self._notes.append(note)
                self.event(time, f"note: {note}")
        self._facts = facts

    def row(
        self, state: State, phase: str, tick: Tick | None, sent: Setpoint, cut: str, thrust: float, seconds: float
    ) -> None:
        """Write one tick to `flight.csv`.

        Args:
            state: The vehicle.
            phase: Of the flight.
            tick: The tracker's decision, if it flew the vehicle.
            sent: What went to the vehicle.
            cut: Why that was not the tracker's setpoint, for the column `limit`.
            thrust: The nominal thrust until the next row, in N.
            seconds: How long the tick computed.
        """
        target, force, wanted = (tick.target, tick.force, tick.wanted) if tick else (None, None, None)
        forecast, scored, barrier = (tick.forecast, tick.scored, tick.barrier) if tick else (None, None, None)
        tilt, yaw = geometry.tilt(state.attitude), geometry.heading(state.attitude)
        cells = (
            f"{state.time:.6f}",
            _cells(state.position, _POSITION),
            _cells(state.velocity),
            _cells(state.attitude, "%.6g,%.6g,%.6g,%.6g"),
            f"{thrust:.6g}",
            _cells(target.position if target else None, _POSITION),
            f"{phase},{sent.throttle:.5f}",
            _cells(force),
            f"{_cells(forecast.mean)},{_cells(forecast.std)},{_cells(forecast.beta)},{forecast.source}"
            if forecast
            else "," * 9,
            f"{_cells(scored.label.force)},{_cells(scored.mean)},{_cells(scored.label_std)}" if scored else "," * 8,
            f"{seconds:.6f}",
            _cells(state.specific_force),
            f"{barrier.distance:.5f},{barrier.stand_off:.5f},{barrier.status},".replace("inf,", ",")
            + f"{barrier.index},{_cells(barrier.position, _POSITION)}"
            if barrier
            else "," * 6,
            f"{tilt:.4f},{geometry.tilt(sent.attitude):.4f},{yaw:.4f}",
            f"{tick.heading:.4f},{tick.limit or cut},{tick.filtered:d},{tick.oscillations}" if tick else f",{cut},,",
            _cells(wanted),
            _cells(tick.goal if tick else None, _POSITION),
        )
        self._writers[runs.FLIGHT].write((",".join(cells).replace("nan", "") + "\n").encode())


def _cells(vector: Array | None, form: str = _VECTOR) -> str:
    return ",," if vector is None else form % tuple(vector.tolist())
