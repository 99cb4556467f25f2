"""Both solvers against closed forms and SciPy, including the failures that users of cvxpylayers have reported."""

import importlib.util

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from compaware_control import ConeConstraint, ConeProblem, InputSet, Status, solve, solve_differentiably
from compaware_control.cone import ConeSolver, active_set
from gpytorch_compaware import compiled
from tests import scripts
from tests.control.cone.random_problems import judge, random_case

needs_layer = pytest.mark.skipif(importlib.util.find_spec("cvxpylayers") is None, reason="needs Python 3.11")
BOX = InputSet.box([-2.0] * 3, [2.0] * 3)


@pytest.fixture(params=[solve, pytest.param(solve_differentiably, marks=needs_layer)])
def solver(request):
    return request.param


def random_constraint(count, size=1.0, penalty=None):
    """As near an equilibrium: the slope shrinks with the state, and the offset with its square."""
    units = torch.tensor([size**2, size, size, size])
    affine = torch.randn(count, 4)
    affine[:, 1] += 2 * affine[:, 1].sign()
    return ConeConstraint(affine * units, 0.05 * torch.randn(count, 3, 4, 4) * units, penalty)


def linear_constraint(affine, penalty=None):
    return ConeConstraint(affine, affine.new_zeros(*affine.shape[:-1], 0, 1, affine.shape[-1]), penalty)


def slsqp(affine, cones, penalty, reference, weight, limits):
    def value(u):
        return affine @ np.append(1, u) + np.linalg.norm(cones @ np.append(1, u), axis=-1).sum()

    def cost(u):
        return (u - reference) @ weight @ (u - reference) + (penalty or 0) * max(value(u), 0) ** 2

    constraints = [{"type": "ineq", "fun": lambda u: limits.bound.numpy() - limits.matrix.numpy() @ u}]
    constraints += [] if penalty else [{"type": "ineq", "fun": lambda u: -value(u)}]
    return minimize(cost, np.zeros(3), method="SLSQP", jac="3-point", constraints=constraints, tol=1e-13).x


@pytest.mark.parametrize("penalty", [None, 5.0])
def test_it_agrees_with_an_independent_solver(solver, penalty):
    """cvxpylayers issues 143 and 192: wrong answers after an upgrade."""
    constraint, reference, root = random_constraint(12, penalty=penalty), 2 * torch.randn(12, 3), torch.randn(3, 3)
    weight = root @ root.mT + torch.eye(3)
    limits = InputSet.polytope(torch.cat([BOX.matrix, torch.ones(1, 3)]), torch.full((7,), 2.0))
    found = solver(ConeProblem([constraint], reference, weight, limits))
    for row in range(12):
        data = constraint.affine[row].numpy(), constraint.cones[row].numpy(), penalty, reference[row].numpy()
        assert found.input[row].detach().numpy() == pytest.approx(slsqp(*data, weight.numpy(), limits), abs=2e-4)
    torch.testing.assert_close(found.margin[:, 0], constraint.margin(found.input))
    assert (found.input @ limits.matrix.mT <= limits.bound + 1e-9).all()


@pytest.mark.parametrize("size", [1.0, 1e-5, 1e-8])
def test_a_batch_matches_the_closed_form_at_any_scale(solver, size):
    """cvxpylayers issues 76 and 86 use such a batch; the benchmark times it."""
    affine = random_constraint(32, size).affine
    a, b = affine[:, :1], affine[:, 1:]
    found = solver(ConeProblem([linear_constraint(affine)], limits=BOX))
    torch.testing.assert_close(found.input / size, -a.relu() * b / b.square().sum(-1, True) / size, rtol=0, atol=1e-5)
    assert found.satisfied.all()


def test_cones_give_the_same_answer_in_units_of_1e_minus_8(solver):
    answers = []
    for size in (1.0, 1e-8):
        torch.manual_seed(1)
        answers.append(solver(ConeProblem([random_constraint(16, size)])).input / size)
    assert answers[0].any()
    torch.testing.assert_close(*answers, rtol=0, atol=1e-5)


def test_one_infeasible_problem_leaves_the_other_63_alone(solver):
    """diffcp issue 70."""
    constraint = random_constraint(64)
    healthy = solve(ConeProblem([constraint], limits=BOX))
    affine = constraint.affine.clone()
    affine[7] = torch.tensor([100.0, 1.0, -2.0, 3.0])
    found = solver(ConeProblem([ConeConstraint(affine.requires_grad_(), constraint.cones)], limits=BOX))
    others = torch.arange(64) != 7
    assert found.status[7] == Status.INFEASIBLE and found.satisfied[others].all()
    torch.testing.assert_close(found.input[others], healthy.input[others], rtol=0, atol=1e-4)
    torch.testing.assert_close(found.input[7], torch.tensor([-2.0, 2.0, -2.0]), rtol=0, atol=1e-4)
    assert found.slack[7] > 80
    if solver is solve_differentiably:
        assert torch.autograd.grad(found.input.sum(), affine)[0].isfinite().all()


