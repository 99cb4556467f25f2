"""What sets each policy apart."""

import pytest
import torch
from linear_operator import pivoted_cholesky

from gpytorch_compaware import Solver, condition, policies
from tests.inference.oracle import Aware, exact_for_kernel, matern, observations, points


def problem(n=60, lengthscale=0.5, noise=0.01):
    (x, y), kernel = observations(n), matern(lengthscale).requires_grad_(False)
    return kernel, x, y, kernel(x).to_dense() + noise * torch.eye(n).double()


def solved(covariance, y, policy, budget):
    solver = Solver(covariance, y, policy)
    report = solver.run(budget)
    return solver.belief.root @ solver.belief.root.T, report


def projector(covariance, actions):
    return actions @ torch.linalg.solve(actions.T @ covariance @ actions, actions.T)


def test_unit_vectors_give_the_exact_gp_of_the_first_observations():
    (kernel, x, y, _), test_x = problem(), points(5, 2)
    posterior = condition(kernel, x, y, 0.01, max_iterations=11, policy=policies.UnitVectors())
    torch.testing.assert_close(posterior.predict(test_x), exact_for_kernel(kernel, x[:11], y[:11], 0.01, test_x))


def test_pivoted_cholesky_agrees_with_that_of_linear_operator():
    _, _, y, covariance = problem()
    covariance = covariance + torch.diag(0.1 * points(60))
    factor = pivoted_cholesky(covariance, 9, error_tol=0.0)
    inverse, _ = solved(covariance, y, policies.PivotedCholesky(), 9)
    torch.testing.assert_close(covariance @ inverse @ covariance, factor @ factor.T)


def test_inducing_points_span_the_kernel_columns_and_repeats_change_nothing():
    (kernel, x, y, covariance), z = problem(), points(6, 2)
    root = condition(kernel, x, y, 0.01, policy=policies.InducingPoints(z[[0, 1, 1, 2, 3, 4, 5, 0]])).belief.root
    torch.testing.assert_close(root @ root.T, projector(covariance, kernel(x, z).to_dense()))
    with pytest.raises(ValueError, match="needs a kernel"):
        Solver(covariance, y, policies.InducingPoints(z)).run()


def test_lanczos_finds_the_leading_eigenvectors():
    _, _, y, covariance = problem()
    leading = torch.linalg.eigh(covariance).eigenvectors[:, -3:]
    inverse, _ = solved(covariance, y, policies.Lanczos(), 12)
    torch.testing.assert_close(inverse @ covariance @ leading, leading, atol=1e-5, rtol=0)


def test_preconditioning_speeds_up_cg():
    _, _, y, covariance = problem(300)
    plain, helped = (solved(covariance, y, p, 12)[1] for p in (policies.CG(), policies.PreconditionedCG(60)))
    assert helped.residual < plain.residual / 10


def test_the_default_has_a_tighter_variance_than_cg_and_a_better_mean_than_pivots():
    (kernel, x, y, _), test_x = problem(600, 0.05), points(200, 2)
    exact_mean, _ = exact_for_kernel(kernel, x, y, 0.01, test_x)
    mixed, cg, pivots = (
        condition(kernel, x, y, 0.01, max_iterations=64, policy=policy).predict(test_x)
        for policy in (None, policies.CG(), policies.PivotedCholesky())
    )
    assert mixed[1].mean() < cg[1].mean()
    assert (mixed[0] - exact_mean).norm() < (pivots[0] - exact_mean).norm()


@pytest.mark.parametrize("blocks", [7, 100])
def test_learned_blocks_cover_every_observation_and_follow_the_data_as_it_grows(blocks):
    x, y = observations(45)
    model = Aware(x[:30], y[:30], projection_dim=blocks)
    assert model.solve().actions == min(blocks, 30) and model.policy.block.min() == 0
    weights, before = model.policy.weights, model.policy.block.clone()
    weights.data.fill_(2.0)
    model.set_train_data(x, y, strict=False)
    assert model.solve().actions == min(blocks, 45) and model.policy.block.min() == 0
    assert model.policy.weights is weights and weights.tolist() == [2.0] * 30 + [1.0] * 15
    assert torch.equal(model.policy.block[:30], before)
    model.set_train_data(x[:5], y[:5], strict=False)
    assert model(x[10:12]).variance.isfinite().all()


def scores_at_every_budget(kernel, x, y, noise, policy):
    """Return the `points × 64` errors from the exact mean, in standard deviations, for 1 to 64 actions."""
    test_x = points(100, x.shape[1])
    root = condition(kernel, x, y, noise, max_iterations=64, policy=policy).belief.root
    projection = kernel(test_x, x).to_dense() @ root  # a smaller budget has the first columns of the root
    mean = (projection * (y @ root)).cumsum(-1)
    variance = kernel(test_x, diag=True)[:, None] - projection.square().cumsum(-1)
    return (mean - exact_for_kernel(kernel, x, y, noise, test_x)[0][:, None]) / variance.sqrt()


@pytest.mark.parametrize(("d", "lengthscale"), [(1, 0.06), (2, 0.4)])
def test_the_default_mean_stays_in_its_intervals_on_dense_noisy_data_where_that_of_cg_does_not(d, lengthscale):
    kernel, x = matern(lengthscale).requires_grad_(False), points(1200, d)
    y = torch.linalg.cholesky(kernel(x).add_jitter(0.04).to_dense()) @ torch.randn(1200).double()
    mixed, cg = (scores_at_every_budget(kernel, x, y, 0.04, policy) for policy in (None, policies.CG()))
    assert mixed.square().mean(0).sqrt().max() < 1.6 and mixed.abs().max() < 4.5
    assert cg.square().mean(0).sqrt().max() > 2


def test_a_model_of_many_noisy_points_covers_the_truth_with_tens_of_actions():
    x, test_x = 20 * torch.rand(4200, 1), torch.linspace(0, 20, 100)[:, None]
    model = Aware(x, x[:, 0].sin() + 0.2 * torch.randn(4200), kernel=matern(1.2))
    for budget in (10, 20, 30, 40):
        model.max_iterations = budget
        posterior = model(test_x)
        assert ((posterior.mean - test_x[:, 0].sin()).abs() < 3 * posterior.stddev).all()


def test_the_default_fits_the_noise_too_once_the_signal_is_resolved_or_a_tolerance_asks_for_it():
    kernel, x = matern(2.0).requires_grad_(False), points(600, 1)
    y, covariance = x[:, 0] + torch.randn(600), kernel(x).add_jitter(1.0).to_dense()
    assert Solver(covariance, y, noise=torch.ones(600)).run(32).residual < 1e-4
    assert Solver(covariance, y).run(16, tolerance=1e-2).reason == "converged"
    with pytest.raises(ValueError, match="noise must have shape"):
        Solver(covariance, y, noise=torch.ones(3))


@pytest.mark.parametrize(("noise", "same"), [(1e-6, True), (0.1, False)])
def test_the_default_starts_as_cg_does_unless_the_data_are_dense_beside_their_noise(noise, same):
    kernel, x, y, _ = problem(200, 0.3)
    mixed, cg = (condition(kernel, x, y, noise, max_iterations=3, policy=p).belief for p in (None, policies.CG()))
    assert torch.allclose(mixed.weights, cg.weights) == same
