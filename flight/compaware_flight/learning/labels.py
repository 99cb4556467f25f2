"""Disturbance labels: the mean force over an interval that the nominal model does not explain.

    label = m Δv / Δt − m g − mean(thrust along the measured body z)

This is Newton's second law integrated over the interval, so no acceleration is differenced from noisy samples. The
measured attitude matters: with the commanded one, the autopilot's lag would pass for a force.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from compaware_flight.geometry import rotation_matrix
from compaware_flight.rollback import Stateful
from compaware_flight.state import HOVER, Array, State

MEMORY = 50
"""How many label periods of history are kept."""

LONGEST_STEP = 1.5
"""In label periods. A longer silence is a gap, which no label spans, unless it is only one lost sample."""

_ONE_LOST_SAMPLE = 2.5  # usual steps between samples


class Quantity(IntEnum):
    """The world-frame vectors whose recent means a `Labeller` can give."""

    DISTURBANCE = 0
    """What a label measures, for each kg, in m/s²."""
    THRUST = 1
    """The commanded thrust for each kg, in m/s²."""
    ACCELERATION = 2
    """The rate of change of the velocity, in m/s²."""
    TURNING = 3
    """The rate of change of body z, in 1/s."""
    AIRFLOW = 4
    """The part of the velocity that lies in the rotors' plane, to which rotor drag is proportional, in m/s."""
    SLIP = 5
    """The rate of change of the position less the velocity, over one label period, in m/s²."""
    SPECIFIC_FORCE = 6
    """The accelerometer's reading, in m/s²; zero without one."""
    MISMATCH = 7
    """The part of the acceleration that the accelerometer did not feel, in m/s²; zero without one."""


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


def is_complete(length: float, step: float, period: float) -> bool:
    """Return whether an interval should end here, because one more step would take it no nearer to a label's period.

    Args:
        length: The interval's so far, in s.
        step: The time between the last two samples, in s.
        period: In s. No label is shorter than three quarters of it.
    """
    return length >= period - min(step / 2, period / 4)


