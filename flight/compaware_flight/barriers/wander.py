"""How far the reported position strays from where the reported velocity leads."""

import math

import numpy as np

from compaware_flight.state import Array

_MEMORY = 5.0  # s
_LONGEST_STEP = 0.25  # s; after a longer gap, the velocities at its ends say little of the way between


class Wander:
    """The running RMS of the displacement that the velocity does not explain.

    An autopilot's estimator corrects its position without moving its velocity to match. To a barrier that is motion
    which no force caused, and which no model of the forces can foresee.
    """

    def __init__(self) -> None:
        self._last: tuple[float, Array, Array] | None = None
        self._unexplained, self._smooth, self._mean_square = np.zeros((3, 3))
        self._weight = _MEMORY / 10

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        self._last = None

    def update(self, time: float, position: Array, velocity: Array, horizon: float) -> Array:
        """Take a state, and return the `3` RMS of the displacement left unexplained within a horizon, in m.

        Args:
            time: In s, later than the last.
            position: `3`, in m.
            velocity: `3`, in m/s.
            horizon: The time over which an unexplained displacement is forgotten, in s.
        """
        last, self._last = self._last, (time, position, velocity)
        if last is not None and (elapsed := time - last[0]) <= _LONGEST_STEP:
            step = position - last[1] - (velocity + last[2]) * (elapsed / 2)
            self._unexplained = math.exp(-elapsed / horizon) * self._unexplained + step
            # White noise on the position averages out before the vehicle can follow it.
            self._smooth = self._smooth + (self._unexplained - self._smooth) * elapsed / (elapsed + horizon / 2)
            self._weight = min(self._weight + elapsed, _MEMORY)
            self._mean_square = self._mean_square + (self._smooth**2 - self._mean_square) * elapsed / self._weight
        return np.sqrt(self._mean_square)
