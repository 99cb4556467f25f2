"""The forces that any law may ask for, and the setpoint that gives one."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from compaware_flight import geometry
from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import GRAVITY, Array, Setpoint
from compaware_flight.tracking.tuning import Tuning

_LEAST_THRUST = 0.3  # of the weight; the direction of a smaller force swings too fast for the attitude to follow
_SIDES = 8  # The pyramid then gives up 8 % of the cone at most.
_DIRECTIONS = [(math.cos(side * math.tau / _SIDES), math.sin(side * math.tau / _SIDES)) for side in range(_SIDES)]

Limit = Literal["max_tilt", "max_throttle", "min_throttle"]


class Pyramid(NamedTuple):
    """An upturned pyramid of forces with eight sides, cut off at both ends.

    Attributes:
        slope: The horizontal distance of each side from the axis, over the height.
        bottom: The least vertical force, in N.
        top: The greatest, in N.
    """

    slope: float
    bottom: float
    top: float


@dataclass(frozen=True)
class Envelope:
    """Thrust forces within a tilt and a range of magnitudes.

    Attributes:
        min_thrust: In N. Positive.
        max_thrust: In N.
        max_tilt: In rad.
    """

    min_thrust: float
    max_thrust: float
    max_tilt: float

    def clip(self, force: Array) -> Array:
        """Return an allowed force, `3` in N, that keeps the vertical part first and then the horizontal direction.

        Args:
            force: `3`, the thrust force asked for, in the world frame with z up, in N.

        Returns:
            A new array, equal to `force` if that is allowed.
        """
        x, y, z = force.tolist()
        z = min(max(z, self.min_thrust), self.max_thrust)
        room = min(z * math.tan(self.max_tilt), math.sqrt(self.max_thrust**2 - z**2))
        sideways = math.hypot(x, y)
        share = room / sideways if sideways > room else 1.0
        return np.array([share * x, share * y, z])

    def limit(self, force: Array) -> Limit:
        """Return the key of `safety` that cuts a force, `3` in N, which is not allowed."""
        z = force.item(2)
        if z < self.min_thrust:
            return "min_throttle"
        return "max_throttle" if z > self.max_thrust * math.cos(self.max_tilt) else "max_tilt"

    @property
    def pyramid(self) -> Pyramid:
        """The pyramid that lies within the limits, for a solver that needs flat faces."""
        top = max(self.max_thrust * math.cos(self.max_tilt), self.min_thrust)
        return Pyramid(math.tan(self.max_tilt) * math.cos(math.pi / _SIDES), self.min_thrust, top)

    def polytope(self) -> tuple[Array, Array]:
        """Return `pyramid` as the `10 × 3` matrix and `10` bounds of matrix × force ≤ bound: sides, top and bottom."""
        slope, bottom, top = self.pyramid
        sides = [(x, y, -slope) for x, y in _DIRECTIONS]
        return np.array([*sides, (0.0, 0.0, 1.0), (0.0, 0.0, -1.0)]), np.array([*[0.0] * _SIDES, top, -bottom])


def force_envelope(limits: SafetyConfig, full_thrust: float, hover: float) -> Envelope:
    """Return the forces that may be asked for.

    Args:
        limits: Gives the tilt and throttle limits.
        full_thrust: The nominal thrust at full throttle, in N.
        hover: The throttle that holds the vehicle up.
    """
    least, most = max(limits.min_throttle, _LEAST_THRUST * hover), limits.max_throttle
    return Envelope(min(least, most) * full_thrust, most * full_thrust, math.radians(limits.max_tilt))


class Actuator(NamedTuple):
    """The vehicle as a means of making a force.

    Attributes:
        limits: Gives the tilt and throttle limits.
        mass: Nominal mass in kg.
        hover: The throttle that holds the vehicle up.
        fastest_rate: The largest body rate that may be fed forward, in rad/s. With zero, none is.
    """

    limits: SafetyConfig
    mass: float
    hover: float
    fastest_rate: float

    @property
    def full_thrust(self) -> float:
        """The nominal thrust at full throttle, in N."""
        return self.mass * GRAVITY / self.hover

    @property
    def envelope(self) -> Envelope:
        """The forces that may be asked for."""
        return force_envelope(self.limits, self.full_thrust, self.hover)

    def setpoint(self, force: Array, rate: Array | None, heading: float, attitude: Array, tuning: Tuning) -> Setpoint:
        """Return the attitude that points along a force, and the throttle that gives its vertical part at once.

        Args:
            force: `3`, within the envelope, world frame, in N.
            rate: `3`, the force's rate of change in N/s, whose horizontal part is fed forward.
            heading: In rad.
            attitude: `4`, the vehicle's.
            tuning: Gives the lags.
        """
        a, b, upright = geometry.to_world(attitude.tolist(), (0.0, 0.0, 1.0))
        turning = None
        if rate is not None:
            x, y, _ = rate.tolist()
            # The throttle acts a thrust lag from now, by when the vehicle will have tilted on.
            upright -= tuning.lead.item(2) / (self.mass * GRAVITY) * upright**2 * (a * x + b * y)
            if self.fastest_rate:
                # Up to their cap, the rates take over the lead that makes up for the attitude loop's time constant.
                (u, v, w), size = force.tolist(), math.hypot(*force.tolist())
                needed = math.hypot(w * x, w * y, u * y - v * x) / size**2
                share = min(self.fastest_rate / needed, 1.0) if needed else 1.0
                turning = share * x, share * y, 0.0
                force = self.envelope.clip(force - geometry.combine((tuning.attitude.time_constant, turning)))
        x, y, z = force.tolist()
        upright = max(upright, math.cos(math.radians(self.limits.max_tilt)))
        throttle = min(z / upright / self.full_thrust, self.limits.max_throttle)
        wanted = geometry.tilted((x, y, z), heading)
        if turning is None:
            return Setpoint(wanted, throttle)
        (forward, left, _), size = geometry.to_body(wanted.tolist(), turning), math.hypot(x, y, z)
        return Setpoint(wanted, throttle, np.array([-left / size, forward / size, 0.0]))
