"""Random cone problems whose rows span 12 orders of scale and of penalty, and cvxpy as their judge.

The oracle is given each problem before it was scaled, so it works on numbers of order one. For a longer run than the
test's: `python -m tests.control.cone.random_problems 5000`.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch

from compaware_control import ConeConstraint, ConeProblem, InputSet, Status, solve


@dataclass
class Case:
    """A problem of unit size. The solver gets row c times `scales[c]`, and its input in units of `unit`."""

    affine: np.ndarray
    cones: np.ndarray
    penalties: np.ndarray
    reference: np.ndarray
    root: np.ndarray
    matrix: np.ndarray
    bound: np.ndarray
    scales: np.ndarray
    unit: np.ndarray

    def problem(self):
        columns = np.append(1, 1 / self.unit)
        constraints = [
            ConeConstraint(
                torch.tensor(a * s * columns), torch.tensor(c * s * columns), p / s**2 if p < np.inf else None
            )
            for a, c, p, s in zip(self.affine, self.cones, self.penalties, self.scales, strict=True)
        ]
        limits = InputSet(torch.tensor(self.matrix / self.unit), torch.tensor(self.bound))
        root = torch.tensor(self.root / self.unit)
        return ConeProblem(constraints, torch.tensor(self.reference * self.unit), root.mT @ root, limits)

    def values(self, u):
        point = np.append(1, u)
        return self.affine @ point + np.linalg.norm(self.cones @ point, axis=-1).sum(-1)

    def cost(self, u):
        soft = self.penalties < np.inf
        return (
            np.sum((self.root @ (u - self.reference)) ** 2) + self.penalties[soft] @ self.values(u)[soft].clip(0) ** 2
        )


def random_case(seed):
    random = np.random.default_rng(seed)
    m, count, cones_each = random.choice([1, 2, 2, 3, 3, 6]), random.integers(1, 6), random.integers(0, 4)
    affine = random.normal(size=(count, 1 + m))
    cones = 10 ** random.uniform(-3, -0.3) * random.normal(size=(count, cones_each, random.integers(1, 2 + m), 1 + m))
    if random.random() < 0.3:  # rows that are parallel, or that an input does not reach
        affine[-1, 1:] = random.normal() * affine[0, 1:]
        affine[:, 1:] *= random.random((count, m)) < 0.8
    if random.random() < 0.2:  # a known g
        cones[..., 1:] = 0
    penalties = np.where(random.random(count) < 0.5, np.inf, 10 ** random.uniform(-4, 12, count))
    root = np.eye(m) + (random.random() < 0.5) * np.triu(random.normal(size=(m, m)), 1)
    matrix = np.concatenate([np.eye(m), -np.eye(m), random.normal(size=(2, m))])[: random.choice([0, 2 * m, 2 * m + 2])]
    bound = random.uniform(0, 2, len(matrix)) * (random.random(len(matrix)) < 0.9)
    reference = random.normal(size=m) * 10 ** random.uniform(-1, 2)
    scales, unit = 10 ** random.uniform(-6, 6, count), 10 ** random.uniform(-6, 6, m if random.random() < 0.5 else 1)
    return Case(affine, cones, penalties, reference, root, matrix, bound, scales, unit * np.ones(m))


def oracle(case, feasibility):
    """Return cvxpy's input: with the most room in the hard rows, or the least cost. None if it has no answer."""
    import cvxpy

    u, room = cvxpy.Variable(len(case.reference)), cvxpy.Variable()
    point = cvxpy.hstack([1.0, u])
    values = [a @ point + sum(cvxpy.norm(c @ point) for c in cs) for a, cs in zip(case.affine, case.cones, strict=True)]
    rows = list(zip(values, case.penalties, strict=True))
    constraints = [value + room <= 0 for value, penalty in rows if penalty == np.inf]
    constraints += [case.matrix @ u <= case.bound] if len(case.bound) else []
    if feasibility:
        statement = cvxpy.Problem(cvxpy.Maximize(room), [*constraints, room <= 1, cvxpy.abs(u) <= 1e6])
    else:
        slacks = [np.sqrt(penalty) * cvxpy.pos(value) for value, penalty in rows if penalty < np.inf]
        cost = cvxpy.norm(cvxpy.hstack([cvxpy.norm(case.root @ (u - case.reference)), *slacks]))
        statement = cvxpy.Problem(cvxpy.Minimize(cost), [*constraints, room == 1e-7])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            statement.solve(cvxpy.CLARABEL)
    except cvxpy.SolverError:
        return None
    return u.value


def judge(case, solver=solve):
    """Return the status, after checking it, the margins, and that cvxpy finds nothing feasible that is cheaper."""
    found, hard = solver(case.problem()), case.penalties == np.inf
    status, u = Status(int(found.status)), found.input.detach().numpy() / case.unit
    assert status != Status.FAILED, "failed"
    values, rounding = case.values(u), 1e-9 * (1 + np.abs(u).max())
    assert np.allclose(found.margin.numpy() / case.scales, -values, rtol=0, atol=rounding), "wrong margin"
    assert (case.matrix @ u <= case.bound + 1e-3 * rounding).all(), "outside the limits"
    if status == Status.INFEASIBLE:
        assert case.values(oracle(case, feasibility=True))[hard].max() > -1e-7, "feasible after all"
        return status
    assert (values[hard | (status == Status.SATISFIED)] <= rounding).all(), "a constraint is broken"
    rival = oracle(case, feasibility=False)
    allowed = case.bound + 1e-9 * np.linalg.norm(case.matrix, axis=1)
    if rival is not None and (case.values(rival)[hard] <= 0).all() and (case.matrix @ rival <= allowed).all():
        assert case.cost(u) <= case.cost(rival) * (1 + 1e-6) + 1e-9, "not optimal"
    return status


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(int(sys.argv[1])):
        try:
            outcomes[judge(random_case(seed)).name] += 1
        except AssertionError as error:
            print(f"seed {seed}: {error}")
            outcomes["wrong"] += 1
    print(dict(outcomes))
    sys.exit(outcomes["wrong"] > 0)
