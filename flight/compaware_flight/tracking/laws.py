"""What a control law is given, and the laws that do not learn.

With the position error e and the sliding variable s = ė + Λe, a thrust force F and a disturbance d give

    m ṡ = F + d − nominal,        nominal = m (p̈_ref − Λė − g)

Every law makes V = ½ m sᵀWs fall, where the diagonal W weighs the vertical axis more. Its slope in F is b = Ws.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from compaware_flight.learning.labels import Labeller
from compaware_flight.state import Array, State
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.envelope import Envelope

_MAX_INTEGRAL = 5.0  # m/s², against wind-up


@dataclass(frozen=True)
class Demand:
    """The tracking problem at one tick.

    Attributes:
        state: The vehicle.
        thrust: The nominal thrust since the previous state, in N.
        nominal: `3`, the force that would hold s constant on the nominal model, in N.
        slope: `3`, b, in m/s.
        envelope: The forces that may be asked for.
    """

    state: State
    thrust: float
    nominal: Array
    slope: Array
    envelope: Envelope


class Law(Protocol):
    """A rule for the thrust force. It is asked once for each new state."""

    def force(self, demand: Demand) -> Array:
        """Return `3`, world frame, in N. The caller clips it to the envelope."""


class Nominal:
    """Linear feedback on the nominal model: what the explicit law does when it is sure there is no disturbance."""

    def __init__(self, config: ControllerConfig, mass: float) -> None:
        self._gain = mass * config.gain

    def force(self, demand: Demand) -> Array:
        """Return `3`, world frame, in N."""
        return demand.nominal - self._gain * demand.slope


class PID(Nominal):
    """Adds the integral of s. With Λ and the two gains it can place the closed loop's three poles anywhere."""

    def __init__(self, config: ControllerConfig, mass: float) -> None:
        super().__init__(config, mass)
        self._integral_gain, self._limit = mass * config.integral_gain, mass * _MAX_INTEGRAL
        self._integral = np.zeros(3)
        self._time = math.inf

    def force(self, demand: Demand) -> Array:
        """Return `3`, world frame, in N."""
        elapsed, self._time = max(demand.state.time - self._time, 0.0), demand.state.time
        self._integral = np.clip(
            self._integral + self._integral_gain * elapsed * demand.slope, -self._limit, self._limit
        )
        return super().force(demand) - self._integral


class Observer(Nominal):
    """Cancels a low-pass estimate of the disturbance, measured as the learner's labels are but at every tick."""

    def __init__(self, config: ControllerConfig, mass: float, rate: float) -> None:
        super().__init__(config, mass)
        self._labeller, self._time_constant = Labeller(mass, rate), config.observer_time
        self._estimate = np.zeros(3)

    def force(self, demand: Demand) -> Array:
        """Return `3`, world frame, in N."""
        if label := self._labeller.observe(demand.state, demand.thrust):
            self._estimate += (label.force - self._estimate) * -math.expm1(
                (label.start - label.end) / self._time_constant
            )
        return super().force(demand) - self._estimate
