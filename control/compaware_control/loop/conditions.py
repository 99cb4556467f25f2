"""A nominal model and its certificates at one state, on arrays: all that a control loop needs but the GP and a solver.

Whatever is written in torch goes on one tape, recorded from the code that a controller's own call runs. A model on
arrays is an argument of that tape. A barrier on arrays is differenced, in `array_barrier`.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.array_models import MujocoDynamics
from compaware_control.arrays import Array, as_array
from compaware_control.certificates import Barrier, Certificate
from compaware_control.certificates.array_energy import ArrayEnergy
from compaware_control.certificates.certificate import least_margins, needs_of
from compaware_control.certificates.context import Context
from compaware_control.certificates.gradient_check import fails_screening, short_step
from compaware_control.cone import assembly
from compaware_control.differences import STEP, Differences, generic_direction
from compaware_control.loop.array_barrier import ArrayBarrier
from compaware_control.loop.replay import Replay
from compaware_control.system import ControlAffineSystem
from gpytorch_compaware import compiled

_EPSILON = float(np.finfo(float).eps)  # a tape computes in float64, whatever the dtype
_EXAMPLE_SCALES = (1.0, -1.0, 3.0, -10.0, 30.0)  # of the probes: states from 0.1 to 3 in size, on both sides of zero


class Rows(NamedTuple):
    """The conditions gradientᵀ ẋ ≤ powerᵀ [1; u] at one state: c of them, on the last level of each barrier.

    Attributes:
        model: `n × (1 + m)`, the nominal [f g].
        table: Holds the properties below, side by side.
    """

    model: Array
    table: Array

    @property
    def gradient(self) -> Array:
        """`c × n`."""
        return self.table[:, : len(self.model)]

    @property
    def power(self) -> Array:
        """`c × (1 + m)`, with `time_rate` already taken off."""
        return self.table[:, len(self.model) : sum(self.model.shape)]

    @property
    def levels(self) -> Array:
        """`c × r`: E, ψ₁ and so on, for the nominal drift. A row of lower degree repeats its last."""
        return self.table[:, sum(self.model.shape) : -3]

    @property
    def time_rate(self) -> Array:
        """`c`, the rate at which the last level changes at a fixed state."""
        return self.table[:, -3]

    @property
    def penalties(self) -> Array:
        """`c`, infinite where a condition is hard."""
        return self.table[:, -2]

    @property
    def inside(self) -> bool | None:
        """Whether no level of any barrier is above zero. None without a barrier."""
        flags = self.table[:, -1].tolist()  # 1 inside, 0 outside, and 2 for a row that is no barrier's
        least = min(flags)
        return None if least == 2 else least == 1

    def constraints(self, outputs: ArrayLike, mean: Array, factors: Array, beta: Array) -> tuple[Array, Array]:
        """Return the affine parts and the cones that a `ConeSolver` takes, given what is learned of k entries of ẋ.

        Args:
            outputs: `k`, the indices of those entries.
            mean: `k × w`, the correction of the model, with w = 1 + m, or 1 if g is known.
            factors: `k × terms × r × w`, as in an `AffinePrediction`.
            beta: `k`.

        Raises:
            ValueError: If the shapes do not agree.
        """
        outputs, mean, factors = np.array(outputs, np.int64), as_array(mean), as_array(factors)
        (n, width), (k, terms, rank, _) = self.model.shape, factors.shape
        fits = factors.shape[::3] == mean.shape and len(outputs) == len(beta) == k and mean.shape[1] <= width
        if not (fits and all(0 <= output < n for output in outputs.tolist())):
            raise ValueError(f"Outputs {outputs} of {n} do not fit shapes {mean.shape}, {factors.shape}, {beta.shape}.")
        affine, cones = np.empty((len(self.table), width)), np.empty((len(self.table), k * terms, rank, width))
        loops = compiled.choose("cone") or assembly
        loops.assemble(self.table, self.model, outputs, mean, factors, as_array(beta), affine, cones)
        return affine, cones


@dataclass(frozen=True, eq=False)
class _Linearised:
    """Stands in for dynamics on a tape: f as its tangent at one state, which is all that relative degree 2 needs."""

    state: Tensor
    value: Tensor
    jacobian: Tensor
    outputs = ()

    @property
    def nominal(self) -> "_Linearised":
        return self

    def drift(self, states: Tensor) -> Tensor:
        return self.value + (states - self.state) @ self.jacobian.mT


class Conditions:
    """A function from one state to the `Rows` of some certificates. Use one for each thread.

    Args:
        nominal: The model, in torch or on arrays.
        certificates: Any mix of those in torch and on arrays.
        frozen: Read the Python values that torch functions use once, and do not check for changes.

    Attributes:
        needs: Whether a call needs the time, and which parameters.
        relied_on: `n` truth values: the entries of ẋ that the lower levels of barriers have taken as exactly nominal.
        penalties: `c`, as they were when this was made.
        counts: The number of rows of each certificate, likewise.
        branched: Whether some value of a barrier has several rows.

    Raises:
        ValueError: If a certificate does not fit the model.
        TypeError: If one poses its own `constraint`, which has no form on arrays.
    """

    def __init__(self, nominal: ControlAffineSystem, certificates: Iterable[Certificate], frozen: bool = False) -> None:
        self._nominal, self._certificates, self._frozen = nominal, list(certificates), frozen
        for certificate in self._certificates:
            if not certificate.has_plain_constraint():
                raise TypeError(f"A {type(certificate).__name__} has a constraint method of its own.")
            certificate.check(nominal)
        self.needs = needs_of(self._certificates)
        self._degree = max(certificate.relative_degree for certificate in self._certificates)
        self._sizes = nominal.state_dim, nominal.input_dim
        self._has_context = bool(self.needs)
        self._blank = np.zeros(sum(self._sizes) + self._has_context * (1 + 2 * math.prod(self.needs.shape)))

        # Each part is a barrier on arrays, or a run of certificates in torch.
        self._parts: list[ArrayBarrier | list[Certificate]] = []
        for on_arrays, run in itertools.groupby(self._certificates, _is_on_arrays):
            members = list(run)
            self._parts += [ArrayBarrier(each, self._degree) for each in members] if on_arrays else [members]
        self._runs = [part for part in self._parts if isinstance(part, list)]
        self._torch_degree = max((each.relative_degree for run in self._runs for each in run), default=0)
        self._arrays = nominal.on_arrays if self._torch_degree <= 2 else None
        self._one_run = frozen and self._arrays is None and self._degree == len(self._runs) == len(self._parts) == 1
        self._rely_on(np.zeros(nominal.state_dim, bool))
        self._replay: Replay | None = None
        if self._runs or self._arrays is None:
            examples = [self._example(scale) for scale in _EXAMPLE_SCALES]
            self._replay = Replay(self._in_torch, examples, None if frozen else self._readings)
        for state in as_array(nominal.probes())[: 1 + 4 * (self._degree > 1)]:  # which also fills `relied_on`
            self.penalties = self(state, time=0.0, parameters=self.needs.parameters).penalties
        self.counts = [len(certificate.owners) for certificate in self._certificates]
        self.branched = any(len(set(each.owners)) < len(each.owners) for each in self._certificates)

    def __reduce__(self) -> tuple[Any, ...]:
        """Make a copy by tracing again, since a copied tape would no longer follow the tensors that it reads."""
        return type(self), (self._nominal, self._certificates, self._frozen)

    @property
    def fallback_reason(self) -> str | None:
        """Why torch has had to be called in place of the tape, or None."""
        return None if self._replay is None else self._replay.fallback_reason

    def __call__(
        self,
        state: ArrayLike,
        reference: ArrayLike | None = None,
        time: float | None = None,
        parameters: ArrayLike | None = None,
        parameter_rates: ArrayLike | None = None,
    ) -> Rows:
        """Return the rows at one state, for the arguments of a controller's call. They are NaN if the state is."""
        return self.at(self.sample(state, reference, time, parameters, parameter_rates))

    def sample(
        self,
        state: ArrayLike,
        reference: ArrayLike | None,
        time: float | None,
        parameters: ArrayLike | None,
        parameter_rates: ArrayLike | None,
    ) -> Array:
        """Return a call's arguments, flattened and joined. The last three are there only if a barrier needs any.

        Raises:
            ValueError: If a shape is wrong, or a barrier needs what the call does not give.
        """
        (n, m), needs, sample = self._sizes, self.needs, self._blank.copy()
        sample[:n] = checked_argument("state", state, (n,))
        if reference is not None:
            sample[n : n + m] = checked_argument("reference", reference, (m,))
        if self._has_context or parameters is not None or parameter_rates is not None:
            needs.require(time, parameters, parameter_rates)
            sample[n + m] = checked_argument("time", time, ())
            given = sample[n + m + 1 :].reshape(2, *needs.shape)
            given[0] = checked_argument("parameters", parameters, needs.shape)
            given[1] = checked_argument("parameter_rates", parameter_rates, needs.shape)
        return sample

    def moved(self, sample: Array, state: Array, elapsed: float) -> Array:
        """Return a sample at another state and some seconds later, with the parameters moved at their rates."""
        later, first = sample.copy(), sum(self._sizes)
        later[: len(state)] = state
        if self.needs:
            parameters, rates = later[first + 1 :].reshape(2, -1)
            later[first] += elapsed
            parameters += elapsed * rates
        return later

    def at(self, sample: Array, check: bool = True) -> Rows:
        """Return the rows for a `sample`. Without `check`, Python values count as changed only if they last were."""
        n, m = self._sizes
        state = sample[:n]
        # A tape drops products with zero, so it could overlook an entry that is not finite.
        if not math.isfinite(sum(state.tolist())):
            return self._undefined()
        if self._replay is None:
            assert self._arrays is not None
            model, tables = self._arrays(state), []
        elif self._one_run:
            return Rows(*self._replay(sample, check))
        else:
            model, *tables = self._replayed(self._replay, sample, check)
        if len(tables) == len(self._parts) == 1:
            return Rows(model, tables[0])
        blocks = [
            tables.pop(0) if isinstance(part, list) else part(state, sample[n + m :], model, self._drift_slopes)
            for part in self._parts
        ]
        return Rows(model, np.concatenate(blocks))

    def model(self, state: Array) -> Array:
        """Return the nominal [f g], `n × (1 + m)`, at a finite state."""
        if self._arrays is not None:
            return self._arrays(state)
        assert self._replay is not None
        return self._replay(self.sample(state, None, 0.0, self.needs.parameters, None), False)[0]

    def models(self, states: Array) -> Array:
        """Return `points × n × (1 + m)`, the `model` at each of some states."""
        if self._arrays is not None:
            return np.array([self._arrays(state) for state in states])
        assert self._replay is not None
        samples = np.tile(self.sample(states[0], None, 0.0, self.needs.parameters, None), (len(states), 1))
        samples[:, : states.shape[1]] = states
        return self._replay.first_results(samples)

    def margins(self, margins: Array) -> Array:
        """Return a margin for each value of each certificate, given one for each row: the least of its branches."""
        if not self.branched and self.fallback_reason is None:
            return margins
        return least_margins(self._certificates, torch.from_numpy(margins)).numpy()

    def _replayed(self, replay: Replay, sample: Array, check: bool) -> list[Array]:
        """Return the model, and the table of each run of certificates in torch."""
        state, arguments = sample[: self._sizes[0]], sample
        if self._arrays is not None:
            model, slopes = self._arrays(state), np.zeros((len(state),) * 2)
            if self._torch_degree > 1:
                slopes = self._drift_slopes(state, model, self.relied_on)
            arguments = np.concatenate([sample, model, slopes], None)
        results = replay(arguments, check)
        if check and not self._frozen and replay.on_tape and self._has_wrong_slope(replay, arguments, results):
            results = replay.in_torch(arguments)  # which takes a closer look, and then differences if it must
            if any(certificate.is_differenced for certificate in self._certificates):
                replay.fallback_reason = "at some states a part of its functions is hidden from autograd"
        if self._torch_degree > 1 and self._rely_on(abs(results.pop()) > 0) and self._arrays is not None:
            return self._replayed(replay, sample, False)
        return results

    @np.errstate(all="ignore")
    def _has_wrong_slope(self, replay: Replay, arguments: Array, results: list[Array]) -> bool:
        """Screen the tape's gradients by its own values, since a trace repeats what autograd overlooks."""
        (n, m), moved = self._sizes, arguments.copy()
        direction = generic_direction(n)
        shift = short_step(_EPSILON) * direction
        moved[:n] += shift
        if self._arrays is not None:  # f moves along its tangent
            moved[-n * (n + 1 + m) : -n * n : 1 + m] += arguments[-n * n :].reshape(n, n) @ shift
        runs, size = slice(1, 1 + len(self._runs)), max(map(abs, arguments[:n].tolist()))
        for here, there in zip(results[runs], replay(moved, False)[runs], strict=True):
            gradient, last = here[:, :n], -4  # the column of the last level, which holds the errors of all before it
            slopes = gradient @ direction, there[:, :n] @ direction
            if fails_screening((here[:, last], there[:, last]), slopes, abs(gradient).sum(1), _EPSILON, size):
                return True
        return False

    def _rely_on(self, entries: np.ndarray) -> bool:
        """Add entries to `relied_on`, and return whether any was new."""
        known = getattr(self, "relied_on", None)
        if known is not None and not (entries > known).any():
            return False
        self.relied_on = entries if known is None else entries | known
        self._relied = rows = np.flatnonzero(self.relied_on)
        n, self._kinematics = len(entries), None
        if self._arrays is not None and isinstance(self._arrays.function, MujocoDynamics) and (rows < n // 2).all():
            self._kinematics = np.eye(n, n, n // 2)  # the rate of qpos is qvel, which spares a second simulation
        step = STEP if self._arrays is None else self._nominal.drift.function.step  # type: ignore[attr-defined]
        self._differences = Differences(lambda state: self.model(state)[rows, 0], step)
        return True

    def _drift_slopes(self, state: Array, model: Array, entries: np.ndarray) -> Array:
        """Return the `n × n` Jacobian of f. Only the rows that are relied on, with these entries, need be right."""
        self._rely_on(entries)
        if self._arrays is not None and self._arrays.jacobian is not None:
            return self._arrays.drift_jacobian(state)
        if self._kinematics is not None:
            return self._kinematics
        slopes = np.zeros((len(state), len(state)))
        if len(self._relied):
            slopes[self._relied] = self._differences(state, model[self._relied, 0])
        return slopes

    def _undefined(self) -> Rows:
        n, m = self._sizes
        table = np.full((len(self.penalties), n + 1 + m + self._degree + 3), math.nan)
        table[:, -2] = self.penalties
        table[:, -1] = 0 if any(isinstance(each, Barrier) for each in self._certificates) else 2
        return Rows(np.full((n, 1 + m), math.nan), table)

    def _example(self, scale: float) -> list[Tensor]:
        """Return arguments of the tape that differ in every entry from those at another scale."""
        n, m = self._sizes
        states = scale * self._nominal.probes()[int(abs(scale)) % 11].unsqueeze(0)
        arguments = [states, states.new_full([1, m], scale)]
        if (example := self.needs.example(states)) is not None:
            shift = math.sin(scale) / 100
            arguments += [example.time + abs(scale), example.parameters + shift, example.parameter_rates + shift]
        if self._arrays is not None:
            arguments += [self._nominal.predict(states).mean, states.new_full([1, n, n], scale)]
        return arguments

    def _in_torch(self, states: Tensor, reference: Tensor, *rest: Tensor) -> list[Tensor]:
        """Return the model, the table of each run, and for high-order barriers what they rely on."""
        context = Context(*rest[:3]) if self.needs else None
        if self._arrays is None:
            dynamics: Any = self._nominal
            model = dynamics.predict(states).mean[0]
        else:
            model = rest[-2][0]
            dynamics = _Linearised(states, model[:, 0], rest[-1][0])
        results, reliance = [model], states.new_zeros(states.shape[1])
        for run in self._runs:
            conditions = [each.condition(dynamics, states, reference, context if each.needs else None) for each in run]
            results.append(torch.cat([self._table(*pair) for pair in zip(run, conditions, strict=True)]))
            for condition in conditions:
                for level in condition.levels[:-1]:
                    reliance = reliance + level.gradient.abs().reshape(-1, len(reliance)).sum(0)
        return results + [reliance] * (self._torch_degree > 1)

    def _table(self, certificate: Certificate, condition: Any) -> Tensor:
        last = condition.levels[-1]
        values = [level.value for level in condition.levels]
        penalty = math.inf if certificate.penalty is None else certificate.penalty.reshape(()).to(last.value.device)
        flag = condition.inside if isinstance(certificate, Barrier) else 2
        columns = [*values, *[last.value] * (self._degree - len(values)), last.time_derivative, penalty, flag]
        zeros = torch.zeros(last.value.numel(), 1, dtype=torch.float64, device=last.value.device)
        wide = [part.reshape(len(zeros), -1).double() for part in (last.gradient, condition.power)]
        return torch.cat(
            [*wide, *(zeros + (each.reshape(-1, 1) if isinstance(each, Tensor) else each) for each in columns)], 1
        )

    def _readings(self, states: Tensor, reference: Tensor, *rest: Tensor) -> list[Tensor]:
        """Return the values of all the user's torch functions and settings."""
        context = Context(*rest[:3]) if self.needs else None
        found = [self._nominal.drift(states), self._nominal.input_matrix(states)] if self._arrays is None else []
        for certificate in itertools.chain(*self._runs):
            found += certificate.readings(states, reference, context if certificate.needs else None)
        return found


def _is_on_arrays(certificate: Certificate) -> bool:
    plain = type(certificate) is Barrier and isinstance(certificate.shape, torch.nn.Identity)
    return plain and isinstance(certificate.rows, ArrayEnergy) and certificate.relative_degree <= 2


def checked_argument(name: str, value: Any, shape: Sequence[int]) -> Array:
    """Return an argument as an array of one shape. None is zeros."""
    if value is None:
        return np.zeros(shape)
    if type(value) is not np.ndarray and isinstance(value, Tensor):
        value = as_array(value) if value.ndim else value.item()
    array = np.asarray(value, np.float64)
    if array.shape != shape:
        batch = " For a batch, call a controller itself." * (array.shape[1:] == shape)
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.{batch}")
    return array
