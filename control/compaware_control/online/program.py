"""The input of the online filter, which is the nearest to the reference that meets the limits and each condition.

    eᵀ (nominal + forecast)(x, u) + |e|ᵀ floor + bend(u) + max(|e|ᵀ β σ(x, u) − spare, 0) ≤ power(x, u)

Here e is the condition's gradient, and ẋ stands for the slope from this sample to the next. The floor covers the
errors that last (`coverage`). β σ is that of the next period alone, after which the observers have measured it. So it
need only be kept from carrying the state across a barrier in that period, and *spare* is the room that there is for it.
A GP that knows next to nothing would ask for violent inputs, so its term may at most stop a level from rising and
double the floor. The verdict says when that is too little.

A soft condition that is no barrier is an aim, and gets the forecast alone: a margin would only raise its gain.

The two terms that are not affine in u are evaluated at the answer of a quadratic program, which is solved again with
tighter rows if they do not fit. That is many times quicker than a cone program. But no tighter row makes up for
a long step along a curved barrier, so then the reference is drawn back towards the last input.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compaware_control.arrays import Array
from compaware_control.cone import ConeSolver, InputSet, Status
from compaware_control.cone.direct import limit_arrays
from compaware_control.loop.conditions import Conditions, Rows
from compaware_control.online.forecast import ErrorForecast
from compaware_control.online.levels import SampledLevels
from compaware_control.online.step import Verdict

_SOLVES = 4  # the most in one call. They aim past the shortfall by a tenth, then by four times as much each time
_RETREATS = (1 / 4, 1 / 16, 1 / 128, 0.0)  # shares of the change of input to try in turn. A bend falls with the square


class Choice(NamedTuple):
    """The `m` input and `n` values of β σ there, with each of the c conditions' margin, bound and bend.

    The verdict is None if every condition is met.
    """

    input: Array
    hedge: Array
    margin: Array
    bound: Array
    bend: Array
    verdict: Verdict | None


class FilterProgram:
    """The problem above, for some conditions and their levels.

    Attributes:
        limits: The matrix and the bounds of the allowed inputs.
        binding: `c` truth values: the conditions that get margins.
    """

    def __init__(
        self,
        conditions: Conditions,
        levels: SampledLevels,
        input_dim: int,
        limits: InputSet | None,
        weight: ArrayLike | None,
    ) -> None:
        self._conditions, self._levels, self._solver = conditions, levels, ConeSolver(input_dim, weight)
        self._metric = input_dim, weight
        self.limits = limit_arrays(limits) or (np.zeros((0, input_dim)), np.zeros(0))
        self._no_cones = np.zeros((len(levels.is_barrier), 0, 0, 1 + input_dim))
        self._zeros = np.zeros(len(levels.is_barrier))
        self.binding = levels.is_barrier | np.isinf(conditions.penalties)
        self._all_binding = bool(self.binding.all())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}  # which holds a module of compiled loops

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _solver=ConeSolver(*state["_metric"]))

    def allowed(self, inputs: Array) -> Array:
        """Return the nearest input within the limits."""
        return self._solver(np.zeros((0, 1 + len(inputs))), reference=inputs, limits=self.limits).input

    def __call__(
        self, sample: Array, rows: Rows, forecast: ErrorForecast, floors: Array, share: float, last: Array
    ) -> Choice | None:
        """Return the choice, or None if the solver fails.

        Args:
            sample: The call's arguments, as `Conditions.sample` joins them.
            rows: The conditions there.
            forecast: Of the model's error there.
            floors: `c`.
            share: How much of the room between a barrier and zero one period may use, whatever its rate.
            last: `m`, the last input.
        """
        n, width = rows.model.shape
        choice, tangent = self._solve(sample[n : n + width - 1], sample, rows, forecast, floors, share)
        if tangent is None:
            return choice
        for kept in _RETREATS:
            if choice is None or choice.verdict is not Verdict.INFEASIBLE:
                break
            other = self._solve(last + kept * (tangent - last), sample, rows, forecast, floors, share)[0]
            if other is not None and (other.verdict is not Verdict.INFEASIBLE or self._is_nearer(other, choice)):
                choice = other
        return choice

    def _is_nearer(self, one: Choice, other: Choice) -> bool:
        return bool(one.margin[self.binding].min() > other.margin[self.binding].min())

    def _solve(
        self, reference: Array, sample: Array, rows: Rows, forecast: ErrorForecast, floors: Array, share: float
    ) -> tuple[Choice | None, Array | None]:
        """Return the choice nearest a reference, and the answer of the first program if that was feasible."""
        width, levels, gradient, power = rows.model.shape[1], self._levels, rows.gradient, rows.power
        model, sizes, level = rows.model + forecast.mean, np.abs(gradient), rows.levels[:, -1]
        if not self._all_binding:
            sizes, floors = sizes * self.binding[:, None], floors * self.binding
        allowed = power[:, 0] + rows.time_rate  # the rate at which each level may rise
        spare = (-share / levels.period * level - allowed) * (levels.is_barrier & (level < 0))
        affine = gradient @ model - power
        affine[:, 0] += floors - np.minimum(spare, 0.0)
        spare, penalties, tangent = np.maximum(spare, 0.0), rows.penalties.copy(), None
        tightened = bend = self._zeros
        weights, choice, least = np.ones(width), None, [np.inf]
        for solve in range(_SOLVES):
            inputs, status, room = self._solver.unchecked(affine, self._no_cones, penalties, *self.limits, reference)
            if status == Status.FAILED or (solve and status == Status.INFEASIBLE):
                break
            weights[1:] = inputs
            hedge = forecast.hedge(weights)
            needed = np.maximum(sizes @ hedge - spare, 0.0)
            if status == Status.SATISFIED and not (solve or levels.bends or needed.any()):  # as in most calls
                return Choice(inputs, hedge, room, floors, bend, None), None
            if not solve and status != Status.INFEASIBLE:
                tangent = inputs
            if levels.bends:
                bend = self._bend(sample, rows, model @ weights) * self.binding
            margin, met = room + tightened - needed - bend, np.minimum(needed, np.abs(allowed) + floors)
            rounding = 1e-9 * (np.abs(affine) @ np.abs(weights))  # ten times the solver's own tolerance
            # By how much the conditions are missed, without the GP's term and with it.
            missed = [float(((each - rounding) * self.binding).max(initial=0)) for each in (-margin - needed, -margin)]
            if missed > least:  # β σ has grown by more than the tighter rows gained
                break
            verdict, least = Verdict.INFEASIBLE if missed[0] else Verdict.UNSURE if missed[1] else None, missed
            choice = Choice(inputs, hedge, margin, floors + needed, bend, verdict)
            room = np.maximum(room, 0.0)  # the slack that a soft row has taken is paid for already
            short = met + bend - tightened - room
            if status == Status.INFEASIBLE or (short <= rounding).all():
                break
            more = (short > rounding) * (room + (1 + 0.1 * 4**solve) * short)
            tightened = tightened + more
            affine[:, 0] += more
        return choice, tangent

    def _bend(self, sample: Array, rows: Rows, slope: Array) -> Array:
        """Return how much faster than its gradient says each last level will rise, along a step with the `n` slope."""
        conditions, period = self._conditions, self._levels.period
        ahead = conditions.at(conditions.moved(sample, sample[: len(slope)] + period * slope, period), False)
        return np.fmax(self._levels.bend(rows, ahead, slope, period), 0.0)
