"""Measuring the present disturbance and the vehicle's lags.

With thrust T for each kg along the body's z axis, attitude R and specific force f, there are two readings of the
disturbance for each kg:

    R (f − T e_z)            the accelerometer's, which is prompt but has vibration and bias
    Δv / Δt − g − T R e_z    the velocity's, which is the learner's label taken at every tick

A complementary filter takes the slow part from the second and the fast part from the first. It crosses over where their
noises are equal, so a shaken accelerometer counts for little and a missing one for nothing. A last low-pass filter is
as short as the remaining noise allows, and `Persistence` keeps of its output what will outlast the lag. T is the
command through the identified lag, since no autopilot measures it.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from compaware_flight.geometry import ZERO, combine, dot, to_world
from compaware_flight.state import GRAVITY, Array, Setpoint, State, Vector
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.drift import Drift
from compaware_flight.tracking.identification import Lag, LagFit, LagModel
from compaware_flight.tracking.persistence import Persistence
from compaware_flight.tracking.tuning import Tuning

SLOW_VEHICLE = Lag(0.25, 0.1, 0.12), Lag(0.08, 0.04, 0.05)
"""The attitude's and the thrust's lag until a flight shows better."""

_ATTITUDE_BAND = 1.0, 0.2  # s; low, since the feed-forward needs the lag at the path's own frequencies
_THRUST_BAND = 0.08, 0.03  # s; high, since slow forces along the thrust would pass for its response
_JITTER = 0.06  # m/s² by which noise may move the filtered disturbance from one tick to the next
_FILTER_TIMES = 0.02, 0.4  # s
_LONGEST_CROSSOVER = 0.5  # s
_NOISE_TIME = 2.0  # s
_LARGEST_SURPRISE = 6.0  # m/s²; a reading further than this from the filtered one is a glitch, and is cut back
_LEAST_CHANGE = 0.015  # m/s²
_FALSE_FORCE = 4.0
"""An estimator that corrects its position corrects its velocity too, which looks like a force. This many times the
wander of the position counts as such."""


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
    """

    thrust: Array
    raw: Array
    filtered: Array
    lasting: Array
    age: Array
    rate: Array

    @property
    def disturbance(self) -> Array:
        """`3`, the disturbance to cancel now, with the filter's delay made up for, in m/s²."""
        return self.lasting + self.age * self.rate


class _Noise:
    """The white noise on a `3` signal, from its second differences, which hardly see a smooth motion."""

    def __init__(self, guess: float) -> None:
        self.std, self._weight = guess, 0.1
        self.recent: deque[Vector] = deque(maxlen=3)

    def update(self, value: Vector, elapsed: float) -> None:
        self.recent.append(value)
        if len(self.recent) == 3:
            bend = combine((1, self.recent[0]), (-2, self.recent[1]), (1, value))
            self._weight = min(self._weight + elapsed, _NOISE_TIME)
            # Each of three axes has 1 + 4 + 1 times the noise's variance. One large step is not noise.
            variance = min(dot(bend, bend) / 18, 25 * self.std**2 + 1e-8)
            self.std = math.sqrt(self.std**2 + (variance - self.std**2) * min(elapsed / self._weight, 1.0))


