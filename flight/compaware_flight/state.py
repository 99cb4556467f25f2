"""The values that cross the flight layers.

The world is z-up and the body forward-left-up, in SI units. Quaternions are w, x, y, z and turn body into world.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Vector = Sequence[float]
"""Three plain floats. On so few numbers, code that runs at every tick is several times faster without NumPy."""

GRAVITY = 9.81
"""In m/s²."""

AT_REST = 0.05
"""In m/s. A slower vehicle learns nothing of a place, and so its map does not age."""

HOVER = np.array([0.0, 0.0, GRAVITY])
"""The thrust for each kg that holds a vehicle still: `3`, world frame, in m/s². It is read-only."""
HOVER.flags.writeable = False


@dataclass(frozen=True)
class State:
    """The vehicle at one instant.

    Attributes:
        time: When it was measured, in s.
        position: `3`, in m.
        velocity: `3`, world frame, in m/s.
        attitude: `4`, a unit quaternion.
        specific_force: `3`, the accelerometer's reading, body frame, in m/s²: (0, 0, 9.81) at rest. `None` if there
            is none.
    """

    time: float
    position: Array
    velocity: Array
    attitude: Array
    specific_force: Array | None = None

    @property
    def is_finite(self) -> bool:
        """Whether every number is."""
        return math.isfinite(sum(self.position.tolist() + self.velocity.tolist() + self.attitude.tolist(), self.time))


@dataclass(frozen=True)
class Setpoint:
    """What the autopilot is asked to do.

    Attributes:
        attitude: `4`, a unit quaternion.
        throttle: Collective thrust along body z, as a share of the maximum, from 0 to 1.
        body_rates: `3`, the angular velocity to feed forward, body frame, in rad/s, or `None` for no feed-forward.
    """

    attitude: Array
    throttle: float
    body_rates: Array | None = None


@dataclass(frozen=True)
class Track:
    """A recorded flight, with strictly increasing times. It may have gaps.

    Attributes:
        time: `n`, in s.
        position: `n × 3`, in m.
        velocity: `n × 3`, world frame, in m/s.
        attitude: `n × 4`, unit quaternions.
        thrust: `n`, commanded thrust along body z, in N.
        specific_force: `n × 3`, the accelerometer's readings, body frame, in m/s², or `None` if there are none.
    """

    time: Array
    position: Array
    velocity: Array
    attitude: Array
    thrust: Array
    specific_force: Array | None = None
