import pickle

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from gpytorch_compaware import condition
from gpytorch_compaware.policies import CG, Mixed
from tests.inference.oracle import Unlisted, exact_for_kernel, matern, observations, points

POLICIES = pytest.mark.parametrize("policy", [CG(), Mixed()], ids=["cg", "mixed"])


def random_problem(seed):
    """Every third has repeated inputs and every fifth has zero targets."""
    torch.manual_seed(seed)
    n, d = int(torch.randint(2, 90, ())), int(torch.randint(1, 4, ()))
    x, y = observations(n, d)
    if seed % 3 == 0:
        x[n // 2 :] = x[: n - n // 2].clone()
    kernel = matern(10 ** (float(torch.rand(())) - 1), nu=(0.5, 1.5, 2.5, 2.5)[seed % 4])
    return kernel, x, y * (seed % 5 > 0), 10 ** (-4 * float(torch.rand(()))), torch.cat([points(10, d), x[:5]])


@POLICIES
@pytest.mark.parametrize("seed", range(15))
def test_the_variance_falls_to_the_exact_one_and_never_below(policy, seed):
    kernel, x, y, noise, test_x = random_problem(seed)
    exact_mean, exact_variance = exact_for_kernel(kernel, x, y, noise, test_x)
    slack = 1e-6 if kernel.base_kernel.nu == 0.5 else 1e-10  # the oracle takes the root of a rounded zero
    previous, n = torch.inf, len(x)
    for budget in sorted({0, 1, n // 4, n // 2, n - 1, n}):
        mean, variance = condition(kernel, x, y, noise, max_iterations=budget, policy=policy).predict(test_x)
        assert (variance >= exact_variance - slack).all() and (variance <= previous + slack).all()
        previous = variance
    torch.testing.assert_close(variance, exact_variance, atol=slack, rtol=1e-7)
    torch.testing.assert_close(mean, exact_mean, atol=1e3 * slack, rtol=1e-7)


@POLICIES
@pytest.mark.parametrize("seed", range(15))
def test_the_error_is_within_the_bound_for_a_function_of_known_norm(policy, seed):
    kernel, x, _, noise, test_x = random_problem(seed)
    centres, weights = points(8, x.shape[1]), torch.randn(8).double()
    errors = noise**0.5 * torch.randn(len(x)).double()
    with torch.no_grad():
        norm_squared = weights @ (kernel(centres) @ weights)
        y, truth = kernel(x, centres) @ weights + errors, kernel(test_x, centres) @ weights
    for budget in (1, len(x) // 3, len(x)):
        posterior = condition(kernel, x, y, noise, max_iterations=budget, policy=policy)
        mean, variance = posterior.predict(test_x)
        beta_squared = norm_squared + errors.square().sum() / noise - posterior.belief.data_fit
        assert ((truth - mean).square() <= beta_squared * variance).all()


@POLICIES
@pytest.mark.parametrize("noise", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize(("kernel", "width"), [(RBFKernel(), 1), (RBFKernel(), 60), (MaternKernel(1.5), 0.1)])
def test_float32_stays_honest_on_ill_conditioned_data(policy, noise, kernel, width):
    x = width * points(80, 1, dtype=torch.float32).repeat(2, 1)
    y, test_x = torch.sin(x[:, 0]), torch.cat([x[:50], width * points(50, 1, dtype=torch.float32)])
    exact_mean, exact_variance = exact_for_kernel(kernel, x, y, noise, test_x)
    for budget in (10, 64, 159, 160):
        mean, variance = condition(kernel, x, y, noise, max_iterations=budget, policy=policy).predict(test_x)
        assert variance.dtype == torch.float32
        assert (variance >= 0.999 * exact_variance).all()
        assert ((mean - exact_mean).abs() <= 5 * variance.sqrt()).all()


@pytest.mark.parametrize("n", [20, 70])
@pytest.mark.parametrize("kernel_batch", [(), (3,)])
@pytest.mark.parametrize("noise", [0.1, torch.tensor([0.1, 0.2, 0.3]).double()])
def test_outputs_may_share_the_kernel_and_the_noise_or_not(n, kernel_batch, noise):
    kernel, x, y, test_x = matern(batch_shape=kernel_batch), points(n, 2), torch.randn(3, n).double(), points(5, 2)
    exact_mean, exact_variance = exact_for_kernel(kernel, x, y, noise, test_x)
    torch.testing.assert_close(condition(kernel, x, y, noise).predict(test_x), (exact_mean, exact_variance))
    mean, variance = condition(kernel, x, y, noise, max_iterations=9).predict(test_x)
    assert mean.shape == (3, 5) and (variance > exact_variance).all()


def test_any_kernel_and_a_prior_mean_survive_pickling():
    kernel, (x, y), test_x = Unlisted().double(), observations(60, 1), points(5, 1)
    mean, variance = exact_for_kernel(kernel, x, y - x[:, 0], 0.1, test_x)
    posterior = pickle.loads(pickle.dumps(condition(kernel, x, y, 0.1, mean=torch.flatten)))
    torch.testing.assert_close(posterior.predict(test_x), (mean + test_x[:, 0], variance))


def test_no_data_give_the_prior():
    mean, variance = condition(RBFKernel(), points(0, 2), points(0), 0.1, max_iterations=5).predict(points(3, 2))
    torch.testing.assert_close((mean, variance), (torch.zeros(3).double(), torch.ones(3).double()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.zeros(5, 1)}, "y must have shape"),
        ({"y": torch.tensor([0, 1, torch.nan, 0, 0])}, r"y\[2\] is nan"),
        ({"x": torch.zeros(5)}, "x must have shape"),
        ({"noise": 0.0}, "noise must be"),
        ({"noise": torch.ones(2)}, "noise must be"),
        ({"kernel": matern(batch_shape=(2,))}, "batch shape"),
        ({"policy": "cg"}, "policy must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        condition(**{"kernel": matern(), "x": torch.rand(5, 2), "y": torch.rand(5), "noise": 0.1, **change})