@pytest.mark.parametrize("penalty", [1.0, 1e4, 1e8])
@pytest.mark.parametrize("size", [1e2, 1.0, 1e-4, 1e-8])
def test_a_problem_with_slack_always_has_an_answer(solver, penalty, size):
    """cvxpylayers issues 36 and 51."""
    a, b = size**2 * torch.linspace(0.1, 6, 8), size
    problem = ConeProblem([linear_constraint(torch.stack([a, b + 0 * a], -1), penalty)], limits=InputSet.box([-2], [2]))
    found = solver(problem)
    expected = (-penalty * a * b / (1 + penalty * b**2)).clamp(-2, 2)
    assert (found.status <= Status.RELAXED).all()
    torch.testing.assert_close(found.input[:, 0], expected, rtol=0, atol=2e-3 * min(size, 1))
    torch.testing.assert_close(found.slack[:, 0], a + b * expected, rtol=0, atol=1e-4 * size**2)


def test_a_hard_constraint_outranks_a_soft_one_even_when_it_cannot_be_met(solver):
    hard, soft = linear_constraint(torch.tensor([5.0, 1.0])), linear_constraint(torch.tensor([5.0, -1.0]), 1e8)
    found = solver(ConeProblem([soft, hard], limits=InputSet.box([-1], [1])))
    assert found.status == Status.INFEASIBLE
    assert found.input.item() == pytest.approx(-1, abs=1e-4)


