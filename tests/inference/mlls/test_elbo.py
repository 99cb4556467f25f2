import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.distributions import MultivariateNormal, kl_divergence

from gpytorch_compaware import ComputationAwareELBO
from gpytorch_compaware.mlls import elbo as elbo_module
from gpytorch_compaware.policies import CG, FixedActions, InducingPoints
from gpytorch_compaware.subspace import image
from tests.inference.oracle import Aware, Stock, Unlisted, matern, observations, points, two_tasks
from tests.inference.watching import largest_tensor


def loss(model, kind=ComputationAwareELBO):
    return kind(model.likelihood, model.train())(model(*model.train_inputs), model.train_targets)


def by_definition(model, actions):
    """The log marginal likelihood less the KL divergence from the computation-aware posterior to the exact one."""
    (x,), y = model.train_inputs, model.train_targets
    prior = model.forward(x)
    kernel, noisy = prior.covariance_matrix, model.likelihood(prior).covariance_matrix

    def posterior(inverse):
        covariance = kernel - kernel @ inverse @ kernel
        return MultivariateNormal(kernel @ inverse @ (y - prior.mean), (covariance + covariance.T) / 2)

    partial = posterior(actions @ torch.linalg.solve(actions.T @ noisy @ actions, actions.T))
    return (
        MultivariateNormal(prior.mean, noisy).log_prob(y) - kl_divergence(partial, posterior(noisy.inverse()))
    ) / len(y)


@pytest.mark.parametrize("stored_bytes", [2**24, 0])
@pytest.mark.parametrize("kernel", [lambda: matern(0.2), lambda: Unlisted().initialize(lengthscale=0.1)])
def test_value_and_gradients_match_the_definition(kernel, stored_bytes, monkeypatch):
    monkeypatch.setattr(elbo_module, "_STORED_BYTES", stored_bytes)
    monkeypatch.setattr(image, "_EDGE", 10)
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.1 + points(23), learn_additional_noise=True)
    model = Aware(*observations(23), likelihood, kernel(), projection_dim=5)
    model.policy.weights.data.normal_()
    ours = loss(model)
    expected = by_definition(model, torch.nn.functional.one_hot(model.policy.block) * model.policy.weights[:, None])
    torch.testing.assert_close(ours, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, list(model.parameters())) for value in (ours, expected)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "budget",
    [
        {"projection_dim": 6},
        {"max_iterations": 9},
        {"max_iterations": 3, "policy": CG()},
        {"policy": InducingPoints(torch.rand(4, 2))},
    ],
)
def test_it_is_a_lower_bound(budget, seed):
    torch.manual_seed(seed)
    model = Aware(*observations(), kernel=matern(2.0**-seed), **budget)
    assert loss(model) < loss(model, ExactMarginalLogLikelihood)


def multitask(**budget):
    return two_tasks(points(15, 2), points(15, 2), noise_rank=1, **budget)


def with_prior_and_added_loss(**budget):
    likelihood = likelihoods.GaussianLikelihood(noise_prior=gpytorch.priors.GammaPrior(1.1, 0.5))
    return Aware(*observations(), likelihood, kernels.InducingPointKernel(matern(), points(5, 2), likelihood), **budget)


def batched(**budget):
    return Aware(*observations(batch_shape=(2,)), kernel=matern(batch_shape=(2,)), **budget)


@pytest.mark.parametrize("budget", [{"projection_dim": 30}, {}])
@pytest.mark.parametrize("make", [multitask, with_prior_and_added_loss, batched])
def test_at_full_rank_it_is_the_marginal_likelihood_in_value_and_gradient(make, budget):
    model = make(**budget)
    values = loss(model), loss(model, ExactMarginalLogLikelihood)
    torch.testing.assert_close(*values)
    parameters = list(model.parameters())
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), parameters, materialize_grads=True) for v in values))


@pytest.mark.parametrize("make", [multitask, batched])
def test_tiles_give_the_gradients_of_the_stored_kernel_in_the_inputs_too(make, monkeypatch):
    model = make(projection_dim=7)
    model.policy.weights.data.normal_()
    loss(model)
    leaves = [model.train_inputs[0].requires_grad_(), *model.parameters()]
    expected = torch.autograd.grad(loss(model).sum(), leaves)
    monkeypatch.setattr(elbo_module, "_STORED_BYTES", 0)
    monkeypatch.setattr(image, "_EDGE", 8)
    torch.testing.assert_close(torch.autograd.grad(loss(model).sum(), leaves), expected)


@pytest.mark.parametrize("make", [multitask, batched])
def test_masked_observations_are_left_out(make):
    model = make(projection_dim=30)
    model.train_targets[0, 1] = torch.nan
    with settings.observation_nan_policy("mask"):
        torch.testing.assert_close(loss(model), loss(model, ExactMarginalLogLikelihood))


def test_duplicate_and_zero_actions_change_nothing_and_keep_gradients_finite():
    clean = points(30, 4)
    model = Aware(*observations(), kernel=matern(0.2), policy=FixedActions(torch.cat([clean, clean, 0 * clean], -1)))
    torch.testing.assert_close(loss(model), by_definition(model, clean))
    model = Aware(*observations(), kernel=matern(0.2), projection_dim=5)
    loss(model)
    model.policy.weights.data[model.policy.block == 4] = 0
    value = loss(model)
    torch.testing.assert_close(
        value, by_definition(model, torch.nn.functional.one_hot(model.policy.block)[:, :4].double())
    )
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(value, list(model.parameters())))


def test_training_in_float32_learns_the_noise_and_the_actions():
    x, y = observations(200, 1, dtype=torch.float32)
    model = Aware(x, y, projection_dim=20)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(60):
        optimiser.zero_grad()
        (-loss(model)).backward()
        optimiser.step()
    assert 0.03 < model.likelihood.noise.sqrt() < 0.08 and model.policy.weights.std() > 0.05
    test_x = torch.rand(50, 1)
    assert (model.eval()(test_x).mean - torch.sin(4 * test_x[:, 0])).abs().mean() < 0.03


def test_neither_pass_holds_or_saves_the_kernel_matrix():
    n, saved = 3000, []
    model = Aware(*observations(n), projection_dim=8)
    with largest_tensor() as largest:
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()) or t, lambda t: t):
            value = loss(model)
        value.backward()
    assert max(largest.entries, sum(saved)) < n**2 / 10


def test_a_stock_model_is_refused():
    with pytest.raises(TypeError, match="computation-aware"):
        loss(Stock(*observations()))