class Labeller(Stateful):
    """Cuts a run of states into intervals that end on samples, and remembers the recent past.

    Args:
        mass: Nominal mass in kg.
        rate: Labels a second.

    Attributes:
        state: The newest state, or None.
        thrust: `3`, the newest thrust for each kg, world frame, in m/s².
        count: Labels since the last gap.
        usual_step: The time between states, in s, or NaN before the second.

    Examples:
        A vehicle of 2 kg that hovers on 1 N less than its weight is held up by 1 N of disturbance.

        >>> labeller, still, level = Labeller(mass=2.0, rate=10), np.zeros(3), np.array([1.0, 0, 0, 0])
        >>> labels = [labeller.observe(State(t, still, still, level), thrust=18.62) for t in (0.0, 0.05, 0.1)]
        >>> labels[-1].force.round(6).tolist()
        [0.0, 0.0, 1.0]
    """

    def __init__(self, mass: float, rate: float) -> None:
        self.mass, self.period = mass, 1 / rate
        self.state: State | None = None
        self.thrust = HOVER
        self.count = 0
        self.usual_step = math.nan
        # Row i of the history holds the integral of each quantity from the last gap to time i. Rows are only
        # ever added, so putting back the size undoes a step.
        self._times = np.empty(256)
        self._history = np.empty((256, len(Quantity), 3))
        self._size = 0
        self._start = 0.0, np.zeros((len(Quantity), 3))
        self._rotation = np.eye(3)
        self._airflow = np.zeros(3)
        self._sensed: Array | None = None
        self._aside: list[tuple[float, float, Array]] = []

    def observe(self, state: State, thrust: float, mean_specific_force: Array | None = None) -> Label | None:
        """Take a state and return the label that it completes, if any.

        A state that is not finite, or no newer than the last, is ignored.

        Args:
            state: The measured state.
            thrust: The thrust commanded since the previous state, along body z, in N.
            mean_specific_force: `3`, the accelerometer's mean since the previous state, body frame, in m/s², where it
                is sampled faster than the state. By default the readings of the two states are averaged.
        """
        before = self.state
        if (before is not None and state.time <= before.time) or not (state.is_finite and math.isfinite(thrust)):
            return None
        step = math.inf if before is None else state.time - before.time
        last_rotation, last_airflow, last_sensed = self._rotation, self._airflow, self._sensed
        self._take(state, thrust)
        if before is None or self._is_gap(step):
            self.count = self._size = 0
            self._times, self._history = np.empty_like(self._times), np.empty_like(self._history)
            self._start = state.time, self._append(state.time, np.zeros((len(Quantity), 3)))
            return None

        axis, last_axis = self._rotation[:, 2], last_rotation[:, 2]
        change, kick = state.velocity - before.velocity, (axis + last_axis) * (thrust / self.mass * step / 2)
        contact = change + HOVER * step  # the impulse of every force but gravity
        slip = state.position - before.position - (state.velocity + before.velocity) * (step / 2)
        airflow = (self._airflow + last_airflow) * (step / 2)
        gains = np.zeros((len(Quantity), 3))
        gains[: Quantity.SPECIFIC_FORCE] = contact - kick, kick, change, axis - last_axis, airflow, slip / self.period
        if self._sensed is not None and last_sensed is not None:
            felt = self._sensed + last_sensed
            if mean_specific_force is not None and np.isfinite(mean_specific_force).all():
                felt = (self._rotation + last_rotation) @ mean_specific_force
            gains[Quantity.SPECIFIC_FORCE :] = felt * (step / 2), contact - felt * (step / 2)
        totals = self._append(state.time, self._history[self._size - 1] + gains)

        start, at_start = self._start
        length = state.time - start
        if not is_complete(length, step, self.period):
            return None
        self._start, self.count = (state.time, totals), self.count + 1
        self.set_aside([])  # forgets those that have left the history
        force, mean_thrust = (totals - at_start)[: Quantity.ACCELERATION] * (self.mass / length)
        return Label(start, state.time, force, mean_thrust)

    def interrupt(self) -> None:
        """Make the next state start afresh, as after a gap, so that no label spans a jump of the estimator."""
        self.state, self.count = None, 0

    def set_aside(self, jolts: list[tuple[float, float, Array]], since: float = math.inf) -> None:
        """Leave some forces out of the disturbance and the acceleration that `rates` gives. Labels keep them.

        Args:
            jolts: The start and the end of each, in s, and its `3` force in N.
            since: Forces set aside earlier that began at this time or later, in s, are taken back.
        """
        oldest = self._times[self._size - 1] - MEMORY * self.period
        self._aside = [jolt for jolt in self._aside if jolt[1] > oldest and jolt[0] < since] + jolts

    def present(self) -> Array:
        """Return the `8 × 3` newest values of the thrust, the airflow and the specific force, by `Quantity`.

        The row of the acceleration holds the velocity, and the others are zero.
        """
        assert self.state is not None
        values = np.zeros((len(Quantity), 3))
        values[Quantity.THRUST], values[Quantity.ACCELERATION] = self.thrust, self.state.velocity
        values[Quantity.AIRFLOW] = self._airflow
        if self._sensed is not None:
            values[Quantity.SPECIFIC_FORCE] = self._sensed
        return values

    def rates(self, spans: Array) -> Array:
        """Return the mean of each quantity over spans of the past. A span that reaches too far back is cut short.

        Args:
            spans: `k × 2`, the start and the end of each, in label periods before the newest state.

        Returns:
            `k × 8 × 3`, in the order and the units of `Quantity`.
        """
        times = self._times[: self._size]
        earliest = [times[0], min(times[0] + self.period, times[-1])]
        edges = np.maximum(times[-1] - spans * self.period, earliest)
        after = times[1:-1].searchsorted(edges) + 1
        before = after - 1
        share = ((times[after] - edges) / (times[after] - times[before]))[..., None, None]
        values = self._history.take(after, 0) * (1 - share) + self._history.take(before, 0) * share
        for start, end, force in self._aside:
            impulses = (edges.clip(start, end) - start)[..., None, None] * (force / self.mass)
            values[:, :, [Quantity.DISTURBANCE, Quantity.ACCELERATION]] -= impulses
        return (values[:, 1] - values[:, 0]) / (edges[:, 1] - edges[:, 0])[:, None, None]

    def _take(self, state: State, thrust: float) -> None:
        self.state, self._rotation = state, rotation_matrix(state.attitude)
        axis, reading = self._rotation[:, 2], state.specific_force
        self.thrust = axis * (thrust / self.mass)
        self._airflow = state.velocity - axis * (axis @ state.velocity)
        self._sensed = None
        if reading is not None and math.isfinite(sum(reading.tolist())):
            self._sensed = self._rotation @ reading

    def _is_gap(self, step: float) -> bool:
        """Return whether a step between samples is too long to integrate over, and learn their usual step."""
        if step > LONGEST_STEP * self.period:
            return not step <= _ONE_LOST_SAMPLE * self.usual_step
        self.usual_step = step if math.isnan(self.usual_step) else 0.9 * self.usual_step + 0.1 * step
        return False

    def _append(self, time: float, totals: Array) -> Array:
        if self._size == len(self._times):
            first = max(0, int(np.searchsorted(self._times, time - MEMORY * self.period)) - 1)
            self._size -= first
            self._times, self._history = (np.concatenate([part[first:]] * 2) for part in (self._times, self._history))
        self._times[self._size], self._history[self._size] = time, totals
        self._size += 1
        return totals
