import pytest
import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultivariateNormal

from gpytorch_compaware import ComputationAwareGP
from tests.inference.oracle import Aware, Unlisted, assert_exact, matern, observations, points
from tests.inference.watching import PROBE, CountingKernel, largest_tensor


class Eager(ComputationAwareGP):
    """Its `forward` computes the whole covariance at once."""

    def __init__(self, x, task, y, **budget):
        super().__init__((x, task), y, likelihoods.GaussianLikelihood(), **budget)
        self.space, self.tasks = kernels.RBFKernel(), kernels.IndexKernel(2, rank=1)
        self.double().eval()

    def forward(self, x, task):
        return MultivariateNormal(x[..., 0], self.space(x).mul(self.tasks(task)))


def with_tasks(n):
    return points(n, 2), torch.randint(2, (n, 1))


def test_variances_cost_time_and_memory_linear_in_the_test_points():
    model, test_x = Aware(*observations(), kernel=CountingKernel()), points(65_536, 2)
    model.solve()
    CountingKernel.entries = 0
    with largest_tensor() as largest, torch.no_grad():
        variance = model.likelihood(model(test_x)).variance
    assert CountingKernel.entries <= 31 * len(test_x) + PROBE and largest.entries <= 31 * len(test_x)
    torch.testing.assert_close(variance[-5:], model.likelihood(model(test_x[-5:])).variance)


@pytest.mark.parametrize("kernel", [matern, Unlisted])
def test_over_the_memory_budget_the_kernel_is_never_stored_and_nothing_changes(kernel):
    (x, y), kernel, test_x = observations(2100), kernel(), points(5, 2)
    with largest_tensor() as largest, torch.no_grad():
        free = Aware(x, y, kernel=kernel, max_iterations=13, memory_budget=2**20)(test_x)
    assert largest.entries < 2100**2 / 4
    stored = Aware(x, y, kernel=kernel, max_iterations=13)(test_x)
    torch.testing.assert_close((free.mean, free.variance), (stored.mean, stored.variance))


def test_grid_interpolation_is_stored_without_a_larger_temporary():
    model = Aware(*observations(500), kernel=kernels.GridInterpolationKernel(matern(), 12, 2, [(-1, 2)] * 2))
    with largest_tensor() as largest:
        model.solve()
    assert largest.entries < 3 * 500**2
    assert_exact(model, points(5, 2), tolerance=1e-6)


def test_a_forward_that_is_not_lazy_is_called_on_pieces_of_the_test_points():
    model, test = Eager(*with_tasks(30), points(30)), with_tasks(5000)
    with largest_tensor() as largest, torch.no_grad():
        variance = model(*test).variance
    assert largest.entries < 5000**2 / 20
    torch.testing.assert_close(variance[-5:], model(*(part[-5:] for part in test)).variance)
    with torch.no_grad():
        assert_exact(model, *with_tasks(1100))


def test_a_forward_that_is_not_lazy_is_called_on_pieces_of_large_training_data():
    model, test = Eager(*with_tasks(1600), points(1600), max_iterations=6), with_tasks(5)
    with torch.no_grad():
        stored = model(*test)
        model.train().eval().memory_budget = 0
        with largest_tensor() as largest:
            free = model(*test)
    assert largest.entries < 1600**2 / 2
    torch.testing.assert_close((free.mean, free.variance), (stored.mean, stored.variance))
