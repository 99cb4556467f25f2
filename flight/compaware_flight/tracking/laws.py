"""What a control law is given, and the laws that do not learn.

With the position error e and the sliding variable s = ė + Λe, a thrust force F and a disturbance d give

    m ṡ = F + d − nominal,        nominal = m (p̈_ref − Λė − g)

Every law makes V = ½ m sᵀWs fall, where the diagonal W weighs the vertical axis more. Its slope in F is b = Ws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from compaware_flight.learning.labels import Labeller
from compaware_flight.state import Array, State, Vector
from compaware_flight.tracking.actuation import Envelope
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.trajectory import Target

if TYPE_CHECKING:  # Forecast loads torch, which the laws of this module do without.
    from compaware_flight.learning.forecast import Forecast
    from compaware_flight.tracking.sensing import Measurement
    from compaware_flight.tracking.tuning import Tuning

_MAX_INTEGRAL = 5.0  # m/s², against wind-up


@dataclass(frozen=True)
class Demand:
    """The tracking problem at one tick. Vectors are in the world frame.

    Attributes:
        state: The vehicle.
        thrust: The nominal thrust since the previous state, in N.
        nominal: `3`, the force that would hold s constant on the nominal model, in N.
        slope: `3`, b, in m/s.
        envelope: The forces that may be asked for.
        mass: The nominal mass, in kg.
        velocity: `3`, the state's velocity less the bias that its position reveals, in m/s.
        target: The reference at the state's time.
        ahead: The reference a little later, where the configured law reads its feed-forward.
        tuning: The vehicle's lags, and gains that suit them.
        disturbance: The force beyond the nominal model that is expected when this tick's command acts, with its σ.
        measured: The present thrust and disturbance, from the accelerometer and the velocity.
        drift: `3`, the acceleration that the estimator's corrections add to the position, in m/s². It is zero unless
            the configured law tunes itself.

    A user's law and a safety filter are always given `disturbance` and `measured`. The built-in laws get only what they
    read.
    """

    state: State
    thrust: float
    nominal: Array
    slope: Array
    envelope: Envelope
    mass: float
    velocity: Array
    target: Target
    ahead: Target
    tuning: Tuning
    disturbance: Forecast | None = None
    measured: Measurement | None = None
    drift: Array = field(default_factory=lambda: np.zeros(3))


def sliding_terms(
    gains: ControllerConfig, mass: float, errors: tuple[Vector, Vector], acceleration: Vector
) -> tuple[Array, Array]:
    """Return `nominal` in N and the slope b in m/s, each `3`, as the module defines them.

    Args:
        gains: Give Λ and the vertical axis's weight, which is in both W and Λ.
        mass: Nominal mass in kg.
        errors: e in m, and ė in m/s.
        acceleration: p̈_ref − g, in m/s².
    """
    (error, speed_error), nominal, slope = errors, [], []
    for axis, weight in enumerate((1.0, 1.0, gains.vertical)):
        bandwidth = gains.bandwidth * weight
        nominal.append(mass * (acceleration[axis] - bandwidth * speed_error[axis]))
        slope.append(weight * (speed_error[axis] + bandwidth * error[axis]))
    return np.array(nominal), np.array(slope)


class Law(Protocol):
    """A rule for the thrust force. Any object with this method can be given to a `Tracker` or to `fly`."""

    def force(self, demand: Demand) -> Array:
        """Return the thrust force to ask for, `3`, world frame, in N.

        It is called once for each new state, and the caller clips the result to `demand.envelope`.

        Args:
            demand: The state, the reference and what is known of the disturbance.
        """


class SafetyFilter(Protocol):
    """A check on the force of any law, such as a control barrier function (CBF)."""

    def filter(self, demand: Demand, force: Array) -> Array:
        """Return `force` itself if it is safe, or else the force to ask for instead: `3`, world frame, in N.

        It is called once for each new state. The result is clipped to `demand.envelope`.

        Args:
            demand: What the law was given.
            force: `3`, the law's force within the envelope, in N.
        """


class Nominal:
    """Linear feedback on the nominal model: what the explicit law does when it is sure there is no disturbance.

    Args:
        gains: The law's gains and time constants.
        mass: Nominal mass in kg.
    """

    def __init__(self, gains: ControllerConfig, mass: float) -> None:
        self._gain = mass * gains.gain

    def force(self, demand: Demand) -> Array:
        """Return nominal − gain × b: `3`, world frame, in N.

        Args:
            demand: This tick's problem, of which only `nominal` and `slope` are read.
        """
        return demand.nominal - self._gain * demand.slope


class PID(Nominal):
    """Adds the integral of s. With Λ and the two gains it can place the closed loop's three poles anywhere.

    Args:
        gains: The law's gains and time constants.
        mass: Nominal mass in kg.
    """

    def __init__(self, gains: ControllerConfig, mass: float) -> None:
        super().__init__(gains, mass)
        self._integral_gain, self._limit = mass * gains.integral_gain, mass * _MAX_INTEGRAL
        self._integral = np.zeros(3)
        self._time = math.inf

    def force(self, demand: Demand) -> Array:
        """Advance the integral, and return the linear law's force less it: `3`, world frame, in N.

        Args:
            demand: This tick's problem. Its `slope` is integrated since the last call, within a limit against wind-up.
        """
        elapsed, self._time = max(demand.state.time - self._time, 0.0), demand.state.time
        self._integral = np.clip(
            self._integral + self._integral_gain * elapsed * demand.slope, -self._limit, self._limit
        )
        return super().force(demand) - self._integral


class Observer(Nominal):
    """Cancels a low-pass estimate of the disturbance, measured as the learner's labels are but at every tick.

    Args:
        gains: The law's gains and time constants.
        mass: Nominal mass in kg.
        rate: Ticks a second, in Hz.
    """

    def __init__(self, gains: ControllerConfig, mass: float, rate: float) -> None:
        super().__init__(gains, mass)
        self._labeller, self._time_constant = Labeller(mass, rate), gains.observer_time
        self._estimate = np.zeros(3)

    def force(self, demand: Demand) -> Array:
        """Update the estimate, and return the linear law's force less it: `3`, world frame, in N.

        Args:
            demand: This tick's problem. Its `state` and `thrust` give the newest measurement of the disturbance.
        """
        if label := self._labeller.observe(demand.state, demand.thrust):
            self._estimate += (label.force - self._estimate) * -math.expm1(
                (label.start - label.end) / self._time_constant
            )
        return super().force(demand) - self._estimate
