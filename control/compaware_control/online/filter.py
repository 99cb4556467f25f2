"""The online safety filter: one call measures the last period, forecasts the next, and chooses the input."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from time import perf_counter
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from compaware_control.arrays import Array, as_array
from compaware_control.certificates import Barrier, Certificate
from compaware_control.cone import InputSet
from compaware_control.learning import DynamicsPrior
from compaware_control.loop.conditions import Conditions, Rows
from compaware_control.online.coverage import CheckedBound
from compaware_control.online.delay import DelayLine
from compaware_control.online.forecast import ErrorForecaster
from compaware_control.online.jumps import ResetDetector
from compaware_control.online.learner import ErrorLearner
from compaware_control.online.levels import SampledLevels
from compaware_control.online.observer import Observers
from compaware_control.online.program import FilterProgram
from compaware_control.online.step import FilterStep, Verdict
from compaware_control.system import ControlAffineSystem, Samples
from gpytorch_compaware.utils.checks import require_budget, require_count

_FORMAT, _VERSION = "compaware_control.OnlineSafetyFilter", 1
_JITTER = 0.5  # the share of a period by which a call may be early or late: past it, a period may have been skipped
_OFF_PERIOD = 10  # so many such calls in a row are no accident: the period is wrong
_LONGEST_DELAY = 64  # periods, as in a log. Each costs one evaluation of the model in every call
_BLOCK = 0.5  # the share of the fastest barrier's time constant over which a sample averages, which hides little
_STALE = 0.2  # the share of that time for which one prediction of the GP serves: under half a sample's
_PIECE = 0.002  # s of period for each piece of a refit, which takes about 0.1 ms: a twentieth of the time
_MOST_PIECES = 50  # which finish a refit of one output in a single call
_STEP = 0.5  # the share of a barrier's room that one period may use: β σ may be too small by half
_COLD_STEP = 0.25  # that share before the first fit: g may be four times as large as the model's
_ROUNDING = 1e-7  # that of float32, in which many environments give their states


class _Transition(NamedTuple):
    """The start of a period: all that its end is compared with."""

    time: float
    state: Array
    rows: Rows
    mean: Array
    rivals: Array
    hedge: Array
    bend: Array
    rounding: Array


class OnlineSafetyFilter:
    """A safety filter that needs only a rough model, and learns what that misses from its own calls.

    Its margins are checked against every measurement, but they are estimates, and no proof: a change without
    precedent can carry the state across a barrier before it is seen. `last.verdict` then says so. Use one filter for
    each thread.

    Args:
        nominal: The best model at hand, in torch or on arrays.
        *certificates: Any number of `Barrier`s and other certificates, in torch or on arrays. Their rates are read now.
        period: The time between calls, in s.
        limits: The inputs that the actuators can deliver. None allows any.
        delay: From measuring a state until the input for it begins to act, in s. The conditions are then met at the
            state predicted for that time, with a wider margin. None takes what a fitted `prior` found, or else zero.
        weight: `m × m`, positive definite: the metric in which the input is nearest the reference.
        prior: Gives the learned outputs, the kernel and the noise to start with. None starts cold.
        samples: Earlier measurements to start with. They need a `prior`.
        window: The most samples kept. The cost of the GP is quadratic in it.
        time_budget: Seconds for a call. Learning waits when they are spent, and after a late call the GP uses fewer
            of its actions, which widens the margin. The rest of a call cannot be cut short. Runs then do not repeat.
        max_iterations: The most actions that the GP's prediction uses. None is one for each sample. With fewer, its
            mean is not acted on, and counts into the margin.
        sigma: `"agnostic"` acts on an unfinished mean, with the exact σ. It is an unsafe baseline for comparisons.
        frozen: Read the Python values that torch functions use once, as `for_loop` does. It is faster.

    Attributes:
        last: What the last call did, or None before the first.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If the arguments do not fit each other, or a barrier's rate is too fast for the period.

    Examples:
        >>> from compaware_control import Barrier
        >>> nominal = ControlAffineSystem.from_numpy(lambda x: ([0.0], [[1.0]]), 1, 1)
        >>> guard = OnlineSafetyFilter(nominal, Barrier.from_numpy(lambda x: x - 1, rate=5.0), period=0.01)
        >>> x = np.zeros(1)
        >>> for _ in range(400):
        ...     x = x + 0.01 * (guard(x, [2.0]) + 0.5)  # a current that the model does not know
        >>> bool(0.9 < x[0] < 1), guard.last.held
        (True, True)
    """

    def __init__(
        self,
        nominal: ControlAffineSystem,
        *certificates: Certificate,
        period: float,
        limits: InputSet | None = None,
        delay: float | None = None,
        weight: ArrayLike | None = None,
        prior: DynamicsPrior | None = None,
        samples: Samples | None = None,
        window: int = 100,
        time_budget: float | None = None,
        max_iterations: int | None = None,
        sigma: Literal["combined", "agnostic"] = "combined",
        frozen: bool = False,
    ) -> None:
        listed = [each for given in certificates for each in (given if isinstance(given, list | tuple) else [given])]
        _require_parts(nominal, listed, limits, prior, samples)
        if not (_is_number(period) and 0 < period < math.inf):
            raise ValueError(f"period must be a positive number of seconds, got {period!r}.")
        if delay is None:
            delay = 0.0 if prior is None or prior.basis is None else prior.basis.delay
        if not (_is_number(delay) and 0 <= delay <= _LONGEST_DELAY * period):
            raise ValueError(f"delay must be in seconds, from 0 to {_LONGEST_DELAY} periods; got {delay!r}.")
        if sigma not in ("combined", "agnostic"):
            raise ValueError(f"sigma must be 'combined' or 'agnostic', got {sigma!r}.")
        require_count(least=10, window=window)
        require_budget(max_iterations, time_budget=time_budget)
        n, m = nominal.state_dim, nominal.input_dim
        self.period, self.delay, self.limits, self.time_budget = float(period), float(delay), limits, time_budget
        listed = [each.with_far_sides() if isinstance(each, Barrier) else each for each in listed]
        self.last: FilterStep | None = None
        self._conditions = conditions = Conditions(nominal, listed, frozen)
        example: dict[str, Any] = {"time": 0.0, "parameters": conditions.needs.parameters}
        probes = [conditions(state, **example) for state in 10 * as_array(nominal.probes())[:4]]
        self._levels, self._probe = SampledLevels(listed, conditions.counts, self.period, probes), probes[0]
        self._program = FilterProgram(conditions, self._levels, m, limits, weight)
        self._actions = self._most_actions = window if max_iterations is None else min(window, max_iterations)
        self._pieces, self._branches = min(max(round(self.period / _PIECE), 1), _MOST_PIECES), self._levels.branches

        rows, decay = len(self._levels.is_barrier), self._levels.decay
        self._observers, self._bound = Observers(n, m, decay), CheckedBound(n + rows, decay)
        self._jumps = ResetDetector(n, m, rows, self._program.limits)
        self._learner = ErrorLearner(n, m, rows, window, max(1, round(_BLOCK / decay)))
        self._forecast = ErrorForecaster(n, m, max(1, int(_STALE / decay)), sigma == "agnostic")
        if prior is not None:
            self._learner.start_from(prior, samples)
            if prior.basis is not None:
                self._bound.raise_to(list(prior.outputs), np.multiply(prior.basis.beta, prior.basis.floor))
        self._inputs = DelayLine(self._program.allowed(np.zeros(m)), self.delay / self.period)
        self._off_period = 0
        self._start: _Transition | None = None
        self._time = -self.period
        self._counts: Counter[str] = Counter()
        self._worst = np.full(len(self._branches), -math.inf)

    def __call__(
        self,
        state: ArrayLike,
        reference: ArrayLike | None = None,
        time: float | None = None,
        *,
        parameters: ArrayLike | None = None,
        parameter_rates: ArrayLike | None = None,
    ) -> Array:
        """Return the `m` input for the next period, finite and within the limits, after learning from the last.

        Args:
            state: `n`, as measured now.
            reference: `m`, the input that the policy asks for. None is zero.
            time: In s. Without it, calls are one period apart and the first is at zero.
            parameters: For barriers that have parameters.
            parameter_rates: Their rates of change. None says that they stand still.

        Raises:
            ValueError: If a shape is wrong, or a barrier needs parameters that are not given. Nothing is changed.
        """
        began, (n, m) = perf_counter(), (len(self._observers.best), len(self._inputs.last))
        now = self._time + self.period if time is None else float(time)
        reference = None if reference is None else as_array(reference)
        sample = self._conditions.sample(as_array(state), reference, now, parameters, parameter_rates)
        state, reference, note = sample[:n], sample[n : n + m], None
        replaced = not math.isfinite(sum(reference.tolist()))
        if replaced:
            reference[:], note = self._inputs.last, "The reference is not finite, so the last input stands in for it."
        rows = self._conditions.at(sample)
        if not math.isfinite(now + rows.model.sum() + rows.table[:, :-2].sum()):
            return self._fail(now, "The state or the time is not finite, or the model or a certificate is not there.")
        if len(rows.table) != len(self._probe.table):
            raise ValueError(f"The certificates had {len(self._probe.table)} conditions, and now {len(rows.table)}.")

        verdict, unusual = self._measure(now, state, rows)
        predicted = self._forecast(state, rows.model, self._observers, self._learner, self._actions)
        sizes, floor = np.abs(rows.gradient), self._bound.floor
        rounding = sizes @ np.abs(state) * (_ROUNDING / self.period)
        share = _COLD_STEP if self._learner.stream is None else _STEP
        floors, later = sizes @ floor[:n] + floor[n:] + rounding, rows
        if lag := self._inputs.periods:
            ahead = self._inputs.ahead(state, lambda x: self._conditions.model(x) + predicted.mean, self.period)
            sample = self._conditions.moved(sample, ahead, self.delay)
            later = self._conditions.at(sample, False)
            # A lasting error also spoils that prediction, and one of β σ acts for longer before it is measured.
            floors = np.maximum(floors, np.abs(later.gradient) @ floor[:n] + floor[n:])
            floors, share = floors * math.exp(self._levels.decay * lag), share / (1 + lag)
        choice = self._program(sample, later, predicted, floors, share, self._inputs.last)
        if choice is None:
            return self._fail(now, "The quadratic program could not be solved.")
        verdict = Verdict.OUTSIDE if rows.inside is False else choice.verdict or verdict
        value, shortfall, bound = (
            np.array([rows.levels[:, 0], -choice.margin, choice.bound]).take(self._branches, 1).max(2)
        )
        intervened = replaced or math.dist(choice.input, reference) > 1e-9 * math.hypot(*reference)
        step = FilterStep(choice.input, verdict, intervened, value, -shortfall, bound, note or unusual)
        inputs, self._time = self._record(step), now
        hedge = predicted.hedge(np.append(1.0, self._inputs.acting)) if lag else choice.hedge
        start = _Transition(now, state, rows, predicted.mean, predicted.rivals, hedge, choice.bend, rounding)
        self._start = start if self._inputs.is_known else None
        np.maximum(self._worst, value, out=self._worst)
        self._use_spare_time(began)
        return inputs

    def applied(self, input: ArrayLike) -> None:
        """Say what was really applied, if it was not what the last call returned. Otherwise it passes for an error.

        Args:
            input: `m`, sent in its place, to act after any `delay`. If it is not finite, it is not learned from.

        Raises:
            ValueError: If it has another shape.
        """
        applied, last = as_array(input), self._inputs.last
        if applied.shape != last.shape:
            raise ValueError(f"input must have shape {last.shape}, got {applied.shape}.")
        if np.isfinite(applied).all():
            last[:] = applied
        else:
            self.interrupt()

    def interrupt(self) -> None:
        """Say that the next state does not follow on from the last, as after a reset. All that was learned is kept."""
        self._start = None
        for part in (self._observers, self._bound, self._learner, self._forecast, self._inputs):
            part.interrupt()

    def summary(self) -> dict[str, Any]:
        """Return the figures of all calls so far, as plain values.

        Returns:
            `calls`, and how many were `interventions`; the calls of each of the `verdicts`; the number of
            `measurements`, and the share that the bound covered as `coverage`; the `worst` value of each
            certificate; the learned `outputs`, the `samples` kept and the `refits` finished; the `actions` that a
            prediction may use; and the `fallback_reason`, if torch functions could not be traced.
        """
        counts, learner = self._counts, self._learner
        verdicts = {each.value: counts[each.value] for each in Verdict}
        return {
            "calls": sum(verdicts.values()),
            "interventions": counts["interventions"],
            "verdicts": verdicts,
            "measurements": counts["measurements"],
            "coverage": counts["covered"] / counts["measurements"] if counts["measurements"] else None,
            "worst": self._worst.tolist() if np.isfinite(self._worst).all() else None,
            "outputs": learner.outputs.tolist(),
            "samples": len(learner),
            "refits": learner.refits,
            "actions": min(self._actions, len(learner)),
            "fallback_reason": self._conditions.fallback_reason,
        }

    def state_dict(self) -> dict[str, Any]:
        """Return all that was learned and counted, as tensors and plain values, for `torch.save`."""
        start = self._start
        arrays = start and (start.state, *start.rows, *start[3:])
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "period": self.period,
            **{name: part.state_dict() for name, part in self._parts().items()},
            "time": self._time,
            "input": torch.from_numpy(self._inputs.last.copy()),
            **({"delayed": self._inputs.state_dict()} if self.delay else {}),
            "start": arrays and [torch.from_numpy(each.copy()) for each in arrays],
            "counts": dict(self._counts),
            "worst": self._worst.tolist(),
            "bends": self._levels.bends,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on, to within rounding, as the filter that was saved. Call `interrupt` next if the robot has moved.

        Args:
            state: Of a filter with the same model, certificates, period and delay.
                `gpytorch_compaware.archive.load_archive` reads it safely from a file.

        Raises:
            ValueError: If the state is damaged, of a later version, or does not suit this filter, which is unchanged.
        """
        if not isinstance(state, Mapping) or state.get("format") != _FORMAT:
            raise ValueError("This is not the state_dict of an OnlineSafetyFilter.")
        if state.get("version") != _VERSION:
            raise ValueError(f"The state has version {state.get('version')!r}; this release reads {_VERSION}.")
        loaded = {f"_{name}": part for name, part in copy.deepcopy(self._parts()).items()}
        try:
            if not math.isclose(state["period"], self.period):
                raise ValueError(f"its period is {state['period']} s, and this one's {self.period} s")
            for name, part in loaded.items():
                part.load_state_dict(state[name[1:]])
            loaded["_inputs"] = inputs = DelayLine(_like(self._inputs.last, state["input"]), self._inputs.periods)
            if self.delay or "delayed" in state:
                inputs.load_state_dict(state["delayed"])
            loaded |= {
                "_time": float(state["time"]),
                "_start": state["start"] and self._transition(state["time"], state["start"]),
                "_counts": Counter({name: int(count) for name, count in state["counts"].items()}),
                "_worst": np.array(state["worst"], float).reshape(self._worst.shape),
            }
            bends = bool(state["bends"])
        except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
            raise ValueError(f"The saved filter is damaged, or does not suit this one: {error}") from error
        vars(self).update(loaded, last=None)
        self._levels.bends = bends

    def _parts(self) -> dict[str, Any]:
        return {name: vars(self)[f"_{name}"] for name in ("observers", "bound", "jumps", "learner", "forecast")}

    def _transition(self, time: float, saved: list[torch.Tensor]) -> _Transition:
        state, model, table, mean, rivals, hedge, bend, rounding = saved
        like, (entries, conditions) = self._probe, (each[:, 0] for each in self._probe)
        rows = Rows(_like(like.model, model), as_array(table).reshape(like.table.shape).copy())
        predicted = _like(like.model, mean), _like(self._observers.errors, rivals), _like(entries, hedge)
        allowances = _like(conditions, bend), _like(conditions, rounding)
        return _Transition(float(time), _like(entries, state), rows, *predicted, *allowances)

    def _measure(self, now: float, state: Array, rows: Rows) -> tuple[Verdict, str | None]:
        """Score the last period's forecast, and learn from it. Return how the bound did, and any note."""
        start = self._start
        if start is None:
            return Verdict.UNCHECKED, None
        interval, before = now - start.time, start.rows
        self._off_period = self._off_period + 1 if abs(interval - self.period) > _JITTER * self.period else 0
        if self._off_period:
            self.interrupt()
            passed = f"{interval:.3g} s passed in place of {self.period:.3g} s"
            if self._off_period == _OFF_PERIOD:
                advice = "so the filter learns nothing and only trusts the model. Give it the true period"
                warnings.warn(f"Calls keep missing their period ({passed}), {advice}.", stacklevel=3)
            return Verdict.UNCHECKED, f"{passed}, and were not learned from."
        n, point = len(state), np.concatenate([start.state, (1.0,), self._inputs.acting])
        weights, slope = point[n:], (state - start.state) / interval
        error, (bend, slip) = slope - before.model @ weights, self._levels.measure(before, rows, slope, interval)
        if self._jumps.is_jump(error, bend, before, rows, weights):
            self.interrupt()
            return Verdict.UNCHECKED, "The state or a barrier jumped, as at a reset, and this was not learned from."

        gradient, bound, miss = before.gradient, self._bound, error - start.mean @ weights
        self._observers.update(point, error, miss - start.rivals)
        self._learner.observe(point, error, before.model, gradient)
        sizes, errors = np.abs(gradient), np.concatenate([miss, np.maximum(bend - start.bend, 0.0) + slip])
        self._levels.notice(bend, sizes @ np.abs(slope), start.rounding)

        def within(errors: Array, allowed: Array) -> np.ndarray:
            return gradient @ errors[:n] + errors[n:] <= sizes @ allowed[:n] + allowed[n:] + start.rounding

        floor = bound.floor
        bound.score(errors, np.abs(self._observers.errors[-2]))
        covered = within(bound.error, bound.allowed)
        if not (held := bool(covered.all())):  # β σ keeps the barriers too, for as long as it covers each error
            covered |= within(errors, floor + np.pad(start.hedge, (0, len(bend))))
            held = bool(covered[self._program.binding].all())
        self._counts["measurements"] += 1
        self._counts["covered"] += held
        return Verdict.HELD if held else Verdict.MISSED, None

    def _use_spare_time(self, began: float) -> None:
        end = math.inf if self.time_budget is None else began + self.time_budget
        late = perf_counter() > end
        self._actions = self._actions * 3 // 4 if late else min(self._actions + 1, self._most_actions)
        if not self._forecast.was_busy:  # which keeps the calls about equally long
            self._learner.work(self._pieces, lambda: perf_counter() < end)

    def _fail(self, now: float, note: str) -> Array:
        self.interrupt()
        self._time = now if math.isfinite(now) else self._time + self.period
        unknown = np.full(len(self._worst), math.nan)
        allowed = self._program.allowed(self._inputs.last)  # what was said to be applied need not be allowed
        return self._record(FilterStep(allowed, Verdict.FAILED, True, unknown, unknown, unknown, note))

    def _record(self, step: FilterStep) -> Array:
        self.last = step
        self._inputs.send(step.input)
        self._counts[step.verdict.value] += 1
        self._counts["interventions"] += step.intervened
        return step.input.copy()


