"""Noticing that the feedback loop rings, whatever the lag model says.

A loop with too much gain rings slowly, and that shows in the feedback on position and velocity. A swinging load that
the loop excites rings faster, moves the vehicle little, and shows in the command as a whole. Both are watched.
"""

import math

from compaware_flight.geometry import ZERO
from compaware_flight.rollback import Stateful
from compaware_flight.state import Array, Vector

_SLOW, _FAST = (0.8, 1.2, 4), (1.0, 0.35, 6)
"""For each kind of ringing, its least amplitude in m/s², its longest half period in s, and how many half periods.

The amplitudes are 5° and 6° of tilt. A loop rings with a half period of about three lags, and a load that hangs on a
short line swings faster.
"""
_TREND_TIME = 0.5  # s; slower changes are the path's or the wind's
_SMOOTHING_TIME = 0.04  # s; sensor noise is not oscillation
_SHORTEST_SWING = 2 * _SMOOTHING_TIME  # half a period; what is faster is noise that the smoothing let through
_SUSTAINED = 0.85  # of the last peak; a damping ratio of 0.05 loses more than this in half a period
_ALIKE = 0.65, 1.55  # the ratios of two half periods that count as one oscillation, since ticks make them uneven
_STEP, _MOST = 1.25, 4.0  # factors on the caution; at the most, the gains are those for a lag 2.5 times longer
_SMOOTHING_STEP, _MOST_SMOOTHING = 0.25, 0.75  # s; a step is about the half period of a swinging load
_PAUSE = 1.0  # s after a step, for it to take effect
_SWING_OF_CORRECTIONS = 15.0
"""The swing of the feedback that an estimator's corrections can cause, for each unit of their RMS."""
_RECOVERY_TIME = 40.0  # s; far longer than ringing takes to show, so that recovering is no oscillation of its own


class _Axis(Stateful):
    """Counts successive large swings of one signal that are of like length and do not die away."""

    def __init__(self, amplitude: float, longest_swing: float, swings: int) -> None:
        self._amplitude, self._longest_swing, self._enough = amplitude, longest_swing, swings
        self._value = self._trend = self._peak = self._length = self._last_peak = self._last_length = 0.0
        self._swings = 0

    @property
    def is_swinging(self) -> bool:
        """Whether it has counted half of the swings that make ringing. Fewer are common in gusts."""
        return 2 * self._swings >= self._enough

    def rings(self, signal: float, elapsed: float, noise: float) -> bool:
        """Take the next value, and return whether it completes enough swings that are larger than `noise` explains."""
        self._trend += (signal - self._trend) * elapsed / (_TREND_TIME + elapsed)
        self._value += (signal - self._trend - self._value) * elapsed / (_SMOOTHING_TIME + elapsed)
        self._length += elapsed
        if self._value * self._peak >= 0:
            self._peak = max(self._peak, self._value, key=abs)
            return False
        peak, length = abs(self._peak), self._length
        large = peak > math.hypot(self._amplitude, noise) and _SHORTEST_SWING < length < self._longest_swing
        sustained = peak > _SUSTAINED * self._last_peak and _ALIKE[0] < self._last_length / length < _ALIKE[1]
        self._swings = (self._swings + 1 if sustained else 1) if large else 0
        self._peak, self._length, self._last_peak, self._last_length = self._value, 0.0, peak, length
        if self._swings < self._enough:
            return False
        self._swings = 1
        return True


class OscillationGuard(Stateful):
    """Softens the gains after two or three cycles of ringing, and lets them recover slowly.

    Attributes:
        back_off: The factor on `controller.caution`, from 1 to 4.
        smoothing: By how much to lengthen the filter on the disturbance, in s, so that it ignores a swinging load.
        count: How often it has backed off.
    """

    def __init__(self) -> None:
        self.back_off, self.smoothing, self.count = 1.0, 0.0, 0
        self._axes = tuple(_Axis(*kind) for kind in (_SLOW, _SLOW, _SLOW, _FAST, _FAST))
        self._quiet_time = 0.0

    def update(self, feedback: Array, unplanned: Array, elapsed: float, corrections: Vector = ZERO) -> None:
        """Watch one more tick.

        Args:
            feedback: `3`, the feedback on position and velocity, in m/s².
            unplanned: `3`, the commanded force for each kg less the reference's acceleration, in m/s².
            elapsed: The time since the last call, in s.
            corrections: `3`, as in `Demand`, in m/s². Following them is not ringing.
        """
        kept = math.exp(-elapsed / _RECOVERY_TIME)
        self.back_off, self.smoothing = self.back_off**kept, self.smoothing * kept
        self._quiet_time += elapsed
        signals = feedback.tolist() + unplanned.tolist()[:2]
        explained = [_SWING_OF_CORRECTIONS * size for size in corrections]
        ringing = [axis.rings(signals[i], elapsed, explained[i % 3]) for i, axis in enumerate(self._axes)]
        if any(ringing) and self._quiet_time > _PAUSE:
            # A short filter follows a swinging load out of phase and can feed it. A long one ignores it.
            fast = any(ringing[3:]) or any(axis.is_swinging for axis in self._axes[3:])
            self.smoothing = min(self.smoothing + fast * _SMOOTHING_STEP, _MOST_SMOOTHING)
            self.back_off, self.count, self._quiet_time = min(self.back_off * _STEP, _MOST), self.count + 1, 0.0
