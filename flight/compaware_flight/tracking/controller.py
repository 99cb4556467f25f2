"""From a reference and a state to attitude and throttle. All that is here applies to every law alike."""

import math

import numpy as np

from compaware_flight import geometry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import GRAVITY, Array, Setpoint, State
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.envelope import Envelope
from compaware_flight.tracking.laws import Demand, Law
from compaware_flight.tracking.trajectory import Target

_UP = np.array([0.0, 0.0, GRAVITY])
_LEAST_THRUST = 0.3  # of the weight; the direction of a smaller force swings too fast for the attitude to follow


class _Drift:
    """The slow part of the difference between the reported position's rate and the reported velocity.

    An autopilot's estimator moves its position without its velocity, and a bias of b would cost an error of b / Λ.
    """

    def __init__(self, time_constant: float) -> None:
        self._time_constant = time_constant
        self._bias = np.zeros(3)
        self._last: State | None = None

    def update(self, state: State) -> Array:
        last, self._last = self._last or state, state
        elapsed = state.time - last.time
        unexplained = state.position - last.position - (state.velocity + last.velocity) * (elapsed / 2)
        self._bias = (self._time_constant * self._bias + unexplained) / (self._time_constant + elapsed)
        return self._bias


class Controller:
    """Poses the tracking problem to a law, and turns the law's force into a setpoint.

    Args:
        config: The gains.
        limits: Gives the tilt and throttle limits.
        mass: Nominal mass in kg.
        period: The time between ticks, in s.

    Attributes:
        lead: How long a change of horizontal force takes to act, in s.
    """

    def __init__(self, config: ControllerConfig, limits: SafetyConfig, mass: float, period: float) -> None:
        self.lead = config.attitude_lag + period / 2
        self._config, self._limits, self._mass = config, limits, mass
        self._weights = np.array([1.0, 1.0, config.vertical])
        self._drift = _Drift(config.drift_time)

    def force(self, law: Law, state: State, now: Target, ahead: Target, thrust: float, hover: float) -> Array:
        """Return the thrust force within the limits, `3`, world frame, in N. Call it once for each new state.

        Args:
            law: The control law.
            state: The vehicle.
            now: The reference at the state's time.
            ahead: The reference `lead` later.
            thrust: The nominal thrust since the previous state, in N.
            hover: The throttle that holds the vehicle up.
        """
        bandwidth = self._config.bandwidth * self._weights
        speed_error = state.velocity + self._drift.update(state) - now.velocity
        sliding = speed_error + bandwidth * (state.position - now.position)
        acceleration = np.array([ahead.acceleration[0], ahead.acceleration[1], now.acceleration[2]])
        nominal = self._mass * (acceleration - bandwidth * speed_error + _UP)
        envelope = self._envelope(hover)
        demand = Demand(state, thrust, nominal, self._weights * sliding, envelope)
        return envelope.clip(law.force(demand))

    def setpoint(self, force: Array, state: State, heading: float, hover: float) -> Setpoint:
        """Return the attitude that points along a force, and the throttle that gives its vertical part right now.

        Args:
            force: `3`, world frame, in N.
            state: The vehicle.
            heading: The yaw to hold, in rad.
            hover: The throttle that holds the vehicle up.
        """
        upright = max(geometry.body_z(state.attitude)[2], math.cos(math.radians(self._limits.max_tilt)))
        throttle = hover * force[2] / upright / (self._mass * GRAVITY)
        return Setpoint(geometry.from_thrust_direction(force, heading), min(throttle, self._limits.max_throttle))

    def thrust(self, throttle: float, hover: float) -> float:
        """Return the nominal thrust of a throttle, in N."""
        return self._mass * GRAVITY * throttle / hover

    def _envelope(self, hover: float) -> Envelope:
        least = self.thrust(max(self._limits.min_throttle, _LEAST_THRUST * hover), hover)
        most = self.thrust(self._limits.max_throttle, hover)
        return Envelope(min(least, most), most, math.radians(self._limits.max_tilt))