def _is_number(value: object) -> bool:
    return isinstance(value, Real)


def _like(example: Array, saved: torch.Tensor) -> Array:
    """Return a saved tensor as an array, if it is finite and has an example's shape."""
    if saved.shape != example.shape or not saved.isfinite().all():
        raise ValueError(f"an array of shape {tuple(saved.shape)} should be finite, and of shape {example.shape}")
    return as_array(saved).copy()


def _require_parts(nominal: Any, certificates: list[Any], limits: Any, prior: Any, samples: Any) -> None:
    kinds = [
        ("nominal", nominal, ControlAffineSystem),
        *(("Each certificate", each, Certificate) for each in certificates),
    ]
    optional = [("limits", limits, InputSet), ("prior", prior, DynamicsPrior), ("samples", samples, Samples)]
    for name, value, kind in kinds + [each for each in optional if each[1] is not None]:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be of the class {kind.__name__}, got {type(value).__name__}.")
    if not certificates:
        raise ValueError("Give at least one certificate, such as a Barrier.")
    if limits is not None and limits.dim != nominal.input_dim:
        raise ValueError(f"The limits are for {limits.dim} inputs, but the model has {nominal.input_dim}.")
    if prior is None and samples is not None:
        raise ValueError("samples need a prior, such as DynamicsPrior.fit(nominal, samples).")
    if prior is not None and (prior.nominal.state_dim, prior.nominal.input_dim) != (
        nominal.state_dim,
        nominal.input_dim,
    ):
        raise ValueError("The prior is for a model with other numbers of states or inputs.")
    if samples is not None:
        theirs, ours = (as_array(each.fingerprint(each.probes())) for each in (prior.nominal, nominal))
        if not np.allclose(theirs, ours, rtol=1e-4, atol=1e-4 * np.abs(ours).max()):  # either may be in float32
            raise ValueError("The prior is for another nominal model, so its samples would teach the wrong errors.")
