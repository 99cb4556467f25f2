"""Where a vehicle swung about its reference.

A law's own guard watches its commands as they come. This looks back at what the vehicle did, whichever law flew it.
"""

from typing import NamedTuple

import numpy as np

from compaware_flight.runs.diagnosis.flight import FlightData
from compaware_flight.state import Array

_AMPLITUDE = 0.6  # m/s², or 3.5° of tilt: four times what the noise of a usual velocity estimate gives
_LONGEST_SWING = 1.3  # s, half a period: three lags of the slowest attitude loop that can be flown
_FEWEST_SWINGS = 4  # A gust or a step, and the recovery from it, make two.
_ALIKE = 1.5  # the ratio of two successive half periods of one oscillation, since ticks and noise make them uneven
_SAME_PACE = 0.15  # Swings within this share of the reference's own pace are a lag behind it, and no oscillation.


class Oscillation(NamedTuple):
    """Regular swings along one axis.

    Attributes:
        start: On the flight's clock, in s.
        end: Likewise.
        axis: 0, 1 or 2.
        frequency: In Hz.
        amplitude: Of the acceleration, in m/s².
    """

    start: float
    end: float
    axis: int
    frequency: float
    amplitude: float


def find_oscillations(flight: FlightData) -> list[Oscillation]:
    """Return the stretches in which the acceleration swung regularly about the reference's, in order of their start."""
    found = []
    for axis, unplanned in enumerate((flight.acceleration - flight.planned).T):
        turns, planned = (_reversals(flight.time, each) for each in (unplanned, flight.planned[:, axis]))
        swings = np.diff(turns)
        is_short = swings < _LONGEST_SWING
        is_alike = (swings[1:] < _ALIKE * swings[:-1]) & (swings[:-1] < _ALIKE * swings[1:])
        for run in np.split(np.arange(len(swings)), np.flatnonzero(~(is_alike & is_short[1:] & is_short[:-1])) + 1):
            if len(run) < _FEWEST_SWINGS:
                continue
            start, end, swing = float(turns[run[0]]), float(turns[run[-1] + 1]), float(swings[run].mean())
            own = np.diff(planned[(start - swing <= planned) & (planned <= end + swing)])
            if not (len(own) and abs(np.median(own) / swing - 1) < _SAME_PACE):
                within = unplanned[slice(*np.searchsorted(flight.time, [start, end]))]
                found.append(Oscillation(start, end, axis, 0.5 / swing, float(np.sqrt(2 * np.nanmean(within**2)))))
    return sorted(found)


def _reversals(time: Array, signal: Array) -> Array:
    """Return the times at which `n` values pass the amplitude on the other side than they last did."""
    large = np.flatnonzero(np.abs(signal) > _AMPLITUDE)
    return time[large[np.diff(np.sign(signal[large]), prepend=0) != 0]]
