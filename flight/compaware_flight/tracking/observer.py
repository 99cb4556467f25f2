"""The disturbance observer: the force that acts on the vehicle now, beyond its thrust and its weight.

With thrust T for each kg along the body's z axis, attitude R and specific force f, there are two readings of the
disturbance for each kg:

    R (f − T e_z)            the accelerometer's, which is prompt but has vibration and bias
    Δv / Δt − g − T R e_z    the velocity's, which is the learner's label taken at every tick

A complementary filter takes the slow part from the second and the fast part from the first. It crosses over where their
noises are equal, so a shaken accelerometer counts for little and a missing one for nothing. A last low-pass filter is
as short as the remaining noise allows, and a `WienerGain` keeps of its output what will outlast the lag. T is the
command through the identified lag, since no autopilot measures it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from compaware_flight.geometry import ZERO, to_world, unexplained_acceleration
from compaware_flight.rollback import Stateful
from compaware_flight.state import Array, State, Vector
from compaware_flight.tracking.tuning import Tuning
from compaware_flight.tracking.wiener import WienerGain

_JITTER = 0.06  # m/s², or a third of a degree of tilt, by which noise may move the output from one tick to the next
_FILTER_TIMES = 0.02, 0.4  # s; from one usual tick to two usual lags, beyond which a gust goes unanswered
_LONGEST_CROSSOVER = 0.5  # s; the accelerometer's bias, which turns with the vehicle, is taken out at least this fast
_NOISE_TIME = 2.0  # s; 100 usual ticks, which give a σ to about a tenth
_LARGEST_SURPRISE = 6.0  # m/s², more than a tilt of 30° can answer; a reading that jumps further is cut back
_FALSE_FORCE = 4.0
"""An estimator that corrects its position corrects its velocity too, which looks like a force. This many times the
RMS of its corrections counts as such."""
_CLIMB_FILTER_TIME = _FILTER_TIMES[1]  # The noise is not yet known then.


@dataclass(frozen=True)
class Measurement:
    """The forces on the vehicle now, for each kg and in the world frame.

    Attributes:
        thrust: `3`, the nominal thrust along the measured body z, in m/s².
        raw: `3`, the disturbance before the last filter, in m/s².
        filtered: `3`, the disturbance after it, in m/s². Barriers read this, so as to see a gust at once.
        lasting: `3`, the part of `filtered` that is worth cancelling, in m/s².
        age: `3`, by how much that filter delays it, in s.
        rate: `3`, how fast a learner expects the disturbance to change, in m/s³. Zero without one.
        rate_ahead: `3`, the same while a command sent now takes effect: one preview later along each axis.
    """

    thrust: Array
    raw: Array
    filtered: Array
    lasting: Array
    age: Array
    rate: Array
    rate_ahead: Array = field(default_factory=lambda: np.zeros(3))

    @property
    def disturbance(self) -> Array:
        """`3`, the disturbance to cancel now, with the filter's delay made up for, in m/s²."""
        return self.lasting + self.age * self.rate

    @classmethod
    def of(cls, *vectors: Vector) -> "Measurement":
        """Return the measurement with these attributes, in their order."""
        return cls(*map(np.array, vectors))


class _Noise(Stateful):
    """The white noise on a `3` signal, from its second differences, which hardly see a smooth motion."""

    def __init__(self, guess: float) -> None:
        self.std, self._weight = guess, 0.1
        self.recent: tuple[Vector, ...] = ()

    def update(self, value: Vector, elapsed: float) -> None:
        recent, self.recent = self.recent, (*self.recent[-1:], value)
        if len(recent) == 2:
            (a, b, c), (p, q, r), (x, y, z), usual = *recent, value, self.std**2
            self._weight = min(self._weight + elapsed, _NOISE_TIME)
            # Each of three axes has 1 + 4 + 1 times the noise's variance. A step of over 5 σ is not noise.
            variance = min(math.hypot(a - 2 * p + x, b - 2 * q + y, c - 2 * r + z) ** 2 / 18, 25 * usual + 1e-8)
            self.std = math.sqrt(usual + (variance - usual) * min(elapsed / self._weight, 1.0))


