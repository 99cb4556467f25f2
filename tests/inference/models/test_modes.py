"""Predictions under tracing, `torch.func` transforms, inference mode and several threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gpytorch import kernels, settings

from gpytorch_compaware import condition
from tests.inference.models.test_multitask import multitask
from tests.inference.oracle import Aware, Unlisted, assert_exact, matern, observations, points


def grid():
    return kernels.GridInterpolationKernel(matern(), 5, 2, [(-1, 2)] * 2)


class MeanAndVariance(torch.nn.Module):
    def __init__(self, gp):
        super().__init__()
        self.gp = gp

    def forward(self, x):
        posterior = self.gp(x)
        return posterior.mean, posterior.variance


class Aliased(kernels.Kernel):
    """Reaches its part through a plain list and a closure."""

    def __init__(self):
        super().__init__()
        self.part = Unlisted(active_dims=[1])
        self.parts = [self.part]
        self.evaluate = lambda *args, **params: self.parts[0](*args, **params)

    def forward(self, x1, x2, **params):
        return self.evaluate(x1, x2, **params)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore:.*Pyro")
@pytest.mark.parametrize(
    ("budget", "count", "kernel"), [(9, 6, matern), (None, 600, matern), (9, 600, Unlisted), (None, 6, grid)]
)
def test_a_traced_model_predicts_new_points_even_if_it_had_not_predicted_before(budget, count, kernel):
    wrapped = MeanAndVariance(Aware(*observations(), kernel=kernel(), max_iterations=budget))
    with torch.no_grad(), settings.trace_mode():
        traced = torch.jit.trace(wrapped, points(count, 2), check_trace=False)
    for test_x in (points(count, 2), points(count + 3 * (kernel is not grid), 2)):
        torch.testing.assert_close(traced(test_x), wrapped(test_x))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("budget", "kernel"), [(14, matern), (None, kernels.RBFKernel), (None, Unlisted)])
def test_batched_jacobians_match_autograd_and_leave_a_usable_cache(budget, kernel, dtype):
    model = Aware(*observations(dtype=dtype), kernel=kernel(), max_iterations=budget)
    test_x = points(3, 2, dtype=dtype)

    def moments(point):
        posterior = model.likelihood(model(point[None]))
        return torch.cat([posterior.mean, posterior.variance])

    for _ in range(2):  # the first call solves inside the transform, and the second after a change
        jacobians = torch.vmap(torch.func.jacrev(moments))(test_x)
        expected = torch.stack([torch.autograd.functional.jacobian(moments, point) for point in test_x])
        torch.testing.assert_close(jacobians, expected)
        model.likelihood.noise = 0.3


@pytest.mark.parametrize("name", ["independent", "kronecker"])
def test_batched_jacobians_of_several_tasks(name):
    model, test_x = multitask(name), points(3, 1, 2)
    expected = torch.stack([torch.autograd.functional.jacobian(lambda z: model(z).variance, x) for x in test_x])
    torch.testing.assert_close(torch.vmap(torch.func.jacrev(lambda z: model(z).variance))(test_x), expected)


def test_a_kernel_that_cannot_be_transformed_is_named_as_the_cause():
    model = Aware(*observations(), kernel=grid())
    with pytest.raises(RuntimeError, match="kernel uses an operation"):
        torch.func.jacrev(lambda z: model(z).mean)(points(1, 2))
    assert_exact(model, points(3, 2))


@pytest.mark.parametrize("budget", [14, None])
@pytest.mark.parametrize("kernel", [matern, lambda: kernels.RFFKernel(4)])
def test_what_inference_mode_cached_gives_gradients_later(budget, kernel):
    (x, y), test_x = observations(), points(2, 2).requires_grad_()
    model = Aware(x, y, kernel=kernel(), max_iterations=budget)
    with torch.inference_mode():
        model(points(1, 2))
        fantasy = model.get_fantasy_model(*observations(2))
        posterior = condition(model.covar_module, x, y, 0.1, max_iterations=budget)
    for variance in (lambda z: model(z).variance, lambda z: fantasy(z).variance, lambda z: posterior.predict(z)[1]):
        assert torch.autograd.gradcheck(variance, test_x)


@pytest.mark.parametrize("kernel", [matern, Aliased])
def test_threads_agree_and_leave_the_model_and_the_settings_as_they_were(kernel):
    model, test_x = Aware(*observations(), kernel=kernel(), max_iterations=9), points(520, 2)
    before = model.state_dict(keep_vars=True)

    def serve(task):
        with torch.set_grad_enabled(task % 2 == 0):
            return model(test_x).variance if task % 3 else model.uncertainty(test_x).combined

    with ThreadPoolExecutor(4) as pool:
        variances = list(pool.map(serve, range(24)))
    after = model.state_dict(keep_vars=True)
    assert list(after) == list(before) and all(after[name] is before[name] for name in before)
    assert settings.lazily_evaluate_kernels.on()
    torch.testing.assert_close(variances, [model(test_x).variance] * 24)


def test_a_copy_of_a_kernel_follows_its_aliases_and_closures():
    model, test_x = Aware(*observations(), kernel=Aliased()), points(520, 2)
    assert_exact(model, test_x)
    posterior, expected = model(test_x), model(test_x).covariance_matrix
    model.covar_module.part.lengthscale = 0.1
    torch.testing.assert_close(posterior.covariance_matrix, expected)
