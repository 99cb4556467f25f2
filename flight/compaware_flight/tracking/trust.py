"""How far to act on each of several feed-forward terms, judged by the position error that it has lately saved.

A term φ that is taken off the command moves the vehicle by −z, where, with the lag L taken as a time constant,

    L z⃛ + (1 + k_a) z̈ + k_v ż + k_p z = φ

So from the error e that was flown with some shares, the error that any other shares θ would have left is known: it is
e + Σ (z of what was applied) − Σ θ z. Least squares on that gives θ, as in the filtered-x algorithm of active noise
control. It needs no model of why a term fails, be it noise, a jet that has stopped or a load that tilts the frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compaware_flight.rollback import Stateful
from compaware_flight.state import Array
from compaware_flight.tracking.tuning import Tuning

_STEP = 0.05  # s between fits. The loop answers up to about 1 Hz, so means over this long lose nothing.
_MEMORY = 5.0  # s; about a lap, so that a feature which is met once a lap still counts
_DRIFT_TIME = 100.0
"""In s. A share is taken to wander by its prior spread in this long, as in a Kalman filter. That bounds the weight of
the past, so that a term which has helped a lot still loses its share within about two laps of failing."""
_ERROR_TIME = 0.3  # s, about the loop's response time. An error counts as one independent sample in this long.
_SCALE_TIME = 0.7  # s over which the error's size is taken. Samples are weighed by it, so that an upset is soon past.
_LEAST_ERROR = 1e-3  # m; a term that moves the vehicle by much less stays at its prior share
_CALM = 0.01  # m RMS; a hover on RotorPy keeps within a third of this, and one with a swinging load does not
_RELAXATION = 0.4  # of each step of projected Jacobi iteration, which converges below 2 / (number of terms)


class Term(NamedTuple):
    """What is known of one term's share before any flight.

    Attributes:
        share: The prior mean.
        spread: The prior standard deviation.
        lowest: The share never falls below this.
        highest: Nor rises above this.
        effort: The cost of the squared force that it asks for, against that of the squared force k_p e.
    """

    share: float
    spread: float
    lowest: float
    highest: float
    effort: float = 0.0


class Trust(Stateful):
    """The recursive, bounded least squares for each axis.

    Args:
        terms: The priors of the `k` terms.

    Attributes:
        shares: `k × 3`, θ.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self._prior, spread, self._lowest, self._highest, self._effort = np.array(terms).T[..., None]
        self._precision, count = spread**-2, len(terms)
        self.shares = self._prior * np.ones(3)
        self._motion = np.zeros((3, count + 1, 3))  # z, ż and z̈, of each term and of what was applied
        self._products, self._efforts = np.zeros((count, count + 1, 3)), np.zeros((count, 3))
        self._mean_square = np.zeros(3)
        self._sums, self._span = np.zeros((count + 2, 3)), 0.0

    def score(
        self, terms: Array, applied: Array, error: Array, tuning: Tuning, elapsed: float, rests: bool = False
    ) -> None:
        """Take one tick.

        Args:
            terms: `k × 3`, each φ in full, in m/s².
            applied: `3`, what was taken off the command for all of them, in m/s².
            error: `3`, the position less its reference, in m.
            tuning: Gives the lags and the gains.
            elapsed: The time since the last call, in s.
            rests: Whether the reference stands still. A calm hover keeps the shares, as it keeps the map.
        """
        self._sums, self._span = self._sums + elapsed * np.concatenate([terms, [applied, error]]), self._span + elapsed
        if self._span >= _STEP:
            means, step = self._sums / self._span, self._span
            self._sums, self._span = np.zeros_like(means), 0.0
            self._mean_square = self._mean_square + (means[-1] ** 2 - self._mean_square) * (step / (_SCALE_TIME + step))
            responses = self._respond(means[:-1], tuning, step)
            if not rests or self._mean_square.sum() > _CALM**2:
                self._fit(*responses, means[-1], step)

    def _respond(self, forces: Array, tuning: Tuning, step: float) -> tuple[Array, Array]:
        """Advance by the implicit midpoint rule, and return z and its force over k_p at the middle of the step."""
        (z, speed, push), half, lag = self._motion, step / 2, tuning.lead
        inertia, damping, stiffness = 1 + tuning.acceleration_gain, tuning.velocity_gain, tuning.position_gain
        damping = np.maximum(damping, lag * stiffness / inertia)  # Gains that are set can fail Routh's test.
        push = lag * push + half * (forces - damping * speed - stiffness * (z + half * speed))
        push /= lag + half * (inertia + half * (damping + half * stiffness))
        speed = speed + half * push
        z = z + half * speed
        self._motion = 2 * np.array([z, speed, push]) - self._motion
        return z, push * (inertia / stiffness)

    def _fit(self, moves: Array, efforts: Array, error: Array, step: float) -> None:
        weight = step / _ERROR_TIME / (self._mean_square + _LEAST_ERROR**2)
        evidence = (self._products.diagonal().T / self._precision).max(0)
        kept = 1 / (1 + step / _MEMORY + evidence * step / _DRIFT_TIME)
        moves[-1] += error  # the error that no terms would have left
        self._products = products = kept * self._products + (weight * moves[:-1])[:, None] * moves
        self._efforts = kept * self._efforts + weight * self._effort * efforts[:-1] ** 2
        ridge, shares = self._precision + self._efforts, self.shares
        slope = products[:, -1] + self._precision * self._prior - (products[:, :-1] * shares).sum(1) - ridge * shares
        shares = shares + _RELAXATION * slope / (products.diagonal().T + ridge)
        self.shares = np.minimum(np.maximum(shares, self._lowest), self._highest)
