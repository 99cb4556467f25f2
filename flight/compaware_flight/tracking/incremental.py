"""The laws that cancel a measured disturbance and tune themselves: `predictive`, `indi` and `l1`.

For each kg, with the disturbance d, the lag L of each axis and the measured thrust T, all three ask for

    wanted = a_ref − g − d
    force  = wanted + L (jerk_ref − ḋ) + k_a (wanted − T) − k_v ė − k_p e

The second term inverts the lag. With ḋ = 0 this is the outer loop of incremental nonlinear dynamic inversion (INDI;
Tal and Karaman, "Accurate Tracking of Aggressive Quadrotor Trajectories Using Incremental Nonlinear Dynamic Inversion
and Differential Flatness", 2021): T + (a_cmd − a_measured) is a_cmd − d. `Anticipation` supplies ḋ, which for the
`predictive` law includes a GP's.
"""

import math

import numpy as np

from compaware_flight.geometry import ZERO, unexplained_acceleration
from compaware_flight.state import HOVER, Array, Vector
from compaware_flight.tracking.anticipation import Anticipation
from compaware_flight.tracking.laws import ControlLaw, Demand
from compaware_flight.tracking.observer import Measurement
from compaware_flight.tracking.oscillation import OscillationGuard

_BRAKING = 2.0  # m/s², a tilt of 12°, which leaves most of the usual limit of 30° to the path and the wind
_PREDICTOR_POLE = 5.0  # 1/s; the adaptation cancels the predictor's error within a tick, so this hardly matters


def _feedback(demand: Demand) -> Array:
    tuning, target = demand.tuning, demand.target
    error = target.position - demand.state.position
    closing = tuning.position_gain / tuning.velocity_gain * error
    # Far from the reference, close in no faster than the vehicle can brake. Otherwise it would saturate and overshoot.
    speed, fastest = math.hypot(*closing.tolist()), math.sqrt(2 * _BRAKING * math.hypot(*error.tolist()))
    if speed > fastest:
        closing *= fastest / speed
    return tuning.velocity_gain * (closing + target.velocity - demand.velocity)


class Incremental(ControlLaw):
    """INDI's outer loop, which becomes the `predictive` law when its measurement carries a learned rate of change.

    Args:
        extrapolates: Whether the slope of the measured disturbance is followed ahead.
    """

    guard: OscillationGuard

    def __init__(self, extrapolates: bool = True) -> None:
        self.guard, self._anticipation = OscillationGuard(), Anticipation(extrapolates)
        self._feedback = self._jerk = np.zeros(3)

    def force(self, demand: Demand) -> Array:
        """Return the force of the module's formula, times the mass."""
        measured, tuning = demand.measured, demand.tuning
        assert measured is not None, "the tracker measures for every law that tunes itself"
        (disturbance, self._jerk), self._feedback = self._expect(demand, measured), _feedback(demand)
        wanted, lead = demand.target.acceleration + HOVER - disturbance - demand.drift, tuning.lead * self._jerk
        return demand.mass * (wanted + lead + tuning.acceleration_gain * (wanted - measured.thrust) + self._feedback)

    def force_rate(self, demand: Demand) -> Array:
        """Return m (jerk_ref − ḋ)."""
        return demand.mass * self._jerk

    def watch(self, demand: Demand, force: Array) -> None:
        """Let the guard see the feedback, and the part of the force that the reference did not plan."""
        if demand.elapsed:
            unplanned = force / demand.mass - demand.target.acceleration
            self.guard.update(self._feedback, unplanned, demand.elapsed, demand.corrections)

    def _expect(self, demand: Demand, measured: Measurement) -> tuple[Array, Array]:
        """Return d and jerk_ref − ḋ."""
        expected = self._anticipation.update(demand)
        self.forecast_share = self._anticipation.shares[0].tolist()
        return expected


class L1(Incremental):
    """L1 adaptive control with piecewise-constant adaptation (Hovakimyan and Cao, "L1 Adaptive Control Theory", 2010).

    A predictor v̂' = g + T + σ̂ − a (v̂ − v) runs beside the vehicle. At each tick σ̂ is set to the constant that would
    cancel its error within one tick, and a low-pass filter of σ̂ is the d of the module's formula. By design it reads
    the velocity and not the accelerometer.

    Args:
        filter_time: The time constant of that filter, in s. By default the same as INDI's.
    """

    def __init__(self, filter_time: float | None = None) -> None:
        super().__init__()
        self._filter_time = filter_time
        self._error, self._adaptive, self._filtered = np.zeros((3, 3))
        self._last: tuple[Vector, Array] = ZERO, np.zeros(3)  # the velocity and the thrust

    def _expect(self, demand: Demand, measured: Measurement) -> tuple[Array, Array]:
        elapsed, velocity = demand.elapsed, demand.state.velocity.tolist()
        (last_velocity, last_thrust), self._last = self._last, (velocity, measured.thrust)
        if not elapsed:
            return self._filtered, demand.ahead.jerk
        decay = math.exp(-_PREDICTOR_POLE * elapsed)
        response = (1 - decay) / _PREDICTOR_POLE
        thrust = (measured.thrust + last_thrust) / 2
        unexplained = unexplained_acceleration(elapsed, last_velocity, velocity, thrust.tolist())
        self._error = decay * self._error + response * (self._adaptive - unexplained)
        self._adaptive = -decay / response * self._error
        age = np.maximum(self._filter_time, [0, 0, measured.age[2]]) if self._filter_time else measured.age
        # σ̂ settles at `decay` times the disturbance, which would leave a steady error at a slow tick.
        self._filtered = self._filtered + (self._adaptive / decay - self._filtered) * (elapsed / (age + elapsed))
        return self._filtered, demand.ahead.jerk
