"""A Wiener gain on a measured disturbance, so that changes too brief to cancel are ignored.

A gust outlasts the lag L, and is worth cancelling at once. A sensor's noise is gone by then, and a swinging load has
turned round, so cancelling those only shakes the vehicle. The disturbance d is therefore split into a trend, which
follows its known rate ḋ and is slowly drawn to d, and the rest. Recursive least squares finds the share α in

    d(t + L) − trend(t) − L ḋ(t) ≈ α (d(t) − trend(t))

and a law cancels trend + α (d − trend), with α kept between 0 and 1. At 1 it cancels all of d, as INDI does.
"""

from compaware_flight.rollback import Stateful

TREND_TIME = 2.0
"""In s. It is about ten lags, so the trend is always worth cancelling."""

_MEMORY = 5.0  # s; some 25 lags, each an independent sample, which gives α to about 0.2
_SMOOTHING_SHARE, _BOLDNESS = 0.3, 1.6
"""A slow error of force moves a vehicle further than a quick one, which plain least squares would overlook.

So both sides are first smoothed over this share of L, and the gain that comes out is raised by this factor.
"""


class WienerGain(Stateful):
    """The filter for one axis.

    Args:
        least: A change that is too small to matter, in the signal's unit. While all are smaller, α stays near 1.

    Attributes:
        share: α.
    """

    def __init__(self, least: float) -> None:
        self.share, self._prior = 1.0, least**2 * _MEMORY
        self._trend = self._change = self._outcome = self._cross = self._power = 0.0
        self._waiting: tuple[tuple[float, float, float], ...] = ()

    def interrupt(self) -> None:
        """Score no earlier forecast against a later reading."""
        self._waiting = ()

    def score(self, time: float, elapsed: float, reading: float, lag: float, false_change: float = 0.0) -> None:
        """Update α from the forecasts that have come due.

        Args:
            time: In s, later than the last.
            elapsed: The time since the last call, in s.
            reading: d now, unfiltered, so that its noise is independent of what was forecast.
            lag: L, in s.
            false_change: The size of changes in d that are known not to be real. It shrinks α, as in ridge regression.
        """
        kept, smoothing = _MEMORY / (_MEMORY + elapsed), elapsed / (elapsed + _SMOOTHING_SHARE * lag)
        cross, power = kept * self._cross, kept * self._power + elapsed * false_change * false_change
        waiting, due = self._waiting, time + elapsed / 2 - lag
        while waiting and waiting[0][0] <= due:
            (_, expected, change), waiting = waiting[0], waiting[1:]
            self._change = change = self._change + smoothing * (change - self._change)
            self._outcome += smoothing * (reading - expected - self._outcome)
            cross += elapsed * change * self._outcome
            power += elapsed * change * change
        self._cross, self._power, self._waiting = cross, power, waiting
        self.share = min(max((_BOLDNESS * cross + self._prior) / (power + self._prior), 0.0), 1.0)

    def lasting(self, time: float, elapsed: float, value: float, rate: float = 0.0, horizon: float = 0.0) -> float:
        """Return trend + α (d − trend), and keep the forecast for `score`.

        Args:
            time: In s, later than the last.
            elapsed: The time since the last call, in s.
            value: d, through a low-pass filter.
            rate: ḋ, per s.
            horizon: L plus the delay of that filter, in s.
        """
        self._trend += elapsed * rate + (value - self._trend) * elapsed / (TREND_TIME + elapsed)
        change = value - self._trend
        self._waiting += ((time, self._trend + horizon * rate, change),)
        return self._trend + self.share * change