def test_a_constraint_that_no_input_affects_is_infeasible_and_keeps_the_reference(solver):
    found = solver(ConeProblem([linear_constraint(torch.tensor([1e-12, 0.0]))], torch.tensor([0.3])))
    assert found.status == Status.INFEASIBLE
    assert found.input.item() == pytest.approx(0.3, abs=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf")])
def test_a_non_finite_problem_fails_alone(solver, bad):
    constraint = random_constraint(4)
    constraint.affine[2, 0] = bad
    found = solver(ConeProblem([constraint], limits=BOX))
    assert found.status.tolist() == [0, 0, Status.FAILED, 0]
    assert found.input.isnan().all(-1).tolist() == [False, False, True, False]


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_batch_axes_and_float32_are_kept(solver, batch):
    found = solver(ConeProblem([linear_constraint(torch.ones(*batch, 3, dtype=torch.float32))]))
    torch.testing.assert_close(found.input, torch.full((*batch, 2), -0.5, dtype=torch.float32))
    assert found.status.shape == batch and found.margin.dtype == torch.float32


@needs_layer
def test_random_problems_over_12_orders_of_scale_and_penalty_agree_with_cvxpy():
    statuses = {judge(random_case(seed)) for seed in range(40)}
    assert statuses == {Status.SATISFIED, Status.RELAXED, Status.INFEASIBLE}


@pytest.mark.parametrize("penalty", [1.0, 1e6, 1e18])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_costly_soft_row_neither_breaks_a_hard_one_nor_moves_an_input_that_it_does_not_use(solver, penalty, scale):
    along, across = torch.tensor([0.6, 0.8]), torch.tensor([0.8, -0.6])
    hard = linear_constraint(torch.cat([torch.tensor([0.25]), along]) / scale)
    soft = linear_constraint(torch.cat([torch.tensor([3e3]), -7 * along]) * scale, penalty)
    found = solver(ConeProblem([hard, soft], 0.3 * across, limits=InputSet.box([-1, -1], [1, 1])))
    assert found.status == Status.RELAXED
    assert float(found.input @ along) == pytest.approx(-0.25, abs=1e-12)
    assert float(found.input @ across) == pytest.approx(0.3, abs=1e-4)  # the rows are parallel only to rounding


@pytest.mark.parametrize("reference", [1.0, 1e9, 1e15])
@pytest.mark.parametrize("limit", [0.0, 1e-9, 0.3])
def test_a_distant_reference_does_not_loosen_a_hard_row(reference, limit):
    found = solve(ConeProblem([linear_constraint(torch.tensor([-3 * limit, 3.0]))], torch.tensor([reference])))
    assert found.satisfied and limit - 1e-14 * reference <= found.input <= limit * (1 + 1e-12)


@pytest.mark.parametrize("gap", [1e-8, -1e-8])
def test_a_hair_decides_between_feasible_and_infeasible_whatever_the_soft_rows(solver, gap):
    below, above = torch.tensor([-1 - gap, 1.0, 2.0]), torch.tensor([0.1, -0.1, -0.2])
    soft = linear_constraint(torch.tensor([1e9, 1.0, 2.0]), 1e9)
    found = solver(ConeProblem([linear_constraint(below), linear_constraint(above), soft]))
    assert found.status == (Status.RELAXED if gap > 0 else Status.INFEASIBLE)
    torch.testing.assert_close(found.input, torch.tensor([0.2, 0.4]), rtol=0, atol=1e-6)


def test_the_uncompiled_solver_gives_the_same_answers():
    problems = [random_case(seed).problem() for seed in range(12)]
    with compiled.disabled():
        plain = [solve(problem) for problem in problems]
    for problem, expected in zip(problems, plain, strict=True):
        found = solve(problem)
        assert found.status == expected.status
        torch.testing.assert_close(found.input, expected.input, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"affine": [[1.0, 1.0]]}, "affine must be c × 3"),
        ({"cones": np.zeros((2, 1, 1, 3))}, "cones c × k × r × 3"),
        ({"penalties": [0.0]}, "positive"),
        ({"reference": [0.0]}, "reference and limits"),
        ({"limits": (np.eye(2), np.ones(3))}, "reference and limits"),
    ],
)
def test_the_array_solver_refuses_shapes_that_its_loops_would_overrun(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ConeSolver(2)(**{"affine": [[1.0, 1.0, 1.0]], "reference": [0.0, 0.0]} | arguments)


def test_walls_that_the_limits_cannot_hold_are_violated_least_without_cycling(monkeypatch):
    steps, activate, random = [], active_set._activate, np.random.default_rng(0)
    monkeypatch.setattr(active_set, "_activate", lambda *arguments: steps.append(1) or activate(*arguments))
    with compiled.disabled():
        solver, faces = ConeSolver(4), np.r_[np.eye(4), -np.eye(4)]
    for _ in range(12):
        slopes, offsets = random.normal(size=(8, 4)), random.uniform(0, 9, 8)
        slopes /= abs(slopes).sum(1, keepdims=True)  # so that a violation is the distance that the solver counts
        found = solver(np.c_[offsets, slopes], reference=np.zeros(4), limits=(faces, np.ones(8)))

        def violation(u, slopes=slopes, offsets=offsets):
            return np.square((offsets + slopes @ u).clip(0)).sum()

        assert found.status == Status.INFEASIBLE and len(steps) < 100
        assert violation(found.input) <= minimize(violation, np.zeros(4), bounds=[(-1, 1)] * 4).fun * (1 + 1e-6)
        steps.clear()


@needs_layer
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_layers_gradient_is_the_same_in_units_of_1e_minus_8():
    gradients = []
    for size in (1.0, 1e-8):
        torch.manual_seed(1)
        constraint = random_constraint(8, size)
        constraint.affine.requires_grad_()
        inputs = solve_differentiably(ConeProblem([constraint])).input
        gradients.append(torch.autograd.grad(inputs.sum() / size, constraint.affine)[0] * constraint.affine)
    assert gradients[0].any()
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-4)


@needs_layer
def test_gradients_of_all_the_data_are_right():
    def inputs(affine, cones, penalty, reference, diagonal, bound):
        problem = ConeProblem(
            [ConeConstraint(affine, cones, penalty)], reference, diagonal.diag(), InputSet(axes, bound)
        )
        return solve_differentiably(problem).input

    axes = -torch.eye(3)[:1]
    data = torch.tensor([2.0, 3, 1, -1]), 0.2 * torch.randn(1, 2, 4), torch.tensor(4.0), 0.1 * torch.ones(3)
    data = [each.requires_grad_() for each in (*data, torch.tensor([1.0, 2, 3]), torch.tensor([0.3]))]
    assert inputs(*data)[0].item() == pytest.approx(-0.3)
    assert torch.autograd.gradcheck(inputs, data, eps=1e-4, atol=2e-4, rtol=1e-3, nondet_tol=1e-9)


def test_without_cvxpy_everything_else_works_and_the_layer_says_what_it_needs(tmp_path):
    script = """
import sys
sys.modules["cvxpy"] = sys.modules["cvxpylayers"] = None
import pytest, torch
from compaware_control import *
system = ControlAffineSystem(lambda x: x, lambda x: torch.ones_like(x)[..., None], 1, 1)
goal = Lyapunov(lambda x: x[:, 0] ** 2, rate=2.0)
assert round(SOCPController(system, goal)(torch.ones(1)).input.item(), 4) == -2.0
with pytest.raises(ImportError, match="Python 3.11"):
    SOCPController(system, goal, differentiable=True)
"""
    scripts.run([(__file__, 0, "python", script)], tmp_path)
