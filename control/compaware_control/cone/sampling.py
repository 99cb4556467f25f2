"""Sampled-data control: an input that meets the hard constraints for as long as it is held.

A constraint c(x, u) ≤ 0 that holds at a sample can fail before the next. With x(τ) the path of the mean dynamics under
a held input u, the condition imposed instead is, at five evenly spaced times τ from one sample to the next,

    c(x(τ), u) + deviation(τ) + integration(τ) + bulge(τ) ≤ 0.

deviation     For each learned output, the most that c rises when the path is pushed by ±β σ, summed over the outputs.
integration   How much c changes when the path is moved by each of two estimates of the integrator's error.
bulge         What c can rise between two neighbouring times, with twice the greatest curvature seen.

The path depends on u, so the condition is linearised and solved again until it holds. Earlier linearisations are kept
as cuts, which stops the search from cycling. The status comes from the condition itself, evaluated at the final input.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from compaware_control.arrays import Array
from compaware_control.cone.direct import Answer, ConeSolver
from compaware_control.cone.problem import Status

_TIMES = np.linspace(0, 1, 5)
_MOST_ROUNDS = 20  # by the eighth, a round aims past the whole of a violation
_MOST_REFINEMENTS = 3  # of an input that already holds, which only bring it nearer the reference
_MOST_STEPS = 128  # of the integrator in one period. What error is left then goes into the allowance
_PATH_ERROR = 1e-3  # the share of a path's length above which it is integrated again, in twice the steps
_OVERSHOOT = 0.01  # the share of a violation by which a round aims past it, doubled in each round
_SETTLED = 0.05  # the share of the correction for sampling that is not worth another round


class Model(Protocol):
    """A controller's dynamics and constraints, at any states, on float64 arrays."""

    def rates(self, states: Array) -> tuple[Array, Array]:
        """Return the prediction of ẋ as a function of [1; u].

        Args:
            states: `points × n`.

        Returns:
            The `points × n × (1 + m)` mean, and the `points × n × k × r × (1 + m)` cones whose lengths sum to β σ.
        """

    def rows(self, states: Array, owners: np.ndarray, elapsed: Array) -> tuple[Array, Array]:
        """Return the constraints at states that are reached between samples.

        Args:
            states: `points × n`.
            owners: `points`, the index of the sample from which each is reached, whose reference and context it takes.
            elapsed: `points`, the time since that sample, in s.

        Returns:
            The `points × constraints × (1 + m)` affine parts and the `points × constraints × k × r × (1 + m)` cones.
        """


