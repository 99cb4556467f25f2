"""Gains from lags, for stated stability margins.

Along one axis the loop that the self-tuning laws close is

    (k_a + k_v / s + k_p / s²) × e^(−sT) / (1 + τs)

In units of the total lag L = τ + T it depends only on the delay's share T / L. For each share, `_DESIGNS` has gains
that reject a slow force well while keeping `PHASE_MARGIN` and `GAIN_MARGIN`. The margins hold for that model, at the
identified lag and beyond; the vehicle's are as good as the model is.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compaware_flight.geometry import ZERO
from compaware_flight.state import Array, Vector
from compaware_flight.tracking.config import ControllerConfig
from compaware_flight.tracking.lag import Lag

PHASE_MARGIN = 35.0
"""In degrees."""

GAIN_MARGIN = 2.0
"""As a factor: 6 dB."""

_DESIGNS = np.array([
    # T / L, k_p L², k_v L, k_a
    [0.25, 0.80, 2.05, 0.75],
    [0.35, 0.74, 1.75, 0.75],
    [0.50, 0.72, 1.35, 0.74],
    [0.60, 0.56, 1.10, 0.62],
    [0.70, 0.44, 0.90, 0.53],
    [0.85, 0.36, 0.80, 0.44],
    [1.00, 0.32, 0.80, 0.37],
]).T  # fmt: skip
"""As `python -m benchmarks.gain_table` prints them."""

_PLAIN = 0.105, 0.58
"""k_p L² and k_v L that keep the margins with no k_a, whatever the share."""

LEAST_LAGS = 0.11, 0.135
"""For the attitude and the thrust, in s. Gains for a shorter lag would gain little but the noise of the position, and
run into the attitude's slew limit."""

_LARGE_CORRECTIONS, _MOST_STRETCH = 0.15, 1.5
"""Chasing an estimator's corrections shakes the vehicle and brings it no nearer its path. At this RMS of them, in m/s²,
the loop is slowed by √2, and it is never slowed by more than the second number."""


@dataclass(frozen=True)
class Tuning:
    """The vehicle's lags, and the feedback for each kg that suits them.

    Attributes:
        attitude: The response of the thrust's direction.
        thrust: The response of its size.
        period: The time between ticks, in s. Holding a command for this long delays it by half as much.
        position_gain: `3`, k_p, in 1/s².
        velocity_gain: `3`, k_v, in 1/s.
        acceleration_gain: `3`, k_a.
        back_off: The factor by which oscillation has raised `controller.caution`: 1 if there has been none.
        smoothing: The time that oscillation has added to the horizontal filter on the disturbance, in s.
        corrections: The RMS acceleration of the estimator's corrections along a horizontal axis, in m/s².
    """

    attitude: Lag
    thrust: Lag
    period: float
    position_gain: Array
    velocity_gain: Array
    acceleration_gain: Array
    back_off: float = 1.0
    smoothing: float = 0.0
    corrections: float = 0.0

    @property
    def wander(self) -> float:
        """Another name for `corrections`."""
        return self.corrections

    @cached_property
    def lead(self) -> Array:
        """`3`, how long after its state a command acts on average along each axis, in s."""
        return np.array([self.attitude.total, self.attitude.total, self.thrust.total]) + self.period / 2

    @property
    def preview(self) -> float:
        """How far ahead a horizontal rate of change is read, in s.

        The inverse of the lag, e^(sT) (1 + τs), is 1 + L s e^(s × preview) to second order.
        """
        return self._preview(self.attitude)

    @property
    def vertical_preview(self) -> float:
        """The same for the thrust's size, in s."""
        return self._preview(self.thrust)

    def _preview(self, lag: Lag) -> float:
        delay = lag.delay + self.period / 2
        return delay * (delay / 2 + lag.time_constant) / (delay + lag.time_constant)

    def summary(self) -> dict[str, Any]:
        """Return the values under their names in `summary.json`."""
        return {
            "attitude_lag": self.attitude.total,
            "thrust_lag": self.thrust.total,
            "delay": self.attitude.delay,
            "position_gain": self.position_gain.tolist(),
            "velocity_gain": self.velocity_gain.tolist(),
            "acceleration_gain": self.acceleration_gain.tolist(),
            "back_off": self.back_off,
        }


