import math

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, priors
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_compaware import NearestNeighbourMLL
from tests.inference.oracle import Aware, matern, observations, points, two_tasks
from tests.inference.shapes import Deep, Hadamard
from tests.inference.watching import largest_tensor

N = 14


def with_prior():
    kernel = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2, lengthscale_prior=priors.GammaPrior(2.0, 3.0)))
    return Aware(*observations(N), kernel=kernel)


def multitask(rank):
    return two_tasks(points(N, 2), points(N, 2), rank)


MODELS = {
    "prior": with_prior,
    "periodic": lambda: Aware(*observations(N), kernel=kernels.PeriodicKernel() + kernels.LinearKernel()),
    "batch of data": lambda: Aware(*observations(N, batch_shape=(3,))),
    "batch of kernels": lambda: Aware(*observations(N), kernel=matern(batch_shape=(2,))),
    "fixed noise": lambda: Aware(*observations(N), likelihoods.FixedNoiseGaussianLikelihood(points(N) + 0.1, True)),
    "multitask": lambda: multitask(0),
    "correlated noise": lambda: multitask(1),
    "hadamard": lambda: Hadamard(points(N, 2), torch.randint(2, (N, 1)), points(N)),
    "deep": lambda: Deep(*observations(N)),
}


@pytest.mark.parametrize("name", MODELS)
def test_with_every_neighbour_it_is_the_exact_marginal_likelihood_and_so_is_its_gradient(name):
    model = MODELS[name]().train()
    estimate = NearestNeighbourMLL(model.likelihood, model, neighbours=N)()
    inputs = model.train_inputs
    exact = ExactMarginalLogLikelihood(model.likelihood, model)(model(*inputs), model.train_targets, *inputs)
    torch.testing.assert_close(estimate, exact)
    gradients = [torch.autograd.grad(each.sum(), list(model.parameters())) for each in (estimate, exact)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("name", ["batch of data", "multitask"])
def test_one_block_of_all_the_points_is_the_exact_marginal_likelihood(name):
    model = MODELS[name]().train()
    exact = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    torch.testing.assert_close(NearestNeighbourMLL(model.likelihood, model, block_size=N)(), exact)


def test_minibatches_average_to_the_whole():
    """A Matérn-1/2 process on a line is Markov, so two neighbours on each side lose next to nothing."""
    x = points(200, 1)
    model = Aware(x, torch.sin(9 * x[:, 0]), kernel=matern(0.05, nu=0.5)).train()
    model.likelihood.noise = 2e-4
    mll = NearestNeighbourMLL(model.likelihood, model, neighbours=12, batch_size=40)
    with torch.no_grad():
        draws = torch.stack([mll() for _ in range(40)])
        exact = ExactMarginalLogLikelihood(model.likelihood, model)(model(x), model.train_targets)
    assert 0 < draws.std() < 0.2
    assert abs(draws.mean() - exact) < 4 * draws.std() / math.sqrt(40)


def test_masked_targets_count_as_deleted_rows():
    x, y = observations(N)
    kernel, keep = matern(), torch.arange(N) % 3 > 0
    model, rest = Aware(x, y.where(keep, torch.nan), kernel=kernel), Aware(x[keep], y[keep], kernel=kernel).train()
    with pytest.raises(ValueError, match="5 of the training targets are NaN"):
        NearestNeighbourMLL(model.likelihood, model)
    with gpytorch.settings.observation_nan_policy("mask"):
        total = N * NearestNeighbourMLL(model.likelihood, model)()
    exact = ExactMarginalLogLikelihood(rest.likelihood, rest)(rest(x[keep]), y[keep]) * keep.sum()
    torch.testing.assert_close(total, exact)


def test_a_fixed_minibatch_repeats_and_follows_the_hyperparameters():
    model = Aware(*observations(300)).train()
    fixed = NearestNeighbourMLL(model.likelihood, model).fixed(20)
    before = fixed()
    assert fixed() == before
    model.likelihood.noise = 5.0
    assert fixed() < before


def test_no_step_holds_more_than_a_few_numbers_for_each_point():
    model = Aware(*observations(70_000)).train()
    with largest_tensor() as largest:
        NearestNeighbourMLL(model.likelihood, model)().backward()
    assert largest.entries < 4 * 70_000


def test_it_says_how_it_is_called_and_what_it_cannot_train():
    x, y = observations(N)
    model = Aware(x, y).train()
    with pytest.raises(TypeError, match=r"mll\(\)"):
        NearestNeighbourMLL(model.likelihood, model)(model(x), y)
    model.covar_module = kernels.InducingPointKernel(matern(), x[:4], model.likelihood)
    with pytest.raises(ValueError, match="added loss terms"):
        NearestNeighbourMLL(model.likelihood, model)()
