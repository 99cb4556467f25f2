"""The motion of the reported position that the reported velocity does not explain.

An autopilot's estimator corrects its position without its velocity, so ṗ = v + b. A law that ignored the bias b would
be off by b / Λ, and one that follows it late amplifies it. With the time constant T, the laws with fixed gains read

    b̂ = b / (1 + Ts)

The self-tuning laws use a critically damped α-β filter, which also gives the rate of b and does not lag a ramp:

    b̂ = b (1 + 2Ts) / (1 + Ts)²,        rate = b s / (1 + Ts)²

Of its quick changes they take the share that lasts (see `Persistence`), which is none if they are the position's white
noise. b comes from the estimator and not from the vehicle, so neither filter is part of the feedback loop.
"""

import math

import numpy as np

from compaware_flight.geometry import slip
from compaware_flight.state import Array, State
from compaware_flight.tracking.persistence import Persistence

_SMOOTHING_SHARE = 0.15
"""The time constant of a filter ahead of the α-β filter, as a share of T."""
_LEAST_BIAS = 0.002  # m/s
_MEMORY = 5.0  # s


class _LowPass:
    def __init__(self, time_constant: float) -> None:
        self._time_constant, self._bias = time_constant, 0.0

    def __call__(self, time: float, elapsed: float, unexplained: float) -> tuple[float, float]:
        self._bias = (self._time_constant * self._bias + unexplained) / (self._time_constant + elapsed)
        return self._bias, 0.0


class _AlphaBeta:
    def __init__(self, time_constant: float) -> None:
        self._time_constant, self._persistence = time_constant, Persistence(_LEAST_BIAS)
        self._smooth = self._bias = self._rate = 0.0

    def __call__(self, time: float, elapsed: float, unexplained: float) -> tuple[float, float]:
        span, smoothing = self._time_constant + elapsed, _SMOOTHING_SHARE * self._time_constant
        self._smooth = (smoothing * self._smooth + unexplained) / (smoothing + elapsed)
        expected = self._bias + elapsed * self._rate
        surprise = self._smooth - expected
        # These gains put both poles at T / (T + elapsed), so the filter is stable at any rate of ticks.
        self._bias = expected + (1 - (self._time_constant / span) ** 2) * surprise
        self._rate += elapsed / span**2 * surprise
        self._persistence.score(time, elapsed, self._smooth, lag=2 * smoothing)
        return self._persistence.lasting(time, elapsed, self._bias), self._persistence.share * self._rate


class Drift:
    """Estimates the bias of the reported velocity from the reported position.

    Args:
        time_constant: T, in s.
        with_rate: Whether to use the α-β filter.

    Attributes:
        rate: `3`, how fast the bias changes, in m/s². To a law it is a disturbance that no accelerometer feels.
        wander: `3`, the recent RMS of `rate`, which shows how much the estimator is correcting itself.
    """

    def __init__(self, time_constant: float, with_rate: bool = False) -> None:
        self.rate, self.wander = np.zeros(3), [0.0, 0.0, 0.0]
        self._axes = [(_AlphaBeta if with_rate else _LowPass)(time_constant) for _ in range(3)]
        self._last: tuple[float, list[float], list[float]] | None = None

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        self._last = None

    def corrected(self, state: State) -> Array:
        """Take a new state, and return its `3` velocity without the bias, in m/s.

        Args:
            state: No earlier than the one before. Each call advances the estimate of the bias.
        """
        time, _, velocity = now = state.time, state.position.tolist(), state.velocity.tolist()
        last, self._last = self._last or now, now
        elapsed, corrected, rates = time - last[0], [], []
        for i, unexplained in enumerate(slip(elapsed, last[1:], now[1:])):
            bias, rate = self._axes[i](time, elapsed, unexplained)
            corrected.append(velocity[i] + bias)
            rates.append(rate)
            self.wander[i] = math.sqrt((_MEMORY * self.wander[i] ** 2 + elapsed * rate**2) / (_MEMORY + elapsed))
        self.rate = np.array(rates)
        return np.array(corrected)
