"""What a control law is given, what it may do, and the laws with fixed gains that do not learn.

With the position error e and the sliding variable s = ė + Λe, a thrust force F and a disturbance d give

    m ṡ = F + d − nominal,        nominal = m (p̈_ref − Λė − g)

Those laws make V = ½ m sᵀWs fall, where the diagonal W weighs the vertical axis more. Its slope in F is b = Ws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from compaware_flight.geometry import ZERO, body_z, unexplained_acceleration
from compaware_flight.rollback import Stateful
from compaware_flight.state import Array, State, Vector
from compaware_flight.tracking.actuation import Envelope
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.observer import Measurement
from compaware_flight.tracking.oscillation import OscillationGuard
from compaware_flight.tracking.trajectory import Target
from compaware_flight.tracking.tuning import Tuning

if TYPE_CHECKING:  # Forecast loads torch, which the laws of this module do without.
    from compaware_flight.learning.forecast import Forecast

_MAX_INTEGRAL = 5.0  # m/s², about what a tilt of 30° gives; more would be wind-up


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
        ahead: The reference a little later, where the law reads its feed-forward.
        tuning: The vehicle's lags, and gains that suit them.
        disturbance: The force beyond the nominal model that is expected when this tick's command acts, with its σ.
        measured: The present thrust and disturbance, from the accelerometer and the velocity.
        drift: `3`, the acceleration that the estimator's corrections add to the position, in m/s². It is zero unless
            the configured law tunes itself.
        corrections: `3`, the recent RMS of `drift`, in m/s².
        time: The flight time, in s. It is the state's time, except that it never jumps when the states' clock does.
        elapsed: The time since the last demand, in s. It is zero for the first, and after a gap, an interruption or a
            take-off, when no difference should be taken.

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
    corrections: Vector = ZERO
    time: float = 0.0
    elapsed: float = 0.0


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


class ControlLaw(Stateful):
    """The base of the built-in laws. Derive from it to give your own law a preview, a feed-forward or a guard.

    If a step fails, the law's attributes are bound again to the values that they had before it.

    Attributes:
        guard: If the law has one, `Demand.tuning` softens whenever it backs off. Feed it in `watch`.
        forecast_share: `3`, how much of the learner's rate of change it acts on. The observer follows as much.
    """

    guard: OscillationGuard | None = None
    forecast_share: Vector = (1.0, 1.0, 1.0)

    def force(self, demand: Demand) -> Array:
        """Return the thrust force to ask for, as for `Law`: `3`, world frame, in N.

        Args:
            demand: The state, the reference and what is known of the disturbance.
        """
        raise NotImplementedError

    def preview(self, tuning: Tuning) -> float:
        """Return how far after the state's time `Demand.ahead` is read, in s.

        Args:
            tuning: The lags found so far.
        """
        return tuning.preview

    def force_rate(self, demand: Demand) -> Array | None:
        """Return how fast the force will change, `3` in N/s, or `None` to feed nothing forward.

        Its horizontal part sets the throttle for the coming tilt, and becomes body rates on a vehicle that takes them.
        The rates then replace the lead over the attitude's time constant, which `force` is taken to hold. It is not
        asked for while a filter or a barrier acts.

        Args:
            demand: What `force` was given.
        """
        return None

    def watch(self, demand: Demand, force: Array) -> None:
        """Take the law's own force as it is flown, within the limits. This is skipped while a filter or a barrier acts.

        Args:
            demand: What `force` was given.
            force: `3`, world frame, in N.
        """


class SafetyFilter(Protocol):
    """A check on the force of any law, such as a control barrier function (CBF)."""

    def filter(self, demand: Demand, force: Array) -> Array:
        """Return `force` if it is safe, or else the force to ask for instead: `3`, world frame, in N.

        It is called once for each new state. The result is clipped to `demand.envelope`.

        Args:
            demand: What the law was given.
            force: `3`, the law's force within the envelope, in N. It is a copy, and may be changed in place.
        """


class Nominal(ControlLaw):
    """Linear feedback on the nominal model, nominal − gain × b. The other laws with fixed gains add to it.

    Args:
        gains: The law's gains and time constants.
        mass: Nominal mass in kg.
    """

    def __init__(self, gains: ControllerConfig, mass: float) -> None:
        self._gains, self._gain = gains, mass * gains.gain

    def preview(self, tuning: Tuning) -> float:
        """Return the attitude's lag as the config sets it, and the half tick for which a command is held."""
        return self._gains.attitude_lag + tuning.period / 2

    def force(self, demand: Demand) -> Array:
        """Return the linear law's force."""
        return demand.nominal - self._gain * demand.slope


class PID(Nominal):
    """Adds the integral of s. With Λ and the two gains it can place the closed loop's three poles anywhere."""

    _integral = np.zeros(3)  # in m/s²

    def force(self, demand: Demand) -> Array:
        """Advance the integral, and return the linear law's force less it."""
        integral = self._integral + self._gains.integral_gain * demand.elapsed * demand.slope
        self._integral = integral.clip(-_MAX_INTEGRAL, _MAX_INTEGRAL)
        return super().force(demand) - demand.mass * self._integral


class Observer(Nominal):
    """Cancels a low-pass estimate of the disturbance, measured as the learner's labels are but at every tick."""

    _estimate = np.zeros(3)  # in m/s²
    _last: tuple[Vector, Array] = ZERO, np.zeros(3)  # the velocity and the body's z axis

    def force(self, demand: Demand) -> Array:
        """Update the estimate, and return the linear law's force less it."""
        velocity, axis = now = demand.state.velocity.tolist(), body_z(demand.state.attitude)
        (last_velocity, last_axis), self._last = self._last, now
        if demand.elapsed:
            thrust = (axis + last_axis) * (demand.thrust / demand.mass / 2)
            error = unexplained_acceleration(demand.elapsed, last_velocity, velocity, thrust.tolist()) - self._estimate
            self._estimate = self._estimate - error * math.expm1(-demand.elapsed / self._gains.observer_time)
        return super().force(demand) - demand.mass * self._estimate