def design(
    lag: Lag, period: float, caution: float = 1.0, least: float = LEAST_LAGS[0], corrections: float = 0.0
) -> tuple[float, float, float]:
    """Return k_p in 1/s², k_v in 1/s and k_a for one axis.

    Args:
        lag: Its response. What is uncertain of it is taken as further delay.
        period: The time between ticks, in s.
        caution: Above 1 it softens the gains, about as a lag this many times longer would.
        least: The shortest lag to set gains for, in s.
        corrections: The RMS acceleration of the estimator's corrections, in m/s².
    """
    extra = period / 2 + lag.spread
    total, delay = lag.total + extra, lag.delay + extra
    acceleration = float(np.interp(delay / total, _DESIGNS[0], _DESIGNS[3]))
    # The designs for a small share of delay lean on a time constant that a short lag lacks.
    share = delay / total if total >= least else max(delay / least, 0.6)
    position, velocity = (float(np.interp(share, _DESIGNS[0], row)) for row in _DESIGNS[1:3])
    # Feedback on acceleration is what excites a swinging load. So caution first moves to the design without it, and
    # only then lengthens the lag.
    bold = max(caution, 1.0) ** -4
    position, velocity = _PLAIN[0] + bold**1.3 * (position - _PLAIN[0]), _PLAIN[1] + bold * (velocity - _PLAIN[1])
    total = max(total, least) * max(min(caution, 1.0), caution / 1.6)
    total *= min(math.hypot(1, corrections / _LARGE_CORRECTIONS), _MOST_STRETCH)
    return position / total**2, velocity / total, bold * acceleration


def _for_mass(gains: tuple[float, float, float], ratio: float) -> tuple[float, float, float]:
    """Cancelling the measured disturbance is feedback on acceleration too, so it is 1 + k_a that scales.

    Gains are not raised for a heavier vehicle, since a load that hangs is not felt at the loop's frequencies.
    """
    (position, velocity, acceleration), ratio = gains, min(max(ratio, 1 / GAIN_MARGIN), 1.0)
    return ratio * position, ratio * velocity, max(ratio * (1 + acceleration) - 1, 0.0)


def tune(
    config: ControllerConfig,
    attitude: Lag,
    thrust: Lag,
    period: float,
    back_off: float = 1.0,
    smoothing: float = 0.0,
    corrections: Vector = ZERO,
    mass_ratio: float = 1.0,
) -> Tuning:
    """Return the gains that `config` sets, and for the others those that suit the lags.

    Args:
        config: May set Λ and the gain k on s, which stand for k_p = kΛ and k_v = k + Λ.
        attitude: The response of the thrust's direction.
        thrust: The response of its size.
        period: The time between ticks, in s.
        back_off: Softens the gains that `config` leaves unset, as `config.caution` does.
        smoothing: Lengthens the horizontal filter on the disturbance, in s.
        corrections: `3`, the RMS acceleration of the estimator's corrections, in m/s². They soften the unset gains.
        mass_ratio: The true mass over the nominal one. Below 1 it scales the unset gains, to keep the loop's own.
    """
    caution, sideways = config.caution * back_off, math.hypot(*corrections[:2]) / math.sqrt(2)
    position, velocity, acceleration = _for_mass(design(attitude, period, caution, corrections=sideways), mass_ratio)
    vertical = _for_mass(design(thrust, period, caution, LEAST_LAGS[1], corrections[2]), mass_ratio)
    bandwidth, gain = config.given("bandwidth"), config.given("gain")
    if bandwidth or gain:
        bandwidth, gain = bandwidth or math.sqrt(position), gain or math.sqrt(position)
        position, velocity = bandwidth * gain, bandwidth + gain
    if config.acceleration_gain is not None:
        acceleration = config.acceleration_gain
    if config.given("vertical"):
        vertical = position * config.vertical**2, velocity * config.vertical, vertical[2]
    horizontal = position, velocity, acceleration
    position_gain, velocity_gain, acceleration_gain = np.array([horizontal, horizontal, vertical]).T
    return Tuning(
        attitude, thrust, period, position_gain, velocity_gain, acceleration_gain, back_off, smoothing, sideways
    )
