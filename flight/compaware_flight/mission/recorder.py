"""The files that grow during a flight."""

import json
import math
from pathlib import Path

from compaware_flight import runs
from compaware_flight.mission.guidance import Step
from compaware_flight.runs.columns import FLIGHT_COLUMNS
from compaware_flight.state import Array, State


class Recorder:
    """Writes `flight.csv`, `events.jsonl` and `flight.tlog`. No method blocks or fails because of the disk.

    It also reserves room for the summary that follows them, which the next `runs.write_summary` uses.

    Args:
        folder: The run's folder.

    Attributes:
        tlog: Takes the link's records.

    Raises:
        OSError: If the disk has no room for the summary.
    """

    def __init__(self, folder: Path) -> None:
        runs.reserve_summary(folder)
        self._writers = [runs.AppendWriter(folder / name) for name in (runs.FLIGHT, runs.EVENTS, runs.TLOG)]
        self._rows, self._events, self.tlog = (writer.write for writer in self._writers)
        self._rows(",".join(FLIGHT_COLUMNS).encode() + b"\n")

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, *_: object) -> None:
        for writer in self._writers:
            writer.close()

    @property
    def complete(self) -> bool:
        """Whether the disk took everything."""
        return all(writer.error is None for writer in self._writers)

    def event(self, time: float, text: str) -> None:
        """Write one line to `events.jsonl`.

        Args:
            time: When it happened, on the flight's clock, in s. It is rounded to a millisecond.
            text: What happened, for a person to read.
        """
        self._events(json.dumps({"t": round(time, 3), "event": text}).encode() + b"\n")

    def row(self, state: State, step: Step, throttle: float, thrust: float, tick: float) -> None:
        """Write one tick to `flight.csv`.

        Args:
            state: The vehicle.
            step: Guidance's decision.
            throttle: As it was sent, from 0 to 1.
            thrust: The nominal thrust, in N.
            tick: How long the tick computed, in s.
        """
        decided = step.tick
        target, force = (decided.target.position, decided.force) if decided else (None, None)
        forecast, scored, barrier = (decided.forecast, decided.scored, decided.barrier) if decided else (None,) * 3
        cells = (
            f"{state.time:.6f}",
            _cells(state.position, state.velocity, state.attitude),
            f"{thrust:.6g}",
            _cells(target),
            f"{step.phase},{throttle:.5f}",
            _cells(force),
            f"{_cells(forecast.mean, forecast.std, forecast.beta)},{forecast.source}" if forecast else "," * 9,
            _cells(scored.label.force, scored.mean, scored.label_std) if scored else "," * 8,
            f"{tick:.6f}",
            _cells(state.specific_force),
            f"{barrier.distance:.5f},{barrier.stand_off:.5f},{barrier.status}\n".replace("inf,", ",")
            if barrier
            else ",,\n",
        )
        self._rows(",".join(cells).replace("nan", "").encode())


def _cells(*vectors: Array | None) -> str:
    """Join the numbers of some vectors with commas. A missing one is three NaNs, which the row leaves empty."""
    numbers: list[float] = []
    for vector in vectors:
        numbers += [math.nan] * 3 if vector is None else vector.tolist()
    return (",%.6g" * len(numbers) % tuple(numbers))[1:]  # One format for them all takes half the time of one each.
