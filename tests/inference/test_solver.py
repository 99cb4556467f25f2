import itertools

import pytest
import torch
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, RootLinearOperator
from linear_operator.utils.errors import NanError, NotPSDError

from gpytorch_compaware import Solver
from gpytorch_compaware.policies import CG, FixedActions
from gpytorch_compaware.subspace import SparseActions
from gpytorch_compaware.subspace.cholesky import solve_rows
from tests.inference.oracle import matern, observations


def system(n=40, noise=0.01):
    x, y = observations(n)
    return matern()(x).to_dense().detach() + noise * torch.eye(n), y


def test_cg_gives_the_best_weights_in_the_krylov_space():
    covariance, y = system(noise=0.5)
    solver = Solver(DenseLinearOperator(covariance), y, CG())
    solver.run(4)
    krylov = torch.linalg.qr(torch.stack([covariance.matrix_power(k) @ y for k in range(4)], -1)).Q
    expected = krylov @ torch.linalg.solve(krylov.T @ covariance @ krylov, krylov.T @ y)
    torch.testing.assert_close(solver.belief.weights, expected)
    torch.testing.assert_close(solver.belief.data_fit, expected @ y)


def test_cg_stays_conjugate_long_after_the_textbook_recurrence_fails():
    covariance, y = system(80, noise=1e-4)
    solver = Solver(covariance, y, CG())
    solver.run(70)
    root = solver.belief.root
    torch.testing.assert_close(root.T @ covariance @ root, torch.eye(70).double(), atol=1e-8, rtol=0)


def test_the_report_gives_the_count_the_true_residual_and_the_reason():
    covariance, y = system()
    solver = Solver(covariance, y, CG())
    report = solver.run(7)
    assert (report.actions, report.reason) == (7, "max_iterations")
    assert report.residual == pytest.approx(float((y - covariance @ solver.belief.weights).norm() / y.norm()))
    report = solver.run(39, tolerance=1e-3)
    assert report.reason == "converged" and report.residual <= 1e-3 and 7 < report.actions < 39
    report = solver.run(40)
    assert (report.actions, report.reason) == (40, "converged") and report.residual < 1e-10


def test_ample_time_reaches_the_exact_solve():
    covariance, y = system(300)
    solver = Solver(covariance, y)
    assert solver.run(time_budget=1e6).reason == "converged"
    torch.testing.assert_close(solver.belief.root @ solver.belief.root.T, covariance.inverse(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("budget", [{"max_iterations": 0}, {"time_budget": 0.0}])
def test_no_budget_leaves_the_prior(budget):
    solver = Solver(*system())
    report = solver.run(**budget)
    assert (report.actions, report.residual, report.reason) == (0, 1.0, *budget)
    assert not solver.belief.weights.any() and solver.belief.root.shape == (40, 0)


def test_a_belief_is_not_changed_by_later_work():
    solver = Solver(*system())
    solver.run(5)
    belief, root = solver.belief, solver.belief.root.clone()
    solver.run(20)
    assert torch.equal(belief.root, root)


def test_each_batch_member_is_solved_as_if_alone_though_they_break_down_at_different_steps():
    covariance, y = system()
    targets = torch.stack([y, torch.zeros_like(y), torch.linalg.eigh(covariance).eigenvectors[:, -1]])
    together = Solver(covariance, targets, CG())
    together.run(8)
    for member, root in zip(targets, together.belief.root, strict=True):
        alone = Solver(covariance, member, CG())
        alone.run(8)
        torch.testing.assert_close(root, alone.belief.root, atol=1e-6, rtol=0)
        torch.testing.assert_close(root.T @ covariance @ root, torch.eye(8).double())


def test_an_operator_over_the_memory_budget_is_only_multiplied():
    class NeverDense(RootLinearOperator):
        def to_dense(self):
            raise AssertionError("the operator was stored")

    factor, y = torch.randn(60, 5).double(), torch.randn(60).double()
    free = Solver(NeverDense(factor) + DiagLinearOperator(torch.ones(60).double()), y, memory_budget=0)
    dense = Solver(factor @ factor.T + torch.eye(60), y)
    assert free.run(14).actions == dense.run(14).actions == 14
    torch.testing.assert_close(free.belief.weights, dense.belief.weights)


@pytest.mark.parametrize("chunk", [1, 2, 9])
def test_duplicate_and_zero_actions_change_nothing(chunk):
    covariance, y = system()
    clean = torch.randn(40, 4).double()
    a, b, c, d = clean.T
    messy = torch.stack([0 * a, a, a, b, 1e-8 * c, a - 3 * b, 0 * a, 1e8 * d, d], -1)
    solver = Solver(covariance, y, FixedActions(messy))
    for budget in range(chunk, 9, chunk):
        solver.run(budget)
    assert solver.run().reason == "policy"
    expected = clean @ torch.linalg.solve(clean.T @ covariance @ clean, clean.T)
    torch.testing.assert_close(solver.belief.root @ solver.belief.root.T, expected)


def test_float32_stops_at_the_numerical_rank_and_never_gets_worse():
    x = torch.linspace(0, 1, 200).double()
    precise = torch.exp(-((x[:, None] - x) ** 2) / 0.5) + 1e-8 * torch.eye(200)
    y = torch.sin(3 * x)
    solver, errors = Solver(precise.float(), y.float(), CG()), []
    for budget in (3, 6, 12, 50, 199):
        report = solver.run(budget)
        errors.append(float((precise @ solver.belief.weights.double() - y).abs().max()))
    assert report.reason == "converged" and report.actions < 30
    assert errors[-1] < 2e-3 and all(later < max(earlier, 2e-3) for earlier, later in itertools.pairwise(errors))


@pytest.mark.parametrize("budget", [5, None])
@pytest.mark.parametrize(("factor", "error"), [(-1.0, NotPSDError), (torch.nan, NanError)])
def test_a_matrix_that_is_no_covariance_is_refused(budget, factor, error):
    covariance, y = system()
    with pytest.raises(error, match="covariance of the observations"):
        Solver(factor * covariance, y).run(budget)


@pytest.mark.parametrize(
    "budget",
    [{"max_iterations": -1}, {"max_iterations": 2.5}, {"time_budget": -1}, {"time_budget": "1"}, {"tolerance": -1}],
)
def test_a_bad_budget_is_named(budget):
    with pytest.raises((TypeError, ValueError), match=next(iter(budget))):
        Solver(*system()).run(**budget)


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("layout", [torch.Tensor.contiguous, lambda matrix: matrix.mT.contiguous().mT])
def test_one_row_is_solved_like_many_in_either_layout(upper, layout):
    triangle = torch.eye(300).double() + torch.rand(300, 300).double().tril() / 300
    triangle, row = layout(triangle.mT if upper else triangle), torch.randn(1, 300).double()
    given = row.clone()
    torch.testing.assert_close(solve_rows(triangle, row, upper=upper) @ triangle, given)
    assert torch.equal(row, given) and solve_rows(triangle, row.requires_grad_(), upper=upper).requires_grad


def test_sparse_actions_give_one_long_vector_the_sums_of_their_matrix():
    owner = torch.cat([torch.randint(-1, 5, (1400,)) * 2, torch.full((100,), -1)]).clamp_min(-1)
    actions, vector = SparseActions.from_owners(owner, torch.randn(1500), 10), torch.randn(1, 1, 1500)
    torch.testing.assert_close(actions.apply(vector), vector.double() @ actions.to_dense(1500).double())
