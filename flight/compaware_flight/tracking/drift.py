"""The motion of the reported position that the reported velocity does not explain.

An autopilot's estimator corrects its position without its velocity, so ṗ = v + b. A law that ignored the bias b would
be off by b / Λ, and one that follows it late amplifies it. With the time constant T, the laws with fixed gains read

    b̂ = b / (1 + Ts)

The self-tuning laws use a critically damped α-β filter, which also gives the rate of b and does not lag a ramp:

    b̂ = b (1 + 2Ts) / (1 + Ts)²,        rate = b s / (1 + Ts)²

Of its quick changes they take the share that lasts (see `WienerGain`), which is none if they are the position's white
noise. b comes from the estimator and not from the vehicle, so neither filter is part of the feedback loop.
"""

import math

from compaware_flight.geometry import ZERO
from compaware_flight.rollback import Stateful
from compaware_flight.state import Vector
from compaware_flight.tracking.wiener import WienerGain

_SMOOTHING_SHARE = 0.15  # of T, for a filter that keeps the position's white noise from the α-β filter
_LEAST_BIAS = 0.002  # m/s; a smaller one moves the vehicle by less than a millimetre at Λ = 2 /s
_MEMORY = 5.0  # s; the RMS then spans many of a GPS's corrections


class _LowPass(Stateful):
    def __init__(self, time_constant: float) -> None:
        self._time_constant, self._bias = time_constant, 0.0

    def update(self, time: float, elapsed: float, slip: float) -> tuple[float, float]:
        self._bias = (self._time_constant * self._bias + slip) / (self._time_constant + elapsed)
        return self._bias, 0.0


class _AlphaBeta(Stateful):
    def __init__(self, time_constant: float) -> None:
        self._time_constant, self._gain = time_constant, WienerGain(_LEAST_BIAS)
        self._smooth = self._bias = self._rate = 0.0

    def update(self, time: float, elapsed: float, slip: float) -> tuple[float, float]:
        span, smoothing = self._time_constant + elapsed, _SMOOTHING_SHARE * self._time_constant
        self._smooth = (smoothing * self._smooth + slip) / (smoothing + elapsed)
        expected = self._bias + elapsed * self._rate
        surprise = self._smooth - expected
        # These gains put both poles at T / (T + elapsed), so the filter is stable at any rate of ticks.
        self._bias = expected + (1 - (self._time_constant / span) ** 2) * surprise
        self._rate += elapsed / span**2 * surprise
        self._gain.score(time, elapsed, self._smooth, 2 * smoothing)
        return self._gain.lasting(time, elapsed, self._bias), self._gain.share * self._rate


class Drift(Stateful):
    """Estimates the bias of the reported velocity from the reported position.

    Args:
        time_constant: T, in s.
        with_rate: Whether to use the α-β filter.

    Attributes:
        bias: `3`, b̂, in m/s.
        rate: `3`, how fast the bias changes, in m/s². To a law it is a disturbance that no accelerometer feels.
        corrections: `3`, the recent RMS of `rate`, which shows how much the autopilot's estimator corrects itself.
    """

    def __init__(self, time_constant: float, with_rate: bool = False) -> None:
        self.bias = self.rate = self.corrections = ZERO
        self._axes = tuple((_AlphaBeta if with_rate else _LowPass)(time_constant) for _ in range(3))

    def update(self, time: float, elapsed: float, slip: Vector) -> None:
        """Take the interval that ends at a new state.

        Args:
            time: That of the state, in s.
            elapsed: The interval's length, in s, or zero if the state follows no other.
            slip: `3`, the change of position in it that the velocity does not explain, in m.
        """
        biases, rates, corrections = [], [], []
        for axis, moved, usual in zip(self._axes, slip, self.corrections, strict=True):
            bias, rate = axis.update(time, elapsed, moved)
            biases.append(bias)
            rates.append(rate)
            corrections.append(math.sqrt((_MEMORY * usual * usual + elapsed * rate * rate) / (_MEMORY + elapsed)))
        self.bias, self.rate, self.corrections = biases, rates, corrections
