import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from gpytorch_compaware import ComputationAwareELBO, ComputationAwareGP
from tests.inference.oracle import Aware, assert_cautious, assert_exact, assert_exact_then_cautious, matern, points


class Independent(ComputationAwareGP):
    def __init__(self, x, y, likelihood, stacked=True):
        super().__init__(x, y, likelihood)
        self.kernel, self.stacked = matern(batch_shape=(3,)), stacked
        self.double().eval()

    def forward(self, x):
        batch = MultivariateNormal(x[:, 0] * torch.arange(3.0)[:, None], self.kernel(x))
        if self.stacked:
            return MultitaskMultivariateNormal.from_batch_mvn(batch)
        return MultitaskMultivariateNormal.from_independent_mvns([batch[task] for task in range(3)])


def multitask(name, noise_rank=0, n=12):
    x, y, likelihood = points(n, 2), points(n, 3), likelihoods.MultitaskGaussianLikelihood(3, rank=noise_rank)
    if name == "independent":
        return Independent(x, y, likelihood)
    kernel = {
        "kronecker": kernels.MultitaskKernel(matern(), 3),
        "lcm": kernels.LCMKernel([matern(), kernels.RBFKernel()], 3),
        "derivative": kernels.ScaleKernel(kernels.RBFKernelGrad()),
    }[name]
    mean = means.ConstantMeanGrad() if name == "derivative" else means.MultitaskMean(means.LinearMean(2), 3)
    return Aware(x, y, likelihood, kernel, mean, MultitaskMultivariateNormal)


MODELS = pytest.mark.parametrize("name", ["kronecker", "lcm", "derivative", "independent"])


@MODELS
@pytest.mark.parametrize(("noise_rank", "memory_budget"), [(0, 2**30), (2, 2**30), (0, 0), (2, 0)])
def test_multitask_models_match_the_dense_solve(name, noise_rank, memory_budget):
    model, test_x = multitask(name, noise_rank), points(4, 2)
    model.memory_budget = memory_budget
    assert_exact_then_cautious(model, test_x, budget=14)
    assert model.uncertainty(test_x).computational.shape == model(test_x).mean.shape == (4, 3)


def test_the_budget_counts_scalar_observations():
    model, test_x = multitask("kronecker"), points(4, 2)
    model.max_iterations = 12
    assert_cautious(model, test_x)
    model.max_iterations = 36
    assert_exact(model, test_x)


@MODELS
def test_many_test_points_keep_their_order(name):
    assert_exact(multitask(name), points(180, 2))


def test_a_prior_that_lists_task_after_task_gives_the_same_posterior():
    stacked, test_x = multitask("independent"), points(4, 2)
    listed = Independent(*stacked.train_inputs, stacked.train_targets, stacked.likelihood, stacked=False)
    listed.load_state_dict(stacked.state_dict())
    torch.testing.assert_close(listed(test_x).mean, stacked(test_x).mean)
    torch.testing.assert_close(listed(test_x).variance, stacked(test_x).variance)


@MODELS
def test_a_fantasy_of_five_points_equals_a_rebuild(name):
    model, test_x = multitask(name), points(4, 2)
    model(test_x)
    assert_exact(model.get_fantasy_model(points(5, 2), points(5, 3)), test_x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_six_tasks_on_near_duplicates_under_a_tight_budget(dtype):
    x = points(10, 2).repeat(3, 1) + 1e-7 * points(30, 2)
    likelihood = likelihoods.MultitaskGaussianLikelihood(6, has_task_noise=False)
    likelihood.noise = 2e-4
    mean, y = means.MultitaskMean(means.ZeroMean(), 6), x.repeat(1, 3).sin().to(dtype)
    model = Aware(x, y, likelihood, kernels.MultitaskKernel(matern(), 6), mean, MultitaskMultivariateNormal)
    model.max_iterations = 10
    assert model.solve().reason == "max_iterations"
    assert_cautious(model, points(3, 2, dtype=dtype))
    assert ComputationAwareELBO(likelihood, model.train())(model(*model.train_inputs), y).isfinite()