@dataclass(frozen=True, eq=False)
class SampledProblem:
    """The problems of a batch of samples, under a zero-order hold.

    Attributes:
        model: The dynamics and the constraints.
        solver: For the controller's weight.
        penalties: `constraints`, infinite where hard. A soft one is enforced at the sample, and checked throughout.
        limits: The matrix and bound of the allowed inputs, or None.
        outputs: The learned entries of ẋ.
        sample_time: For how long an input is held, in s.
    """

    model: Model
    solver: ConeSolver
    penalties: Array
    limits: tuple[Array, Array] | None
    outputs: Sequence[int]
    sample_time: float

    @np.errstate(all="ignore")  # a problem that is not finite is reported by its status
    def solve(self, states: Array, references: Array, affine: Array, cones: Array) -> list[Answer]:
        """Return an answer for each sample, whose margins are the least over the hold.

        Args:
            states: `points × n`.
            references: `points × m`.
            affine: `points × constraints × (1 + m)`, at the samples.
            cones: `points × constraints × k × r × (1 + m)`, at the samples.
        """
        searches = [_Search(self, *sample) for sample in zip(references, affine, cones, strict=True)]
        for _ in range(_MOST_ROUNDS):
            owners = np.flatnonzero([not search.done for search in searches])
            if not len(owners):
                break
            inputs = np.array([searches[owner].trial for owner in owners])
            for owner, *rows in zip(owners, *self._linearise(states[owners], inputs, owners), strict=True):
                searches[owner].advance(*rows)
        return [search.answer for search in searches]

    def _linearise(self, states: Array, inputs: Array, owners: np.ndarray) -> tuple[Array, Array]:
        """Return `points × times × constraints` rows, whose value and slope at the inputs are the condition's."""
        (points, n), m, learned = states.shape, inputs.shape[1], len(self.outputs)
        # The paths from each state: its own, one for a nudge of each input, and two for each learned output.
        nudges = self._nudges(states, inputs)
        held = np.repeat(inputs[:, None], 1 + m + 2 * learned, 1)
        held[:, 1 : 1 + m] += nudges[:, None] * np.eye(m)
        axes = np.eye(n)[list(self.outputs)]
        paths, errors = self._paths(states, held, np.concatenate([np.zeros((1 + m, n)), axes, -axes]), 2)
        paths = np.concatenate([paths, paths[:, :, :1] + (_TIMES > 0)[:, None, None] * errors[:, None]], 2)

        shape = paths.shape[:3]
        elapsed = np.broadcast_to(self.sample_time * _TIMES[:, None], shape).flatten()
        rows = self.model.rows(paths.reshape(-1, n), owners.repeat(shape[1] * shape[2]), elapsed)
        affine, cones = (part.reshape(*shape, *part.shape[1:]) for part in rows)
        values = np.add(*_parts(affine, cones, inputs[:, None, None]))
        changes = values[:, :, 1:] - values[:, :, :1]

        pushed = changes[:, :, m:-2].reshape(points, len(_TIMES), 2, learned, values.shape[-1])
        allowance = pushed.max(2).clip(0).sum(2) + np.abs(changes[:, :, -2:]).sum(2)
        allowance += _bulge(values[:, :, 0] + allowance)
        slopes = changes[:, :, :m].swapaxes(2, 3) / nudges[:, None, None]
        offsets = allowance - (slopes * inputs[:, None, None]).sum(-1)
        return affine[:, :, 0] + np.concatenate([offsets[..., None], slopes], -1), cones[:, :, 0]

    def _nudges(self, states: Array, inputs: Array) -> Array:
        """Return `points × m` steps for finite differences: a small share of what would move the state by its size."""
        mean = np.abs(self.model.rates(states)[0]).max(1) * self.sample_time
        natural = (np.abs(states).max(1, keepdims=True) + mean[:, :1]) / mean[:, 1:]
        scale = np.maximum(np.abs(inputs), np.where(np.isfinite(natural), natural, 0.0))
        return self.solver.precision**0.4 * np.where(scale > 0, scale, 1.0)

    def _paths(self, states: Array, inputs: Array, pushes: Array, steps: int) -> tuple[Array, Array]:
        """Integrate by fourth-order Runge-Kutta, in as many steps as each state needs.

        Args:
            states: `points × n`.
            inputs: `points × paths × m`.
            pushes: `paths × n`, the multiples of β σ that are added to the mean.
            steps: The fewest to take, a power of two.

        Returns:
            The `points × times × paths × n` states, and `points × 2 × n` estimates of the first path's final error.
        """

        def slope(at: Array) -> Array:
            rows = self.model.rates(at.reshape(-1, at.shape[-1]))
            affine, cones = (part.reshape(*at.shape[:2], *part.shape[1:]) for part in rows)
            mean, radius = _parts(affine, cones, inputs)
            return mean + pushes * radius

        step, nodes = self.sample_time / steps, [states[:, None].repeat(len(pushes), 1)]
        slopes, embedded = [slope(nodes[0])], np.zeros_like(nodes[0])
        for _ in range(steps):
            start, first = nodes[-1], slopes[-1]
            second = slope(start + step / 2 * first)
            third = slope(start + step / 2 * second)
            fourth = slope(start + step * third)
            end = start + step / 6 * (first + 2 * (second + third) + fourth)
            last = slope(end)
            nodes += [(start + end) / 2 + step / 8 * (first - last), end]  # the midpoint of the cubic Hermite curve
            slopes.append(last)
            embedded += step / 6 * (fourth - last)
        # The embedded third-order rule is blind to a slope that only varies along the path. Simpson's rule sees that.
        simpson = step / 3 * (sum(slopes[:-1:2]) + 4 * sum(slopes[1::2]) + sum(slopes[2::2]))
        paths, error = np.stack(nodes[:: steps // 2], 1), np.stack([embedded, end - nodes[0] - simpson], 1)[:, :, 0]

        length = np.abs(paths[:, :, 0] - states[:, None]).max((1, 2))
        rough = ~(np.abs(error).max((1, 2)) <= _PATH_ERROR * length + self.solver.precision * np.abs(states).max(1))
        if steps < _MOST_STEPS and rough.any():
            paths[rough], error[rough] = self._paths(states[rough], inputs[rough], pushes, 2 * steps)
        return paths, error


class _Search:
    """The search at one sample. It starts from the input that would do if it were held for no time."""

    def __init__(self, problem: SampledProblem, reference: Array, affine: Array, cones: Array) -> None:
        self._problem, self._reference, self._hard = problem, reference, problem.penalties == math.inf
        self._soft = affine[~self._hard], cones[~self._hard]
        self._cuts: list[tuple[Array, Array]] = []
        self._rounds = self._refinements = 0
        self.answer = self._solve([(affine[self._hard], cones[self._hard])])
        self.trial = self._unsampled = self.answer.input
        self.done = self.answer.status == Status.FAILED
        if self.done:
            self.answer = self.answer._replace(margin=np.full(len(affine), math.nan))

    def advance(self, affine: Array, cones: Array) -> None:
        """Judge the trial input by its `times × constraints` rows, and choose the next one."""
        values = np.add(*_parts(affine, cones, self.trial))
        worst = values.argmax(0), np.arange(values.shape[1])
        judged = self._problem.solver.recheck(self.trial, affine[worst], cones[worst], self._problem.penalties)
        holds = judged.status <= Status.RELAXED
        if holds or not self._rounds or self._violation(judged) < self._violation(self.answer):
            self.answer = judged
        self._refinements += holds
        self.done = judged.status == Status.FAILED or (holds and not self._rounds)
        if self.done or self._refinements > _MOST_REFINEMENTS:
            self.done = True
            return

        affine[..., 0] += min(_OVERSHOOT * 2**self._rounds, 1) * values.clip(0)
        cut = np.concatenate(affine[:, self._hard]), np.concatenate(cones[:, self._hard])
        # Cuts from afar are only approximate. They are dropped to improve an input that holds, or if they leave none.
        self._cuts = [cut] if holds else [*self._cuts, cut]
        found = self._solve(self._cuts)
        if found.status > Status.RELAXED and len(self._cuts) > 1:
            self._cuts = [cut]
            found = self._solve(self._cuts)
        change, correction = (np.abs(each - self.trial).max() for each in (found.input, self._unsampled))
        settled = holds or found.status > Status.RELAXED
        self.done = not change > (_SETTLED * correction if settled else 0)
        self.trial, self._rounds = found.input, self._rounds + 1

    def _violation(self, answer: Answer) -> float:
        return 0.0 if answer.status <= Status.RELAXED else -answer.margin[self._hard].clip(max=0).sum()

    def _solve(self, cuts: list[tuple[Array, Array]]) -> Answer:
        affine, cones = (np.concatenate(parts) for parts in zip(self._soft, *cuts, strict=True))
        penalties = np.full(len(affine), math.inf)
        penalties[: len(self._soft[0])] = self._problem.penalties[~self._hard]
        return self._problem.solver(
            affine, cones, reference=self._reference, penalties=penalties, limits=self._problem.limits
        )


def _bulge(values: Array) -> Array:
    """Return how far a curve can rise above `points × times × constraints` values, on either side of each time."""
    bend = 2 * (-np.diff(values, 2, 1)).max(1, keepdims=True)
    # A parabola whose second difference is `bend` peaks between two values only if they differ by under half of that.
    rise = np.where(bend > 0, np.square((bend / 2 - np.abs(np.diff(values, 1, 1))).clip(0)) / (2 * bend), 0.0)
    return np.maximum(np.concatenate([rise[:, :1], rise], 1), np.concatenate([rise, rise[:, -1:]], 1))


def _parts(affine: Array, cones: Array, inputs: Array) -> tuple[Array, Array]:
    """Return the affine parts and the summed lengths of the cones of `... × rows`, at `... × m` inputs."""
    point = np.concatenate([np.ones((*inputs.shape[:-1], 1)), inputs], -1)[..., None, :]
    lengths = np.sqrt(np.square((cones * point[..., None, None, :]).sum(-1)).sum(-1))
    return (affine * point).sum(-1), lengths.sum(-1)
