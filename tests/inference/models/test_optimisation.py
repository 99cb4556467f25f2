"""What Bayesian optimisation asks of a model: many restarts at once, actions near the best, and new observations."""

import pickle

import pytest
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.distributions import MultivariateNormal

from gpytorch_compaware import Predictor, make_computation_aware
from gpytorch_compaware.policies import NearBest
from tests.inference.oracle import (
    Aware,
    Stock,
    Unlisted,
    assert_cautious,
    exact_for_kernel,
    exact_for_model,
    matern,
    observations,
    points,
)
from tests.inference.watching import largest_tensor


class Centring(Aware):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x - x.mean(-2, keepdim=True)))


class Warping(Aware):
    def forward(self, x):
        return MultivariateNormal(x[..., 0].sin(), self.covar_module(torch.cat([x, x.square()], -1)))


MODELS = {
    "plain": lambda: Aware(*observations(), max_iterations=9),
    "float32, exact, any kernel": lambda: Aware(*observations(dtype=torch.float32), kernel=Unlisted()),
    "batch of kernels": lambda: Aware(*observations(), kernel=matern(batch_shape=(2,)), max_iterations=9),
    "batch of targets": lambda: Aware(points(30, 2), points(2, 30), max_iterations=9),
    "features of the inputs": lambda: Warping(*observations(), max_iterations=9),
    "a prior that moves with the test points": lambda: Centring(*observations()),
}


@pytest.mark.parametrize("name", MODELS)
def test_folding_restarts_into_one_list_changes_no_prediction_and_no_gradient(name, monkeypatch):
    model, results = MODELS[name](), []
    x = points(2, 3, 1, 4, 2, dtype=model.train_targets.dtype)
    x[..., :2, :] = points(2, 2)  # as a baseline is shared
    for least in (torch.inf, 0):
        monkeypatch.setattr("gpytorch_compaware.models.cache._LEAST_FOLDED", least)
        posterior = model(x.requires_grad_())
        loss = posterior.mean.square().sum() + posterior.covariance_matrix.square().sum()
        with torch.no_grad():
            results.append((model(x).mean, model(x).covariance_matrix))
        results[-1] += posterior.mean, *torch.autograd.grad(loss, [x, *model.parameters()], materialize_grads=True)
    torch.testing.assert_close(*results)


@torch.no_grad()
def test_restarts_do_not_each_get_a_copy_of_the_data():
    model = Aware(*observations(300, 8), max_iterations=4)
    with largest_tensor() as largest:
        model(points(100, 1, 8))
    assert largest.entries < 100 * 300 * 8 / 2


@pytest.fixture
def working_set_of_200(monkeypatch):
    monkeypatch.setattr("gpytorch_compaware.models.solutions.near_best.WORKING_SET", 200)
    monkeypatch.setattr("gpytorch_compaware.subspace.factored._FEWEST_UNWEIGHED", 10)
    monkeypatch.setattr("gpytorch_compaware.policies.near_best._LEADERS", 8)


@pytest.mark.parametrize("sign", [1, -1])
@torch.no_grad()
def test_near_best_is_nearly_exact_at_the_optimum_and_cautious_everywhere(working_set_of_200, sign):
    x, test_x = points(600, 2), torch.cat([torch.full((1, 2), 0.7), points(20, 2)])
    y = sign * (-20 * (x - 0.7).square().sum(-1)).exp() + 0.1 * torch.randn(600)
    model = Aware(x, y, kernel=matern(0.15), policy=NearBest(maximise=sign > 0))
    assert_cautious(model, test_x)
    posterior, (mean, covariance) = model(test_x), exact_for_model(model, test_x)
    ratio = posterior.variance / covariance.diagonal()
    assert ratio[0] < 1.4 < ratio.median() and (posterior.mean - mean)[0].abs() < 0.7 * posterior.stddev[0]
    assert (model.prediction_strategy.mean_cache != 0).sum() <= 200 and 0 < model.solve().residual < 1
    torch.testing.assert_close(Predictor(model)(test_x), (posterior.mean, posterior.variance))
    torch.testing.assert_close(pickle.loads(pickle.dumps(model))(test_x).mean, posterior.mean)


