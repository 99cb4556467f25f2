"""Whether a motion is within the limits on thrust and tilt, and how much slower it would have to be.

Flown k times slower, a motion needs the thrust a / k² + g for each kg. Drag and feedback come on top of that.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compaware_flight.safety.config import SafetyConfig
from compaware_flight.state import GRAVITY, HOVER, Array
from compaware_flight.tracking.actuation import force_envelope

_WINDOW = 0.1  # s over which rates are taken: an attitude loop's lag, which hides whatever is briefer
_USUAL_HOVER = 0.5  # PX4's default
_SLOWEST = 1000.0  # If this is not slow enough, the vehicle cannot even hover.


class Excess(NamedTuple):
    """A limit that a motion exceeds.

    Attributes:
        time: When it is exceeded most, in s.
        problem: Words that complete "it ...".
        slowdown: How many times slower the motion is within every limit, or infinity if it never is.
    """

    time: float
    problem: str
    slowdown: float


def find_excess(times: Array, accelerations: Array, safety: SafetyConfig, hover: float | None) -> Excess | None:
    """Return the first kind of limit that a motion exceeds, if any.

    Args:
        times: `n`, increasing, in s.
        accelerations: `n × 3`, in m/s².
        safety: The limits.
        hover: The hover throttle. Without it the limits on the throttle and its rate are not checked.
    """

    def exceeds(slowdown: float, hover: float | None) -> tuple[float, str] | None:
        return next(_excesses(slowdown * times, accelerations / slowdown**2 + HOVER, safety, hover), None)

    if (found := exceeds(1.0, hover)) is None:
        return None
    if exceeds(_SLOWEST, hover):
        return Excess(*found, math.inf)
    if hover is None and not exceeds(_SLOWEST, _USUAL_HOVER):
        hover = _USUAL_HOVER  # so that the advice is not refused in its turn, once the vehicle is known
    low, high = 1.0, _SLOWEST
    while high > 1.002 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if exceeds(middle, hover) else (low, middle)
    return Excess(*found, high)


def _excesses(times: Array, thrusts: Array, safety: SafetyConfig, hover: float | None) -> Iterator[tuple[float, str]]:
    """Yield the time and the words for each limit that `n × 3` thrusts for each kg exceed."""

    def beyond(values: Array, limit: float, words: str, sign: int = 1) -> Iterator[tuple[float, str]]:
        if sign * values[worst := (sign * values).argmax()] > sign * limit:
            yield float(times[worst]), words.format(values[worst], limit)

    # Without the hover throttle, the highest that could fly gives the most lenient floor.
    assumed = hover or safety.max_throttle
    least = force_envelope(safety, 1 / assumed, assumed).min_thrust
    words = "needs an upward thrust of {:.2f} of the weight, and the least that is commanded is {:.2f}"
    yield from beyond(thrusts[:, 2] / GRAVITY, least, words, sign=-1)
    tilts = np.degrees(np.arctan2(np.hypot(thrusts[:, 0], thrusts[:, 1]), thrusts[:, 2]))
    yield from beyond(tilts, safety.max_tilt, "needs a tilt of {:.0f}°, and safety.max_tilt is {:g}")

    later = np.column_stack([np.interp(times + _WINDOW, times, axis) for axis in thrusts.T])
    turns = np.arctan2(np.linalg.norm(np.cross(thrusts, later), axis=1), (thrusts * later).sum(axis=1))
    words = "turns its thrust at {:.0f}° a second, and safety.attitude_slew is {:g}"
    yield from beyond(np.degrees(turns) / _WINDOW, safety.attitude_slew, words)
    if hover:
        throttles, then = (hover / GRAVITY * np.linalg.norm(each, axis=1) for each in (thrusts, later))
        given = f"at a hover throttle of {hover:.2f}"
        words = "needs a thrust that takes a throttle of {:.2f} " + given + ", and safety.max_throttle is {:g}"
        yield from beyond(throttles, safety.max_throttle, words)
        words = "changes its thrust by {:.2f} throttle ranges a second " + given + ", and safety.throttle_slew is {:g}"
        yield from beyond(np.abs(then - throttles) / _WINDOW, safety.throttle_slew, words)
