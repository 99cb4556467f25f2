"""What the self-tuning laws expect of the disturbance d by the time that a command acts.

Beyond cancelling d as measured, they have four terms, and `Trust` gives each its share:

    forecast        the GP's ḋ, which knows the place and the drag
    extrapolation   the slope that d has just had, less that forecast. It answers a gust, or a jet that is new.
    yielding        leaves the swing of d about its trend uncancelled
    lag             corrects L in the reference's own term, L jerk_ref

Yielding earns a share when the law pushes back harder than d pulls. That feeds energy to whatever pulls, and a slung
load swings higher. So as yielding rises, the forecast and the extrapolation are withdrawn. So is a forecast that earns
only a middling share.
"""

import math

import numpy as np

from compaware_flight.rollback import Stateful
from compaware_flight.state import AT_REST, Array
from compaware_flight.tracking.laws import Demand
from compaware_flight.tracking.observer import Measurement
from compaware_flight.tracking.trust import Term, Trust
from compaware_flight.tracking.wiener import TREND_TIME

_FORECAST = Term(1.15, 0.5, 0.0, 1.5)  # above 1, since the labels and the kernel blur a narrow jet by a tenth or two
_EXTRAPOLATION = Term(0.6, 0.7, 0.0, 1.0, effort=0.02)  # A linear model of gusts and usual sensors gives 0.6 to 0.8.
_YIELDING = Term(0.0, 0.14, 0.0, 0.6)
_LAG = Term(0.0, 0.03, -0.2, 0.2)  # The fitted lag is within a tenth on RotorPy.

_SLOPE_TIME = 0.3  # lags over which the slope is taken. At 0.5 it comes too late for a sloshing load, and excites it.
_MOST_EXTRAPOLATION = 0.25
"""In m/s², or 1.5° of tilt. A load's force depends on the vehicle's motion, which closes a loop through this term.
Being bounded, it cannot make that loop diverge, and alone it stays under what `OscillationGuard` takes for ringing."""
_SWINGING = 0.08, 0.25
"""The shares of yielding between which the first two terms are withdrawn. Winds give up to 0.1, a rope over 0.2."""
_CONVINCING, _DOUBT_OF_A_SWING = (0.4, 0.9), 3.0
"""The forecast is phased in between these shares of its own, less that many times the share of yielding. A true one
earns about 1. One that earns half is mostly noise, which excites a load. Both were tuned on simulated ropes."""
_LARGE_CORRECTIONS = 0.1
"""In m/s², as on PX4. Corrections of the estimate this large move those shares by chance, and void that test."""


class Anticipation(Stateful):
    """The d and the jerk_ref − ḋ of the default law's formula, with each part scaled by the error that it has saved.

    The scoring assumes that the law flies that formula, with the gains of `Demand.tuning`.

    Args:
        extrapolates: Whether the slope of the measured disturbance is followed ahead.

    Attributes:
        shares: `4 × 3`, the factors along each axis on the GP's forecast, on that slope, on the swing that is left
            uncancelled, and on the lag's correction.
    """

    def __init__(self, extrapolates: bool = True) -> None:
        extrapolation = _EXTRAPOLATION if extrapolates else _EXTRAPOLATION._replace(share=0.0, highest=0.0)
        self._trust = Trust([_FORECAST, extrapolation, _YIELDING, _LAG])
        self.shares = self._trust.shares
        self._slope = self._trend = np.zeros(3)
        self._last: Measurement | None = None

    def update(self, demand: Demand) -> tuple[Array, Array]:
        """Return the `3` disturbance to cancel now in m/s², and the `3` jerk to feed forward in m/s³.

        Args:
            demand: That of this tick. Call it once for each.
        """
        measured = demand.measured
        assert measured is not None, "the tracker measures for a user's law, and for every law that tunes itself"
        tuning, elapsed, jerk, lasting = demand.tuning, demand.elapsed, demand.ahead.jerk, measured.lasting
        last, self._last = self._last, measured
        if last and elapsed:
            surprise = (lasting - last.lasting) / elapsed - self.shares[0] * last.rate
            self._slope = self._slope + (surprise - self._slope) * (elapsed / (_SLOPE_TIME * tuning.lead + elapsed))
            self._trend = self._trend + (lasting - self._trend) * (elapsed / (TREND_TIME + elapsed))
        else:
            self._slope, self._trend = np.zeros(3), lasting

        # Each term adds a level to d and a rate to ḋ. The law multiplies the level by 1 + k_a, and the rate by L.
        boost, age, none = 1 + tuning.acceleration_gain, measured.age, np.zeros(3)
        steepest = _MOST_EXTRAPOLATION / (boost * age + tuning.lead)
        slope = np.minimum(np.maximum(self._slope, -steepest), steepest)
        levels = np.array([age * measured.rate, age * slope, self._trend - lasting, none])
        rates = np.array([measured.rate_ahead, slope, none, -jerk])
        level, rate = (self.shares * levels).sum(0), (self.shares * rates).sum(0)

        terms, applied = boost * levels + tuning.lead * rates, boost * level + tuning.lead * rate
        shares, rests = self._trust.shares, math.hypot(*demand.target.velocity.tolist()) < AT_REST
        self._trust.score(terms, applied, demand.state.position - demand.target.position, tuning, elapsed, rests)
        if self._trust.shares is not shares:
            self.shares = self._trust.shares.copy()
            chance = np.square(demand.corrections) / _LARGE_CORRECTIONS**2
            merit = self.shares[0] - _DOUBT_OF_A_SWING * self.shares[2] + chance
            self.shares[0] *= np.interp(merit, _CONVINCING, (0.0, 1.0))
            self.shares[:2] *= np.interp(self.shares[2], _SWINGING, (1.0, 0.0))
        return lasting + level, jerk - rate
