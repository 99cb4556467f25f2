"""Noticing that the feedback loop rings, whatever the lag model says."""

import math

from compaware_flight.state import Array

_AMPLITUDE = 0.45  # m/s² of feedback, or 2.6° of tilt
_TREND_TIME = 0.5  # s
_SMOOTHING_TIME = 0.04  # s; sensor noise is not oscillation
_HALF_PERIODS = 0.08, 1.2  # s
_SWINGS = 3
_STEP = 1.25
_MOST = 4.0
_RECOVERY_TIME = 40.0  # s


class _Axis:
    """Counts successive large swings of one signal that are of like length and do not die away."""

    def __init__(self) -> None:
        self._value = self._trend = self._peak = self._length = self._last_peak = self._last_length = 0.0
        self._swings = 0

    def rings(self, signal: float, elapsed: float) -> bool:
        self._trend += (signal - self._trend) * elapsed / (_TREND_TIME + elapsed)
        self._value += (signal - self._trend - self._value) * elapsed / (_SMOOTHING_TIME + elapsed)
        self._length += elapsed
        if self._value * self._peak >= 0:
            self._peak = max(self._peak, self._value, key=abs)
            return False
        peak, length = abs(self._peak), self._length
        large = peak > _AMPLITUDE and _HALF_PERIODS[0] < length < _HALF_PERIODS[1]
        sustained = peak > 0.85 * self._last_peak and 0.65 < self._last_length / length < 1.55
        self._swings = (self._swings + 1 if sustained else 1) if large else 0
        self._peak, self._length, self._last_peak, self._last_length = self._value, 0.0, peak, length
        if self._swings <= _SWINGS:
            return False
        self._swings = 1
        return True


class OscillationGuard:
    """Softens the gains by a quarter after each two cycles of ringing, and lets them recover slowly.

    Attributes:
        back_off: The factor by which to lengthen the lags that gains are set for, from 1 to 4.
        count: How often it has backed off.
    """

    def __init__(self) -> None:
        self.back_off, self.count = 1.0, 0
        self._axes = [_Axis() for _ in range(3)]

    def update(self, feedback: Array, elapsed: float) -> None:
        """Take the `3` feedback on position and velocity in m/s², `elapsed` s after the last."""
        self.back_off **= math.exp(-elapsed / _RECOVERY_TIME)
        if sum(axis.rings(signal, elapsed) for axis, signal in zip(self._axes, feedback.tolist(), strict=True)):
            self.back_off, self.count = min(self.back_off * _STEP, _MOST), self.count + 1
