"""How far the reported position strays from where the reported velocity leads."""

import math

from compaware_flight.geometry import ZERO, combine, slip
from compaware_flight.rollback import Stateful
from compaware_flight.state import Vector

_MEMORY = 5.0  # s; the RMS then spans many of a GPS's corrections


class Wander(Stateful):
    """The running RMS of the displacement that the velocity does not explain.

    An autopilot's estimator corrects its position without moving its velocity to match. To a barrier that is motion
    which no force caused, and which no model of the forces can foresee.
    """

    def __init__(self) -> None:
        self._last: tuple[float, Vector, Vector] | None = None
        self._unexplained = self._smooth = self._mean_square = ZERO
        self._weight = _MEMORY / 10

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        self._last = None

    def update(self, time: float, position: Vector, velocity: Vector, horizon: float) -> Vector:
        """Take a state, and return the `3` RMS of the displacement left unexplained within a horizon, in m.

        Args:
            time: In s, later than the last.
            position: `3`, in m.
            velocity: `3`, in m/s.
            horizon: The time over which an unexplained displacement is forgotten, in s.
        """
        last, self._last = self._last, (time, position, velocity)
        if last is not None:
            elapsed = time - last[0]
            step = slip(elapsed, last[1:], (position, velocity))
            self._unexplained = combine((math.exp(-elapsed / horizon), self._unexplained), (1, step))
            # White noise on the position averages out before the vehicle can follow it.
            share = elapsed / (elapsed + horizon / 2)
            x, y, z = self._smooth = combine((1 - share, self._smooth), (share, self._unexplained))
            self._weight = min(self._weight + elapsed, _MEMORY)
            share = elapsed / self._weight
            self._mean_square = combine((1 - share, self._mean_square), (share, (x * x, y * y, z * z)))
        return list(map(math.sqrt, self._mean_square))
