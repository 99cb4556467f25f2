import pytest
import torch

from gpytorch_compaware.budget import DEFAULT_ITERATIONS
from gpytorch_compaware.policies import CG
from gpytorch_compaware.uncertainty import MAX_SPLIT_SIZE
from tests.inference.oracle import Aware, assert_exact, exact_for_kernel, exact_for_model, matern, observations, points
from tests.inference.watching import PROBE, CountingKernel


@pytest.mark.parametrize("n", [799, 801, 1000, DEFAULT_ITERATIONS + 1])
def test_the_default_budget_has_no_jump(n):
    (x, y), test_x = observations(n), points(50, 2)
    model = Aware(x, y, kernel=matern(0.15))
    model.likelihood.noise = 1e-3
    mean, variance = exact_for_kernel(model.covar_module, x, y - 0.3, model.likelihood.noise[0], test_x)
    with torch.no_grad():
        posterior = model(test_x)
    assert model.solve().actions == min(n, DEFAULT_ITERATIONS)
    tolerance = 1e-6 if n <= DEFAULT_ITERATIONS else 1e-2
    assert (posterior.variance / variance - 1).abs().max() < tolerance
    assert ((posterior.mean - 0.3 - mean).abs() / variance.sqrt()).max() < 10 * tolerance


def test_a_larger_budget_goes_on_from_the_work_done_and_a_smaller_one_starts_again():
    (x, y), test_x = observations(100), points(5, 2)
    model = Aware(x, y, kernel=CountingKernel(), max_iterations=10, policy=CG(), memory_budget=0)
    first = model(test_x).variance
    model.max_iterations, CountingKernel.entries = 12, 0
    assert model.solve().actions == 12 and 0 <= CountingKernel.entries - 2 * 100**2 <= PROBE
    fresh = Aware(x, y, kernel=CountingKernel(), max_iterations=12, policy=CG())
    torch.testing.assert_close(model(test_x).variance, fresh(test_x).variance)
    model.max_iterations = 10
    torch.testing.assert_close(model(test_x).variance, first)
    model.policy = None
    assert not torch.allclose(model(test_x).variance, first)
    model.max_iterations = 10**6
    assert_exact(model, test_x)


def test_a_solve_that_ran_out_of_time_can_be_given_more():
    model, test_x = Aware(*observations(), time_budget=0.0), points(5, 2)
    torch.testing.assert_close(model(test_x).variance, model.covar_module(test_x).diagonal())
    assert model.solve().reason == "time_budget"
    assert model.solve(time_budget=1e6).reason == "converged"
    assert_exact(model, test_x)


def test_a_budget_can_be_set_on_the_class():
    class Frugal(Aware):
        max_iterations = 3
        policy = CG()

    model, other = Frugal(*observations()), CG()
    assert model.solve().actions == 3 and isinstance(model.policy, CG)
    model.policy = other
    assert model.policy is other


def test_the_uncertainty_splits_at_the_exact_variance():
    model, test_x = Aware(*observations(), max_iterations=7), points(5, 2)
    split = model.uncertainty(test_x)
    torch.testing.assert_close(split.combined, model(test_x).variance)
    torch.testing.assert_close(split.mathematical, exact_for_model(model, test_x)[1].diagonal())
    assert (split.computational > 0).all()
    model.max_iterations = 30
    assert not model.uncertainty(test_x).computational.any()


def test_too_large_a_split_is_refused_before_any_work():
    model, CountingKernel.entries = Aware(*observations(MAX_SPLIT_SIZE + 1), kernel=CountingKernel()), 0
    with pytest.raises(ValueError, match="cubic"):
        model.uncertainty(points(5, 2))
    assert CountingKernel.entries <= PROBE


def test_many_single_predictions_of_three_outputs_share_one_solve():
    kernel = CountingKernel(batch_shape=torch.Size([3]))
    model = Aware(points(200, 2), points(3, 200), kernel=kernel, max_iterations=9)
    model.solve()
    CountingKernel.entries = 0
    with torch.no_grad():
        assert all(model(point).variance.shape == (3, 1) for point in points(20, 1, 2))
    assert CountingKernel.entries <= 20 * 3 * (201 + PROBE)
