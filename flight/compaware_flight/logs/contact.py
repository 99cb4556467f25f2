"""Finding where a moving vehicle meets the ground or an obstacle, or falls, from its motion and its thrust alone."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from compaware_flight.geometry import body_z, tilt
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.timeline import Mask, period, true_runs
from compaware_flight.state import GRAVITY, HOVER, Array

CLEARANCE = 0.1
"""A vehicle this many metres above where it stood is in the air."""

LONGEST_TOUCHDOWN = 5.0
"""From the first contact to idle motors, in s."""

_IMPACT = 0.2  # s over which a jolt is measured
_CALM = 0.5  # s before a jolt that show the usual disturbance, and after it that show whether the vehicle stopped
_SLOWEST_DESCENT, _SLOWEST_COLLISION = 0.25, 1.0  # m/s
_VIOLENT = 1.5  # m/s within an impact
_LONGEST_FLIP = 2.0  # s upside down
_BEFORE_A_TUMBLE = 1.0  # s


class Forces:
    """The forces, other than thrust and gravity, on a vehicle between two rests.

    Args:
        part: At least two samples, with increasing times.
        load: `n`, the thrust as a share of the weight.
    """

    def __init__(self, part: Recording, load: Array) -> None:
        self._part, self._time = part, part.time
        lift = GRAVITY * (load[:-1, None] * body_z(part.attitude[:-1]) - [0, 0, 1]) * np.diff(part.time)[:, None]
        # The integral of the disturbance for each kg, in m/s.
        self._impulse = part.velocity - np.vstack([np.zeros(3), np.cumsum(lift, axis=0)])
        self._after = self._later(_IMPACT)
        self._disturbance = self._rate(self._impulse, self._after)
        self._earlier = earlier = self._time.searchsorted(self._time - _CALM)
        self._jolt = (self._disturbance - self._rate(self._impulse, earlier)) * _IMPACT
        self._jolt[earlier == np.arange(len(earlier))] = 0  # just after a gap, nothing is known of the usual
        size = np.linalg.norm(self._jolt, axis=1)
        window = int(np.clip(10 / period(part.time), 1, 1001))
        self._sudden = size > 5 * median_filter(size, window, mode="reflect")

    def supported(self) -> Mask:
        """Return where the vehicle is held up by markedly more than it usually is in this flight."""
        return self._disturbance[:, 2] > np.median(self._disturbance[:, 2]) + 0.15 * GRAVITY

    def contacts(self, floors: list[float]) -> Iterator[tuple[int, int]]:
        """Yield the rows from just before each landing or collision until the vehicle is clear again.

        A contact is a jolt that ends a steady approach, after which the vehicle stands still; a knock there and back
        has no approach. At the height of one of the `floors`, in m, any jolt that ends a descent is a contact.

        Args:
            floors: The heights of known ground, in m. It may be empty.

        Yields:
            The first row of each contact, and the first row at which the vehicle is clear.
        """
        position, velocity = self._part.position, self._part.velocity
        descent, speed = -velocity[:, 2], np.linalg.norm(velocity, axis=1)
        settled = self._rate(position, self._later(_CALM))[self._after]
        grounded = np.abs(position[self._after, 2, None] - np.array(floors)).min(axis=1, initial=np.inf) < 3 * CLEARANCE
        still = np.maximum(np.abs(velocity[self._later(_CALM), 2][self._after]), np.abs(velocity[self._after, 2]))
        settles = (still < descent / 4) & (descent[self._earlier] > descent / 3)
        lands = (descent > _SLOWEST_DESCENT) & (self._jolt[:, 2] > 0.7 * descent) & (grounded | settles)
        stopped = np.maximum(np.linalg.norm(settled, axis=1), speed[self._after]) < speed / 3
        stopped &= speed[self._earlier] > speed / 3
        collides = (speed > _SLOWEST_COLLISION) & (-(self._jolt * velocity).sum(axis=1) > 0.7 * speed**2) & stopped
        clear = 0
        for start in np.flatnonzero(self._sudden & (lands | collides)).tolist():
            if start >= clear:
                clear = self._first_clear(int(self._after[start]))
                yield start, clear

    def falls(self) -> Iterator[tuple[int, int]]:
        """Yield the rows of each fall under a command that would hold the vehicle up, as under a kill switch."""
        velocity, end = self._part.velocity, self._later(_CALM)
        weightless = np.linalg.norm(self._rate(velocity, end) + HOVER, axis=1) < 0.3 * GRAVITY
        lacking = self._rate(self._impulse, end)[:, 2] < -0.6 * GRAVITY
        slowed = np.append(np.flatnonzero(velocity[:, 2] > -_SLOWEST_DESCENT), len(end) - 1)
        for start, stop in true_runs(weightless & lacking & (self._time[end] - self._time > _CALM / 2)):
            over = slowed[min(slowed.searchsorted(end[stop - 1]), len(slowed) - 1)]
            yield int(self._time.searchsorted(self._time[start] - _IMPACT)), int(end[over]) + 1

    def tumble(self) -> int | None:
        """Return the row at which the vehicle begins the tumble that leaves it on its back, if it does."""
        time, inverted = self._time, tilt(self._part.attitude) > np.pi / 2
        for start, stop in true_runs(inverted):
            if time[stop - 1] - time[start] > _LONGEST_FLIP or stop == len(time):
                first = time[(inverted & (time > time[start] - LONGEST_TOUCHDOWN)).argmax()]
                return int(time.searchsorted(first - _BEFORE_A_TUMBLE))
        return None

    def impact_before(self, end: int) -> int | None:
        """Return the row just before the first violent jolt in the last seconds of a flight, or `None`.

        Args:
            end: One past the flight's last row. The `LONGEST_TOUCHDOWN` seconds up to that row are searched.
        """
        recent = np.abs(self._time - self._time[end - 1] + LONGEST_TOUCHDOWN / 2) <= LONGEST_TOUCHDOWN / 2
        violent = recent & self._sudden & (np.linalg.norm(self._jolt, axis=1) > _VIOLENT) & ~self.supported()
        return int(violent.argmax()) if violent.any() else None

    def _first_clear(self, contact: int) -> int:
        """Return the first row at which the vehicle has left the place of a contact. The search doubles its reach."""
        position, reach = self._part.position, 64
        while True:
            moved = position[contact : contact + reach] - position[contact]
            clear = (moved[:, 2] > CLEARANCE) | (np.linalg.norm(moved, axis=1) > 10 * CLEARANCE)
            if clear.any() or contact + reach >= len(position):
                return contact + int(np.append(clear, True).argmax())
            reach *= 2

    def _later(self, seconds: float) -> np.ndarray:
        return np.minimum(self._time.searchsorted(self._time + 0.95 * seconds), len(self._time) - 1)

    def _rate(self, values: Array, other: np.ndarray) -> Array:
        """Return the mean rate of change between each row and another, or zero where they are the same row."""
        seconds = self._time[other] - self._time
        return (values[other] - values) / np.where(seconds == 0, np.inf, seconds)[:, None]
