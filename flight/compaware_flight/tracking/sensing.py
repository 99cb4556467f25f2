"""Measuring the present disturbance and the vehicle's lags.

With thrust T for each kg along the body's z axis, attitude R and specific force f, there are two readings of the
disturbance for each kg:

    R (f − T e_z)            the accelerometer's, which is prompt but has vibration and bias
    Δv / Δt − g − T R e_z    the velocity's, which is the learner's label taken at every tick

A complementary filter takes the slow part from the second and the fast part from the first. It crosses over where their
noises are equal, so a shaken accelerometer counts for little and a missing one for nothing. A last low-pass filter is
as short as the remaining noise allows. T is the command through the identified lag, since no autopilot measures it.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from compaware_flight import geometry
from compaware_flight.state import GRAVITY, Array, Setpoint, State
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.identification import Lag, LagFit, LagModel

SLOW_VEHICLE = Lag(0.25, 0.1, 0.12), Lag(0.08, 0.04, 0.05)
"""The attitude's and the thrust's lag until a flight shows better."""

_UP = np.array([0.0, 0.0, GRAVITY])
_ATTITUDE_BAND = 1.0, 0.2  # s; low, since the feed-forward needs the lag at the path's own frequencies
_THRUST_BAND = 0.08, 0.03  # s; high, since slow forces along the thrust would pass for its response
_JITTER = 0.06  # m/s² by which noise may move the filtered disturbance from one tick to the next
_FILTER_TIMES = 0.02, 0.4  # s
_LONGEST_CROSSOVER = 0.5  # s
_NOISE_TIME = 2.0  # s
_LARGEST_SURPRISE = 6.0  # m/s²; a reading further than this from the filtered one is a glitch, and is cut back


@dataclass(frozen=True)
class Measurement:
    """The forces on the vehicle now, for each kg and in the world frame.

    Attributes:
        thrust: `3`, the nominal thrust along the measured body z, in m/s².
        raw: `3`, the disturbance before the last filter, in m/s².
        filtered: `3`, the disturbance after it, in m/s².
        age: `3`, by how much that filter delays it, in s.
        rate: `3`, how fast a learner expects the disturbance to change, in m/s³. Zero without one.
    """

    thrust: Array
    raw: Array
    filtered: Array
    age: Array
    rate: Array

    @property
    def disturbance(self) -> Array:
        """`3`, the disturbance now, with the filter's delay made up for, in m/s²."""
        return self.filtered + self.age * self.rate


class _Noise:
    """The white noise on a `3` signal, from its second differences, which hardly see a smooth motion."""

    def __init__(self, guess: float) -> None:
        self.std, self._weight = guess, 0.1
        self.recent: deque[list[float]] = deque(maxlen=3)

    def update(self, value: Array, elapsed: float) -> None:
        self.recent.append(value.tolist())
        if len(self.recent) == 3:
            bend = sum((first - 2 * second + third) ** 2 for first, second, third in zip(*self.recent, strict=True))
            self._weight = min(self._weight + elapsed, _NOISE_TIME)
            # Each of three axes has 1 + 4 + 1 times the noise's variance. One large step is not noise.
            variance = min(bend / 18, 25 * self.std**2 + 1e-8)
            self.std = math.sqrt(self.std**2 + (variance - self.std**2) * min(elapsed / self._weight, 1.0))


