"""The throttle that holds the weight, fitted as the log goes on, so that no thrust depends on a later sample.

The vertical impulse of the throttle u balances gravity and the change of speed:

    hover = Σ w u z Δt / Σ w (Δt + Δv / g)

where z is the vertical part of body z and v the vertical speed. A climb, a descent and fast flight all change the
thrust that a throttle gives, so the weight w of a step falls steeply with its speed.
"""

from collections.abc import Sequence

import numpy as np

from compaware_flight.geometry import body_z
from compaware_flight.logs.recording import Recording
from compaware_flight.state import GRAVITY, Array

_CLIMB, _CRUISE = 0.8, 3.0  # m/s at which a step counts for a quarter
_ENOUGH, _PLENTY = 1.0, 20.0  # s of steady flight after which the fit is used, and after which it is fixed
_LONGEST_WAIT = 6.0  # s in the air
_SHORTEST_WAIT = 2.0  # s in the air, where a flight ends before it is ever steady
_LONGEST_STEP = 0.5  # s


def running_hover_throttle(recording: Recording, flights: Sequence[slice]) -> Array:
    """Return the `n` hover throttles known at each sample, and NaN until enough of the flights has been seen.

    Args:
        recording: With increasing times.
        flights: Its rows in free flight.
    """
    flying = np.zeros(len(recording.time), dtype=bool)
    for rows in flights:
        flying[rows.start + 1 : rows.stop] = True
    steps = np.diff(recording.time, prepend=recording.time[0])
    flying &= steps <= max(_LONGEST_STEP, 2 * np.median(steps))
    velocity = (recording.velocity + np.roll(recording.velocity, 1, axis=0)) / 2
    unsteady = (1 + (velocity[:, 2] / _CLIMB) ** 2) * (1 + (velocity[:, :2] ** 2).sum(axis=1) / _CRUISE**2)
    weights = flying / unsteady**2
    steady = np.cumsum(weights * steps)
    weights[steady > _PLENTY] = 0

    lift = np.roll(recording.thrust * body_z(recording.attitude)[:, 2], 1) * steps
    needed = steps + np.diff(recording.velocity[:, 2], prepend=0) / GRAVITY
    lift, needed, airborne = np.cumsum(weights * lift), np.cumsum(weights * needed), np.cumsum(flying * steps)
    known = (steady >= _ENOUGH) | (airborne >= _LONGEST_WAIT)
    if (flying * steps)[known].sum() < _SHORTEST_WAIT:
        known |= airborne >= _SHORTEST_WAIT
    return np.where(known & (lift > 0) & (needed > 0), lift / np.where(needed > 0, needed, 1), np.nan)
