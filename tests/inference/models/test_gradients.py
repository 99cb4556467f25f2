import pytest
import torch
from gpytorch import kernels, settings

from gpytorch_compaware.policies import FixedActions
from tests.inference.oracle import Aware, Unlisted, exact_for_model, matern, observations, points


def score(mean, variance):
    return (mean.sin() + variance.log()).sum()


def exact_score(model, test_x):
    mean, covariance = exact_for_model(model, test_x)
    return score(mean, covariance.diagonal())


def model_score(model, test_x):
    posterior = model(test_x)
    return score(posterior.mean, posterior.variance)


@pytest.mark.parametrize("eager_size", [512, 0])
@pytest.mark.parametrize("kernel", [kernels.RBFKernel, Unlisted, matern])
@pytest.mark.parametrize("budget", [9, None])
def test_first_and_second_derivatives_in_the_test_inputs(budget, kernel, eager_size):
    model, test_x = Aware(*observations(), kernel=kernel(), max_iterations=budget), points(2, 2).requires_grad_()
    with settings.max_eager_kernel_size(eager_size):
        assert torch.autograd.gradcheck(lambda x: model_score(model, x), test_x)
        assert torch.autograd.gradgradcheck(lambda x: model_score(model, x), test_x)


def test_gradients_in_many_test_inputs_match_those_taken_a_few_at_a_time():
    model, test_x = Aware(*observations(1500), max_iterations=5), points(3000, 2).requires_grad_()
    (together,) = torch.autograd.grad(model_score(model, test_x), test_x)
    (apart,) = torch.autograd.grad(model_score(model, test_x[-3:]), test_x)
    torch.testing.assert_close(together[-3:], apart[-3:])


@pytest.mark.parametrize("kernel", [Unlisted, matern])
def test_attached_caches_give_the_exact_gradients_step_after_step(kernel):
    x, y = (tensor.requires_grad_() for tensor in observations())
    model, test_x = Aware(x, y, kernel=kernel()), points(4, 2)
    leaves = [x, y, *model.parameters()]
    with settings.detach_test_caches(False):
        for _ in range(2):
            for _ in range(2):
                ours = torch.autograd.grad(model_score(model, test_x), leaves)
                torch.testing.assert_close(ours, torch.autograd.grad(exact_score(model, test_x), leaves))
            model.likelihood.noise = 0.3


def test_under_a_budget_the_gradient_is_that_with_the_actions_held_fixed():
    model, test_x = Aware(*observations(), policy=FixedActions(points(30, 6))), points(4, 2)
    parameter = model.covar_module.base_kernel.raw_lengthscale
    with settings.detach_test_caches(False):
        (gradient,) = torch.autograd.grad(model_score(model, test_x), parameter)
    before = model_score(model, test_x)
    parameter.data += 1e-6
    assert gradient.item() == pytest.approx((model_score(model, test_x) - before).item() / 1e-6, rel=1e-4)


def test_detached_caches_pass_no_gradient_to_the_noise():
    model = Aware(*observations())
    for _ in range(2):
        model_score(model, points(4, 2)).backward()
    assert model.likelihood.raw_noise.grad is None and model.covar_module.raw_outputscale.grad is not None