class Sensing:
    """Turns states, and the setpoints that led to them, into measurements and lags.

    Args:
        config: Lags and a filter time that it sets are used as they are.
        lags: What to believe of the attitude's and the thrust's lag at first.

    Attributes:
        attitude: The fit of the attitude's lag.
        thrust: The fit of the thrust's lag.
    """

    def __init__(self, config: ControllerConfig, lags: tuple[Lag, Lag] = SLOW_VEHICLE) -> None:
        attitude, thrust = (
            prior if given is None else Lag(given, 0.4 * given)
            for prior, given in zip(lags, (config.attitude_lag, config.thrust_lag), strict=True)
        )
        self.attitude = LagFit(attitude, _ATTITUDE_BAND, noise=1e-3)
        self.thrust = LagFit(thrust, _THRUST_BAND, noise=0.02, gain_error=1.6)
        self._thrust_model = LagModel()
        self._filter_time = config.observer_time
        self._accelerometer_noise, self._velocity_noise, self._noise = _Noise(0.3), _Noise(0.005), _Noise(0.3)
        self._last: tuple[State, Array] | None = None
        self._bias, self._halfway, self._filtered, self._zero = np.zeros((4, 3))

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        self._last = None
        self.attitude.restart()
        self.thrust.restart()
        self._thrust_model.restart()
        for noise in (self._accelerometer_noise, self._velocity_noise, self._noise):
            noise.recent.clear()

    def update(self, state: State, sent: Setpoint, hover: float, back_off: float, smoothing: float) -> Measurement:
        """Return the measurement at a new state.

        Args:
            state: Finite, and later than the last.
            sent: The setpoint in force since the last state.
            hover: The throttle that holds the vehicle up.
            back_off: The factor by which to lengthen the vertical filter.
            smoothing: The time to add to the horizontal one, in s.
        """
        rotation = geometry.rotation_matrix(state.attitude)
        axis = rotation[:, 2]
        self.attitude.record(state.time, complex(axis[0], axis[1]), *_direction(sent))
        asked = GRAVITY * sent.throttle / hover
        thrust = self._thrust_model.advance(state.time, asked, self.thrust.lag)
        force, last, self._last = thrust * axis, self._last, (state, axis)
        if last is None:
            return Measurement(force, self._filtered, self._filtered, self._zero, self._zero)

        elapsed = state.time - last[0].time
        from_velocity = (state.velocity - last[0].velocity) / elapsed + _UP - thrust / 2 * (axis + last[1])
        self._velocity_noise.update(state.velocity, elapsed)
        raw = self._plausible(from_velocity)
        if state.specific_force is not None:
            from_accelerometer = self._plausible(rotation @ state.specific_force - force)
            self._accelerometer_noise.update(state.specific_force, elapsed)
            crossover = min(self._velocity_noise.std / (self._accelerometer_noise.std + 1e-9), _LONGEST_CROSSOVER)
            self._bias = self._bias + (from_accelerometer - raw - self._bias) * (elapsed / (crossover + elapsed))
            raw = from_accelerometer - self._bias
        self.thrust.record(state.time, thrust + float(axis @ raw), asked)

        self._noise.update(raw, elapsed)
        shortest, longest = _FILTER_TIMES
        needed = 2 * elapsed * (math.sqrt(self._noise.std / _JITTER) - 1)
        time = self._filter_time or min(max(needed, shortest), longest)
        # An error in the thrust's model comes back as a vertical disturbance. Filtered over the lag, it cannot grow.
        age = np.array([time + smoothing, time + smoothing, max(time, back_off * self.thrust.lag.total)])
        share = elapsed / (age / 2 + elapsed)  # of each of two equal stages
        self._halfway = self._halfway + share * (raw - self._halfway)
        self._filtered = self._filtered + share * (self._halfway - self._filtered)
        return Measurement(force, raw, self._filtered, age, self._zero)

    def _plausible(self, reading: Array) -> Array:
        surprise = math.dist(reading.tolist(), self._filtered.tolist())
        if surprise <= _LARGEST_SURPRISE:
            return reading
        return self._filtered + (reading - self._filtered) * (_LARGEST_SURPRISE / surprise)


def _direction(setpoint: Setpoint) -> tuple[complex, complex]:
    """Return the horizontal part of a setpoint's thrust direction, and the rate of change that it feeds forward."""
    if setpoint.body_rates is None:
        x, y, _ = geometry.body_z(setpoint.attitude).tolist()
        return complex(x, y), 0.0
    forward, left, up = (complex(x, y) for x, y, _ in geometry.rotation_matrix(setpoint.attitude).T.tolist())
    roll, pitch, _ = setpoint.body_rates.tolist()
    return up, pitch * forward - roll * left
