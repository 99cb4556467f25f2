"""`OnlineSafetyFilter` from a cold start, beside a nominal CBF-QP and a disturbance-observer CBF, through Clarabel.

All three have the same model, barriers, rates and limits. Ours keeps its defaults. The observer gets the best of a grid
of gains and margins for each problem, on a seed of its own.
"""

import argparse
import importlib.util
import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy.sparse import csc_matrix

from benchmarks.harness import parse_options, print_table
from benchmarks.online_problems import PROBLEMS, Array, Problem
from compaware_control import Barrier, InputSet, OnlineSafetyFilter

TOLERANCE = 1e-3  # rad
GAINS, MARGINS = (1.0, 0.3, 0.1, 0.03), (1.0, 3.0, 10.0)


class ClarabelFilter:
    """A high-order CBF-QP with rows written by hand, and a solver that is set up once.

    With a `gain` it adds an observer: a low-pass filter on the measured error of the accelerations. Its margin is
    `margin` times the recent RMS of its own error, as far as that can move the barrier.
    """

    def __init__(self, problem: Problem, gain: float = 0.0, margin: float = 0.0) -> None:
        self.problem, self.gain, self.margin = problem, gain, margin
        self.model, joints, m = problem.nominal.on_arrays, len(problem.reach), len(problem.strength)
        self.speeds = slice(problem.nominal.state_dim // 2, problem.nominal.state_dim // 2 + joints)
        self.disturbance, self.error, self.square = np.zeros((3, joints))
        self.expected: Array | None = None
        # The variables are the input, and a costly slack for each joint, which keeps the program feasible.
        self.cost, slack, zeros = np.r_[np.zeros(m), np.full(joints, 1e4)], -np.eye(joints), np.zeros((m, joints))
        rows = [[np.ones((joints, m)), slack]] * 2 + [[np.eye(m), zeros], [-np.eye(m), zeros], [zeros.T, slack]]
        self.rows, self.bounds = (
            np.block(rows),
            np.r_[np.ones(2 * joints), problem.strength, problem.strength, zeros[0]],
        )
        self.entries, settings = self.rows.T != 0, clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        parts = csc_matrix(np.diag(1.0 * (self.cost == 0))), self.cost, csc_matrix(self.rows), self.bounds
        self.solver = clarabel.DefaultSolver(*parts, [clarabel.NonnegativeConeT(len(self.bounds))], settings)

    def __call__(self, state: Array, reference: Array) -> Array:
        problem, joints, m = self.problem, len(self.error), len(reference)
        (first, second), model, speeds = problem.rates, self.model(state)[self.speeds], state[self.speeds]
        if self.gain and self.expected is not None:
            miss = (speeds - self.expected) / problem.period - self.disturbance
            self.disturbance += self.gain * miss
            self.error += second * problem.period * (miss - self.error)
            self.square += 0.01 * (self.error**2 - self.square)
        room = first * second * problem.reach - self.margin * np.sqrt(self.square)
        pull = model[:, 0] + self.disturbance + (first + second) * speeds + first * second * state[:joints]
        self.rows[:joints, :m], self.rows[joints : 2 * joints, :m] = model[:, 1:], -model[:, 1:]
        self.bounds[:joints], self.bounds[joints : 2 * joints], self.cost[:m] = room - pull, room + pull, -reference
        self.solver.update(q=self.cost, A=self.rows.T[self.entries], b=self.bounds)
        inputs = np.array(self.solver.solve().x[:m])
        self.expected = speeds + problem.period * (model[:, 0] + model[:, 1:] @ inputs)
        return inputs


def online_filter(problem: Problem, **options: Any) -> OnlineSafetyFilter:
    """Return ours, as a user would write it: with no Jacobian and no tuning."""
    reach, limits = problem.reach, InputSet.box(-problem.strength, problem.strength)
    joints = Barrier.from_numpy(lambda x: abs(x[: len(reach)]) - reach, problem.rates, relative_degree=2)
    return OnlineSafetyFilter(problem.nominal, joints, period=problem.period, limits=limits, **options)


class Outcome(NamedTuple):
    """The most that any limit was passed by, in rad, the least share of any range used, and each call's seconds."""

    passed: float
    used: float
    seconds: Array


def run(problem: Problem, guard: Callable[[Array, Array], Array], seed: int) -> Outcome:
    rng, state, half = np.random.default_rng(seed), problem.start(seed), problem.nominal.state_dim // 2
    policy, path, seconds = problem.policy(rng), [], []
    for step in range(round(problem.seconds / problem.period)):
        measured = state + np.r_[np.zeros(half), problem.noise * rng.normal(size=half)]
        reference, began = policy(step * problem.period, measured), time.thread_time()
        inputs = guard(measured, reference)
        seconds.append(time.thread_time() - began)
        state = problem.step(inputs)
        path.append(state[: len(problem.reach)])
    used = (np.ptp(np.clip(path, -problem.reach, problem.reach), axis=0) / (2 * problem.reach)).min()
    return Outcome(max((np.abs(path) - problem.reach).max(), 0.0), used, np.array(seconds))


def tuned_observer(problem: Problem) -> tuple[float, float]:
    """Return the gain and the margin that use most of the range within the tolerance, or else pass the limits least."""

    def rank(setting: tuple[float, float]) -> tuple[float, float]:
        outcome = run(problem, ClarabelFilter(problem, *setting), seed=100)
        return max(outcome.passed, TOLERANCE), -outcome.used

    return min(itertools.product(GAINS, MARGINS), key=rank)


def cell(problem: Problem, make: Callable[[Problem], Any], seeds: int) -> str:
    passed, used, _ = zip(*(run(problem, make(problem), seed) for seed in range(seeds)), strict=True)
    return f"{1e3 * max(passed):.1f} mrad, {100 * min(used):.1f} %"


def safety(names: list[str], seeds: int) -> Iterator[list[object]]:
    for name in names:
        gain, margin = tuned_observer(problem := PROBLEMS[name]())
        makers = ClarabelFilter, partial(ClarabelFilter, gain=gain, margin=margin), online_filter
        yield [name, *(cell(problem, make, seeds) for make in makers), f"{gain}, {margin}"]


def budgets(seeds: int) -> Iterator[list[object]]:
    problem = PROBLEMS["arm at 50 Hz, force by place"]()
    for actions in (100, 30, 10, 3, 0):
        makers = (partial(online_filter, max_iterations=actions, sigma=sigma) for sigma in ("combined", "agnostic"))
        yield [actions, *(cell(problem, make, seeds) for make in makers)]


def timing() -> Iterator[list[object]]:
    problem = PROBLEMS["arm"]()
    makers = {"nominal": ClarabelFilter, "observer": partial(ClarabelFilter, gain=0.3, margin=3), "ours": online_filter}
    rounds = [[run(problem, make(problem), seed).seconds for make in makers.values()] for seed in range(2)]
    for name, seconds in zip(makers, 1e3 * np.hstack(rounds), strict=True):
        yield [name, *(f"{each:.2f}" for each in (seconds.mean(), *np.quantile(seconds, [0.5, 0.99, 0.999, 1])))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=["safety", "budgets", "timing"])
    runnable = [name for name in PROBLEMS if "Reacher" not in name or importlib.util.find_spec("imageio")]
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=runnable, help="Reacher needs imageio")
    parser.add_argument("--seeds", type=int, default=2)
    options = parse_options(parser)
    tables = {
        "safety": (
            ["worst limit passed, least range used", "nominal", "observer", "ours", "observer's gain, margin"],
            safety(options.problems, options.seeds),
        ),
        "budgets": (["actions", "aware", "agnostic"], budgets(options.seeds)),
        "timing": (["CPU ms for a call on the arm", "mean", "median", "99 %", "99.9 %", "longest"], timing()),
    }
    for name in options.tables or tables:
        print_table(*tables[name])


if __name__ == "__main__":
    main()
