"""The motion of the reported position that the reported velocity does not explain.

An autopilot's estimator corrects its position without its velocity, so ṗ = v + b. A law that ignored the bias b would
be off by b / Λ, and one that follows it late amplifies it. With the time constant T, the laws with fixed gains read

    b̂ = b / (1 + Ts)

The self-tuning laws use a critically damped α-β filter, which also gives the rate of b and does not lag a ramp:

    b̂ = b (1 + 2Ts) / (1 + Ts)²,        rate = b s / (1 + Ts)²

b comes from the estimator and not from the vehicle, so neither filter is part of the feedback loop.
"""

import numpy as np

from compaware_flight.state import Array, State

_SMOOTHING_SHARE = 0.15
"""The time constant of a filter ahead of the α-β filter, as a share of T. It keeps out the position's white noise."""


class Drift:
    """Estimates the bias of the reported velocity from the reported position.

    Args:
        time_constant: T, in s.
        with_rate: Whether to use the α-β filter.

    Attributes:
        rate: `3`, how fast the bias changes, in m/s². To a law it is a disturbance that no accelerometer feels.
    """

    def __init__(self, time_constant: float, with_rate: bool = False) -> None:
        self._time_constant, self._with_rate = time_constant, with_rate
        self._smooth, self._bias, self.rate = np.zeros((3, 3))
        self._last: State | None = None

    def interrupt(self) -> None:
        """Take no difference between the last state and the next."""
        self._last = None

    def corrected(self, state: State) -> Array:
        """Take a new state, and return its `3` velocity without the bias, in m/s.

        Args:
            state: No earlier than the one before. Each call advances the estimate of the bias.
        """
        last, self._last = self._last or state, state
        elapsed, time = state.time - last.time, self._time_constant
        unexplained = state.position - last.position - (state.velocity + last.velocity) * (elapsed / 2)
        if not self._with_rate:
            self._bias = (time * self._bias + unexplained) / (time + elapsed)
            return state.velocity + self._bias
        smoothing = _SMOOTHING_SHARE * time
        self._smooth = (smoothing * self._smooth + unexplained) / (smoothing + elapsed)
        # These gains put both poles at `kept`, so the filter is stable at any rate of ticks.
        kept, expected = time / (time + elapsed), self._bias + elapsed * self.rate
        surprise = self._smooth - expected
        self._bias = expected + (1 - kept**2) * surprise
        self.rate = self.rate + elapsed / (time + elapsed) ** 2 * surprise
        return state.velocity + self._bias
