"""Disturbance labels: the mean force over an interval that the nominal model does not explain.

    label = m Δv / Δt − m g − mean(thrust along the measured body z)

The measured attitude matters: with the commanded one, the autopilot's lag would pass for a force.
"""

import math
from dataclasses import dataclass

import numpy as np

from compaware_flight.geometry import body_z
from compaware_flight.state import GRAVITY, Array, State

MEMORY = 20
"""How many label periods of history are kept."""

LONGEST_STEP = 1.5
"""In label periods. A longer silence is a gap, which no label spans."""
_WEIGHT = np.array([0.0, 0.0, -GRAVITY])


@dataclass(frozen=True)
class Label:
    """The disturbance over one interval.

    Attributes:
        start: In s.
        end: In s.
        force: `3`, world frame, in N.
        thrust: `3`, the mean thrust over the same interval, world frame, in N.
    """

    start: float
    end: float
    force: Array
    thrust: Array


class Labeller:
    """Cuts a run of states into intervals that end on samples, and remembers the recent past.

    Args:
        mass: Nominal mass in kg.
        rate: Labels a second.

    Attributes:
        state: The newest state, or None.
        thrust: `3`, the newest thrust for each kg, world frame, in m/s².
        count: Labels since the last gap.
    """

    def __init__(self, mass: float, rate: float) -> None:
        self.mass, self.period = mass, 1 / rate
        self.state: State | None = None
        self.thrust = -_WEIGHT
        self.count = 0
        self._times = np.empty(256)
        self._history = np.empty((256, 4, 3))
        self._size = 0
        self._start = 0.0, np.zeros((4, 3))

    def observe(self, state: State, thrust: float) -> Label | None:
        """Take a state and return the label that it completes, if any.

        A state that is not finite, or no newer than the last, is ignored.

        Args:
            state: The measured state.
            thrust: The thrust commanded since the previous state, along body z, in N.
        """
        step = np.inf if self.state is None else state.time - self.state.time
        if step <= 0 or not (state.is_finite and math.isfinite(thrust)):
            return None
        axis = body_z(state.attitude)
        self.state, self.thrust = state, axis * (thrust / self.mass)
        if step > LONGEST_STEP * self.period:
            self.count = self._size = 0
            self._start = state.time, self._append(state.time, [np.zeros(3), np.zeros(3), state.velocity, axis])
            return None
        unexplained, impulse, velocity, last_axis = self._history[self._size - 1]
        kick = (axis + last_axis) * (thrust / self.mass * step / 2)
        unexplained = unexplained + (state.velocity - velocity) - kick - _WEIGHT * step
        totals = self._append(state.time, [unexplained, impulse + kick, state.velocity, axis])

        start, before = self._start
        length = state.time - start
        if length < self.period - min(step / 2, self.period / 4):
            return None
        self._start, self.count = (state.time, totals), self.count + 1
        force, mean_thrust, _, _ = (totals - before) * (self.mass / length)
        return Label(start, state.time, force, mean_thrust)

    def rates(self, spans: Array) -> Array:
        """Return mean rates of change over spans of the past. A span that reaches too far back is cut short.

        Args:
            spans: `k × 2`, the start and the end of each, in label periods before the newest state.

        Returns:
            `k × 4 × 3`: disturbance, thrust and acceleration in m/s², and the turning of body z in 1/s.
        """
        times = self._times[: self._size]
        earliest = [times[0], min(times[0] + self.period, times[-1])]
        edges = np.maximum(times[-1] - spans * self.period, earliest)
        after = times[1:-1].searchsorted(edges) + 1
        before = after - 1
        share = ((times[after] - edges) / (times[after] - times[before]))[..., None, None]
        values = self._history.take(after, 0) * (1 - share) + self._history.take(before, 0) * share
        return (values[:, 1] - values[:, 0]) / (edges[:, 1] - edges[:, 0])[:, None, None]

    def _append(self, time: float, vectors: list[Array]) -> Array:
        if self._size == len(self._times):
            first = max(0, int(np.searchsorted(self._times, time - MEMORY * self.period)) - 1)
            self._size -= first
            self._times, self._history = (np.concatenate([part[first:]] * 2) for part in (self._times, self._history))
        self._times[self._size], self._history[self._size] = time, vectors
        self._size += 1
        return self._history[self._size - 1].copy()
