"""The accelerometer's readings, gathered between two states."""

import math

import numpy as np

from compaware_flight.link.frames import flip_xyz
from compaware_flight.link.wire import Message, mavlink
from compaware_flight.state import Array, Vector

_UNITS = {mavlink.MAVLINK_MSG_ID_HIGHRES_IMU: 1.0, mavlink.MAVLINK_MSG_ID_SCALED_IMU: 9.80665e-3}  # in m/s²
_OLDEST = 0.15  # s for which a reading may stand in for lost ones: 1.5 periods at the slowest allowed rate


class Accelerometer:
    """Averages the readings that come between two states, which takes out part of the rotors' vibration.

    PX4 removes its estimated bias from them, and ArduCopter does not.

    Args:
        enabled: Whether readings are passed on. The checks clear it if they come too seldom or make no sense.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._readings: list[Vector] = []
        self._mean: Array | None = None
        self._received = -math.inf

    def receive(self, message: Message, now: float) -> None:
        """Keep a reading for the next `take`, unless it is not finite. Only the newest 16 are kept."""
        unit = _UNITS[message.get_msgId()]
        reading = flip_xyz(unit * message.xacc, unit * message.yacc, unit * message.zacc)
        if math.isfinite(sum(reading)):
            self._readings, self._received = [*self._readings[-15:], reading], now

    def take(self, now: float) -> Array | None:
        """Return the mean specific force since the last call: `3`, forward-left-up body frame, in m/s².

        Returns:
            The mean, or the last one again if no reading has come since. None if the accelerometer is not `enabled`, or
            its newest reading is 0.15 s old or more.
        """
        if readings := self._readings:
            self._mean = np.array([sum(axis) / len(readings) for axis in zip(*readings, strict=True)])
            self._readings = []
        return self._mean if self.enabled and now - self._received < _OLDEST else None