class Sensing:
    """Turns states, and the setpoints that led to them, into measurements and lags.

    Args:
        config: Lags and a filter time that it sets are used as they are.
        drift: Tells how much the estimator is correcting itself.
        lags: What to believe of the attitude's and the thrust's lag at first.

    Attributes:
        attitude: The fit of the attitude's lag.
        thrust: The fit of the thrust's lag.
    """

    def __init__(self, config: ControllerConfig, drift: Drift, lags: tuple[Lag, Lag] = SLOW_VEHICLE) -> None:
        attitude, thrust = (
            prior if given is None else Lag(given, 0.4 * given)
            for prior, given in zip(lags, (config.given("attitude_lag"), config.given("thrust_lag")), strict=True)
        )
        self.attitude = LagFit(attitude, _ATTITUDE_BAND, noise=1e-3)
        self.thrust = LagFit(thrust, _THRUST_BAND, noise=0.02, gain_error=1.6)
        self._thrust_model, self._drift = LagModel(), drift
        self._filter_time = config.given("observer_time")
        self._accelerometer_noise, self._velocity_noise, self._noise = _Noise(0.3), _Noise(0.005), _Noise(0.3)
        self._persistence = [Persistence(_LEAST_CHANGE) for _ in range(3)]
        self._last: tuple[float, Vector, Vector] | None = None
        self._bias = ZERO
        self._halfway, self._filtered = [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        self._last = None
        self.attitude.restart()
        self.thrust.restart()
        self._thrust_model.restart()
        for noise in (self._accelerometer_noise, self._velocity_noise, self._noise):
            noise.recent.clear()
        for axis in self._persistence:
            axis.interrupt()

    def update(self, state: State, sent: Setpoint, hover: float, tuning: Tuning, rate: Vector) -> Measurement:
        """Return the measurement at a new state.

        Args:
            state: Finite, and later than the last.
            sent: The setpoint in force since the last state.
            hover: The throttle that holds the vehicle up.
            tuning: Gives the lags, and by how much oscillation has lengthened the filters.
            rate: `3`, how fast a learner last expected the disturbance to change, in m/s³.
        """
        time, velocity, attitude = state.time, state.velocity.tolist(), state.attitude.tolist()
        axis = to_world(attitude, (0.0, 0.0, 1.0))
        self.attitude.record(time, complex(axis[0], axis[1]), *_direction(sent))
        asked = GRAVITY * sent.throttle / hover
        thrust = self._thrust_model.advance(time, asked, self.thrust.lag)
        force, last, self._last = combine((thrust, axis)), self._last, (time, velocity, axis)
        if last is None:
            return Measurement(*np.array([force, *[self._filtered] * 3, ZERO, ZERO]))

        elapsed = time - last[0]
        change = (1 / elapsed, velocity), (-1 / elapsed, last[1])
        raw = self._plausible(combine(*change, (GRAVITY, (0, 0, 1)), (-thrust / 2, axis), (-thrust / 2, last[2])))
        self._velocity_noise.update(velocity, elapsed)
        if state.specific_force is not None:
            felt = state.specific_force.tolist()
            from_accelerometer = self._plausible(to_world(attitude, (felt[0], felt[1], felt[2] - thrust)))
            self._accelerometer_noise.update(felt, elapsed)
            crossover = min(self._velocity_noise.std / (self._accelerometer_noise.std + 1e-9), _LONGEST_CROSSOVER)
            share = elapsed / (crossover + elapsed)
            self._bias = combine((1 - share, self._bias), (share, from_accelerometer), (-share, raw))
            raw = combine((1, from_accelerometer), (-1, self._bias))
        self.thrust.record(time, thrust + dot(axis, raw), asked)
        self._noise.update(raw, elapsed)
        lasting, ages = self._filter(time, elapsed, raw, tuning, rate)
        return Measurement(*np.array([force, raw, self._filtered, lasting, ages, ZERO]))

    def _plausible(self, reading: Vector) -> Vector:
        surprise = math.dist(reading, self._filtered)
        if surprise <= _LARGEST_SURPRISE:
            return reading
        return combine((1 - _LARGEST_SURPRISE / surprise, self._filtered), (_LARGEST_SURPRISE / surprise, reading))

    def _filter(self, time: float, elapsed: float, raw: Vector, tuning: Tuning, rate: Vector) -> tuple[Vector, Vector]:
        """Advance the low-pass filter, and return what is expected to last of its output, and its delays."""
        shortest, longest = _FILTER_TIMES
        needed = 2 * elapsed * (math.sqrt(self._noise.std / _JITTER) - 1)
        age = self._filter_time or min(max(needed, shortest), longest)
        # An error in the thrust's model comes back as a vertical disturbance. Filtered over the lag, it cannot grow.
        ages = age + tuning.smoothing, age + tuning.smoothing, max(age, tuning.back_off * self.thrust.lag.total)
        lasting, leads = [], tuning.lead.tolist()
        for i, persistence in enumerate(self._persistence):
            share = elapsed / (ages[i] / 2 + elapsed)  # of each of two equal stages
            self._halfway[i] += share * (raw[i] - self._halfway[i])
            self._filtered[i] += share * (self._halfway[i] - self._filtered[i])
            persistence.score(time, elapsed, raw[i], leads[i], _FALSE_FORCE * self._drift.wander[i])
            lasting.append(persistence.lasting(time, elapsed, self._filtered[i], rate[i], ages[i] + leads[i]))
        return lasting, ages


def _direction(setpoint: Setpoint) -> tuple[complex, complex]:
    """Return the horizontal part of a setpoint's thrust direction, and the rate of change that it feeds forward."""
    attitude = setpoint.attitude.tolist()
    up = complex(*to_world(attitude, (0.0, 0.0, 1.0))[:2])
    if setpoint.body_rates is None:
        return up, 0.0
    roll, pitch, _ = setpoint.body_rates.tolist()
    return up, complex(*to_world(attitude, (pitch, -roll, 0.0))[:2])