def test_near_best_serves_a_batch_with_missing_targets(working_set_of_200):
    (x, y), test_x = observations(300), points(5, 2)
    targets = torch.stack([y, -y]).index_fill(-1, torch.arange(100), torch.nan)
    model = Aware(x, targets, policy=NearBest())
    assert model(test_x).mean.isnan().all()
    with settings.observation_nan_policy("mask"):
        posterior, (mean, covariance) = model(test_x), exact_for_model(model, test_x, keep=slice(100, None))
    assert (posterior.variance >= covariance.diagonal(dim1=-2, dim2=-1)).all()
    assert ((posterior.mean - mean).abs() < posterior.stddev).all()


def test_new_observations_extend_the_actions_without_reading_the_old_covariance(working_set_of_200):
    (x, y), test_x = observations(406), points(5, 2)
    model = Aware(x[:400], y[:400], policy=NearBest())
    model.solve()
    actions = torch.block_diag(model.prediction_strategy.covar_cache, torch.eye(6))
    with largest_tensor() as largest:
        posterior = model.get_fantasy_model(x[400:403], y[400:403]).get_fantasy_model(x[403:], y[403:])(test_x)
    assert largest.entries < actions.numel() / 2
    kernel, span = model.covar_module, actions
    gram, cross = span.T @ (kernel(x).to_dense() + 0.05 * torch.eye(406)) @ span, kernel(test_x, x).to_dense() @ span
    gain = cross @ torch.linalg.pinv(gram, atol=1e-4)  # some actions repeat others
    expected = 0.3 + gain @ span.T @ (y - 0.3), kernel(test_x).to_dense() - gain @ cross.T
    torch.testing.assert_close((posterior.mean, posterior.covariance_matrix), expected, atol=1e-5, rtol=0)


def test_a_fantasy_under_a_budget_has_the_gradients_of_its_finite_differences():
    model, test_x = Aware(*observations(), max_iterations=9), points(2, 2)
    model.solve()

    def predict(x, y):
        with settings.detach_test_caches(False):
            posterior = model.get_fantasy_model(x, y)(test_x)
        return posterior.mean, posterior.variance

    assert torch.autograd.gradcheck(predict, (points(1, 2).requires_grad_(), points(2, 1).requires_grad_()))


@torch.no_grad()
def test_leave_one_out_is_that_of_deleting_each_row_and_keeps_the_budget():
    (x, y), others = observations(20), ~torch.eye(20, dtype=torch.bool)
    model = Aware(x, y)
    deleted = [exact_for_kernel(model.covar_module, x[o], y[o] - 0.3, 0.05, x[~o]) for o in others]
    mean, variance = (torch.cat(each) for each in zip(*deleted, strict=True))
    torch.testing.assert_close(model.leave_one_out(), (mean + 0.3, variance + 0.05))
    model.max_iterations = 19
    torch.testing.assert_close(model.leave_one_out(), (mean + 0.3, variance + 0.05))
    model.max_iterations = 4
    before = model.leave_one_out()
    assert (before[1] > variance + 0.05).all()
    model.set_train_data(targets=y + 5 * ~others[3])
    torch.testing.assert_close(model.leave_one_out()[0][3], before[0][3])
    with pytest.raises(ValueError, match="max_iterations=20"):
        Aware(x, y, kernel=kernels.PeriodicKernel(), max_iterations=4).leave_one_out()


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")
def test_a_gp_inside_a_likelihood_gets_the_budget_too():
    x, y = observations()
    inner = likelihoods.noise_models.HeteroskedasticNoise(Stock(x, -3 * x[:, 0]))
    model = make_computation_aware(Stock(x, y, likelihoods._GaussianLikelihoodBase(inner)), 7)
    assert model.solve().actions == model.likelihood.noise_covar.noise_model.eval().solve().actions == 7
