"""The figures of a flight, gathered in constant memory."""

import math
from typing import Any

import numpy as np

from compaware_flight.state import State, Vector
from compaware_flight.tracking.tick import Tick


class Durations:
    """A histogram of times from a microsecond to a minute, whose quantiles are within 1 % of the true ones."""

    _SHORTEST = 1e-6  # s
    _RATIO = 1.02  # of one bin to the last, so that its middle is within 1 % of its edges
    _BINS = math.ceil(math.log(60 / _SHORTEST, _RATIO))

    def __init__(self) -> None:
        self._counts = [0] * self._BINS
        self._worst = 0.0

    def add(self, seconds: float) -> None:
        """Count one duration. One outside the range goes to the first or last bin, but the worst is kept exactly."""
        index = round(math.log(max(seconds / self._SHORTEST, 1.0), self._RATIO))
        self._counts[min(index, self._BINS - 1)] += 1
        self._worst = max(self._worst, seconds)

    def summary(self) -> dict[str, float] | None:
        """Return the median, the 99th percentile and the worst time, in s, or `None` if there were none."""
        total = np.cumsum(self._counts)
        if not total[-1]:
            return None
        bins = np.searchsorted(total, np.array([0.5, 0.99]) * total[-1])
        median, p99 = np.minimum(self._SHORTEST * self._RATIO**bins, self._worst).tolist()
        return {"median": median, "p99": p99, "worst": self._worst}


class _Mean:
    def __init__(self) -> None:
        self._total, self._count = 0.0, 0

    def add(self, value: float) -> None:
        self._total += value
        self._count += 1

    def value(self, power: float = 1.0) -> float | None:
        return (self._total / self._count) ** power if self._count else None


class Metrics:
    """Tracking error, control effort and coverage over the tracking phase, and tick times over the whole flight.

    Args:
        weight: The nominal weight, in N.

    Attributes:
        ticks: How long each tick computed.
        intervals: The time from each tick to the next.
    """

    def __init__(self, weight: float) -> None:
        self.ticks, self.intervals = Durations(), Durations()
        self._hover = 0.0, 0.0, weight
        self._errors = _Mean(), _Mean(), _Mean()
        self._effort, self._roughness, self._covered = _Mean(), _Mean(), _Mean()
        self._max_error: float | None = None
        self._last: tuple[float, Vector] | None = None

    def track(self, state: State, tick: Tick) -> None:
        """Count one tick of the tracking phase."""
        time, error, force = state.time, (state.position - tick.target.position).tolist(), tick.force.tolist()
        for mean, part in zip(self._errors, error, strict=True):
            mean.add(part * part)
        self._max_error = max(self._max_error or 0.0, math.hypot(*error))
        self._effort.add(math.dist(force, self._hover) ** 2)
        if self._last:
            self._roughness.add((math.dist(force, self._last[1]) / (time - self._last[0])) ** 2)
        self._last = time, force
        if scored := tick.scored:
            self._covered.add(
                sum((abs(scored.label.force - scored.mean) <= scored.beta * scored.label_std).tolist()) / 3
            )

    def summary(self) -> dict[str, Any]:
        """Return the figures under their names in `summary.json`. One with no data is `None`."""
        return {
            "rmse": [mean.value(0.5) for mean in self._errors] if self._last else None,
            "max_error": self._max_error,
            "effort": self._effort.value(0.5),
            "roughness": self._roughness.value(0.5),
            "coverage": self._covered.value(),
            "tick": self.ticks.summary(),
            "tick_interval": self.intervals.summary(),
        }