class DisturbanceObserver(Stateful):
    """Turns states and the thrust that led to them into measurements of the disturbance.

    Args:
        filter_time: The time constant of the last low-pass filter, in s. By default it is set from the noise.
    """

    def __init__(self, filter_time: float | None = None) -> None:
        self._filter_time = filter_time
        # The guesses are those of a usual autopilot's telemetry, and count for a tenth of a second.
        self._accelerometer_noise, self._velocity_noise, self._noise = _Noise(0.3), _Noise(0.005), _Noise(0.3)
        self._gains = tuple(WienerGain(_JITTER) for _ in range(3))
        self._bias = self._halfway = self._filtered = self._wind = ZERO

    def restart(self, thrust: Vector) -> Measurement:
        """Return the measurement at a state that follows no other, which holds the last estimate and has no age.

        Args:
            thrust: `3`, the thrust for each kg, world frame, in m/s².
        """
        for noise in (self._accelerometer_noise, self._velocity_noise, self._noise):
            noise.recent = ()
        for gain in self._gains:
            gain.interrupt()
        return Measurement.of(thrust, self._filtered, self._filtered, self._filtered, ZERO, ZERO)

    def climb(self, before: State | None, state: State, thrust: Vector) -> Measurement:
        """Return the horizontal wind during a take-off, when the scale of the thrust is still being measured.

        Args:
            before: The last state of the take-off, if this one follows it.
            state: The vehicle.
            thrust: `3`, the nominal thrust for each kg, world frame, in m/s².
        """
        if before is None:
            self._wind = ZERO
        else:
            elapsed = state.time - before.time
            x, y, _ = unexplained_acceleration(elapsed, before.velocity.tolist(), state.velocity.tolist(), thrust)
            (a, b, _), share = self._wind, elapsed / (_CLIMB_FILTER_TIME + elapsed)
            self._wind = a + share * (x - a), b + share * (y - b), 0.0
        return Measurement.of(thrust, self._wind, self._wind, self._wind, ZERO, ZERO)

    def read(self, before: State, state: State, thrust: float, mean_axis: Vector) -> Vector:
        """Return the `3` disturbance from the complementary filter, in m/s².

        Args:
            before: The last state.
            state: The one that follows it.
            thrust: T, in m/s².
            mean_axis: `3`, the mean of the body's z axis at the two states.
        """
        elapsed, velocity, (x, y, z) = state.time - before.time, state.velocity.tolist(), mean_axis
        pushed = thrust * x, thrust * y, thrust * z
        raw = self._plausible(unexplained_acceleration(elapsed, before.velocity.tolist(), velocity, pushed))
        self._velocity_noise.update(velocity, elapsed)
        if state.specific_force is not None:
            felt = state.specific_force.tolist()
            x, y, z = self._plausible(to_world(state.attitude.tolist(), (felt[0], felt[1], felt[2] - thrust)))
            self._accelerometer_noise.update(felt, elapsed)
            crossover = min(self._velocity_noise.std / (self._accelerometer_noise.std + 1e-9), _LONGEST_CROSSOVER)
            (a, b, c), share = self._bias, elapsed / (crossover + elapsed)
            a, b, c = a + share * (x - raw[0] - a), b + share * (y - raw[1] - b), c + share * (z - raw[2] - c)
            self._bias, raw = (a, b, c), (x - a, y - b, z - c)
        self._noise.update(raw, elapsed)
        return raw

    def filter(
        self, time: float, elapsed: float, raw: Vector, tuning: Tuning, lag: float, rate: Vector, corrections: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """Advance the low-pass filter, and return its output, what is expected to last of that, and its delays.

        Args:
            time: In s.
            elapsed: The time since the last state, in s.
            raw: `3`, from `read`.
            tuning: Gives the lags, and by how much oscillation has lengthened the filters.
            lag: The newest estimate of the thrust's lag, in s.
            rate: `3`, how fast a learner last expected the disturbance to change, in m/s³.
            corrections: `3`, the RMS acceleration of the autopilot's corrections to its estimate, in m/s².
        """
        shortest, longest = _FILTER_TIMES
        needed = 2 * elapsed * (math.sqrt(self._noise.std / _JITTER) - 1)
        age = self._filter_time or min(max(needed, shortest), longest)
        # An error in the thrust's model comes back as a vertical disturbance. Filtered over the lag, it cannot grow.
        ages = age + tuning.smoothing, age + tuning.smoothing, max(age, tuning.back_off * lag)
        halfway, filtered, lasting, leads = list(self._halfway), list(self._filtered), [], tuning.lead.tolist()
        for i, gain in enumerate(self._gains):
            share = elapsed / (ages[i] / 2 + elapsed)  # of each of two equal stages
            halfway[i] += share * (raw[i] - halfway[i])
            filtered[i] += share * (halfway[i] - filtered[i])
            gain.score(time, elapsed, raw[i], leads[i], _FALSE_FORCE * corrections[i])
            lasting.append(gain.lasting(time, elapsed, filtered[i], rate[i], ages[i] + leads[i]))
        self._halfway, self._filtered = halfway, filtered
        return filtered, lasting, ages

    def _plausible(self, reading: Vector) -> Vector:
        surprise = math.dist(reading, self._filtered)
        if surprise <= _LARGEST_SURPRISE:
            return reading
        share = _LARGEST_SURPRISE / surprise
        return [old + share * (new - old) for old, new in zip(self._filtered, reading, strict=True)]
