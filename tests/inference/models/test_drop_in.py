"""Programs written for ExactGP: types, modes, losses, results, batches and noise."""

import copy
import unittest

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.test.model_test_case import BaseModelTestCase
from gpytorch.utils.warnings import GPInputWarning

from gpytorch_compaware import ComputationAwareGP, ControlAffineKernel
from tests.inference.oracle import (
    Aware,
    Stock,
    assert_cautious,
    assert_exact,
    assert_exact_then_cautious,
    exact,
    exact_for_model,
    matern,
    observations,
    points,
)


class TestGPyTorchModelContract(BaseModelTestCase, unittest.TestCase):
    def create_model(self, train_x, train_y, likelihood):
        return Aware(train_x, train_y, likelihood, max_iterations=7)

    def create_test_data(self):
        return torch.randn(50, 1)

    def create_likelihood_and_labels(self):
        return likelihoods.GaussianLikelihood(), torch.randn(50)

    def create_batch_test_data(self, batch_shape=(3,)):
        return torch.randn(*batch_shape, 50, 1)

    def create_batch_likelihood_and_labels(self, batch_shape=(3,)):
        return likelihoods.GaussianLikelihood(batch_shape=torch.Size(batch_shape)), torch.randn(*batch_shape, 50)


class TwoInputs(ComputationAwareGP):
    """A Hadamard multitask model with a learned feature map, an option, and none of the usual attribute names."""

    def __init__(self, x, task, y):
        super().__init__((x, task), y, likelihoods.GaussianLikelihood())
        self.features = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh())
        self.space, self.tasks = kernels.RBFKernel(), kernels.IndexKernel(3, rank=1)
        self.double().eval()

    def forward(self, x, task, gain=1.0):
        return MultivariateNormal(x.sum(-1), self.space(gain * self.features(x)).mul(self.tasks(task)))


class Sinc(kernels.Kernel):
    """Ignores `diag`, and adds white noise only when its arguments are equal."""

    def forward(self, x1, x2, **params):
        matrix = torch.sinc(3 * (x1[..., :1] - x2[..., :1].mT))
        return matrix + 0.1 * torch.eye(x1.shape[-2]).to(x1) if torch.equal(x1, x2) else matrix


def test_it_is_an_exact_gp_that_needs_a_gaussian_likelihood():
    assert isinstance(Aware(*observations()), gpytorch.models.ExactGP)
    with pytest.raises(RuntimeError, match="Gaussian likelihoods"):
        Aware(*observations(), likelihoods.BernoulliLikelihood())


def test_one_dimensional_inputs_gain_an_axis():
    x, y = observations(d=1)
    assert_exact_then_cautious(Aware(x[:, 0], y), points(5))


def test_only_forward_defines_the_prior():
    x, y = observations()
    model = TwoInputs(x, torch.randint(3, (30, 1)), y)
    assert_exact_then_cautious(model, points(5, 2), torch.randint(3, (5, 1)), gain=4.0)


KERNELS = {
    "rbf with ard": lambda: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2)),
    "active dims": lambda: kernels.ScaleKernel(kernels.MaternKernel(1.5, active_dims=[1])),
    "sum of products": lambda: matern() * kernels.LinearKernel(active_dims=[0]) + kernels.ConstantKernel(),
    "periodic plus rbf": lambda: kernels.PeriodicKernel(active_dims=[1]) + kernels.RBFKernel(active_dims=[0]),
    "spectral mixture": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2),
    "polynomial": lambda: kernels.PolynomialKernel(3),
    "control affine": lambda: ControlAffineKernel(matern(), [kernels.LinearKernel()], state_dim=1),
    "user's own": Sinc,
    "linear": kernels.LinearKernel,
    "random features": lambda: kernels.ScaleKernel(kernels.RFFKernel(20, num_dims=2)),
    "grid interpolation": lambda: kernels.GridInterpolationKernel(kernels.RBFKernel(), 12, 2, [(-0.5, 1.5)] * 2),
    "inducing points": lambda: kernels.InducingPointKernel(matern(), points(6, 2), likelihoods.GaussianLikelihood()),
}


@pytest.mark.parametrize("memory_budget", [2**30, 0])
@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_gets_the_promised_variance_even_if_it_brings_its_own_strategy(name, memory_budget):
    model, test_x = Aware(*observations(), kernel=KERNELS[name](), memory_budget=memory_budget), points(5, 2)
    assert_exact_then_cautious(model, test_x, budget=1 if name == "linear" else 8, tolerance=1e-6)
    with settings.max_eager_kernel_size(0):
        model.max_iterations = 30
        assert_exact(model, test_x, tolerance=1e-6)


def test_a_grid_that_moves_to_cover_the_test_points_is_solved_again():
    model = Aware(*observations(d=1), kernel=kernels.GridInterpolationKernel(matern(0.2), 20, 1))
    (x,), n, strategies = model.train_inputs, 30, []
    for test_x in (x[:3] / 2 + x[3:6] / 2, x[:4], 2 * points(5, 1) + 0.5, x[:2]):
        posterior, joint = model(test_x), copy.deepcopy(model.covar_module)(torch.cat([x, test_x])).to_dense()
        noisy = joint[:n, :n] + model.likelihood.noise * torch.eye(n)
        mean, covariance = exact(noisy, joint[n:, :n], joint[n:, n:], model.train_targets - 0.3)
        torch.testing.assert_close(
            (posterior.mean - 0.3, posterior.covariance_matrix), (mean, covariance), atol=1e-6, rtol=0
        )
        strategies.append(model.prediction_strategy)
    assert strategies[0] is strategies[1] is not strategies[2]


def test_training_mode_returns_the_prior_and_wants_the_training_inputs():
    x, y = observations()
    model = Aware(x, y, max_iterations=3).train()
    torch.testing.assert_close(model(x).covariance_matrix, model.covar_module(x).to_dense())
    with pytest.raises(RuntimeError, match="train on the training inputs"):
        model(x + 1)
    with pytest.raises(RuntimeError, match=r"model\.eval\(\)"):
        model.uncertainty(x)


def test_prior_mode_and_missing_data_give_the_prior():
    test_x = points(4, 2)
    for model, mode in [(Aware(*observations()), True), (Aware(None, None), False), (Aware(*observations(0)), False)]:
        with settings.prior_mode(mode):
            torch.testing.assert_close(model(test_x).covariance_matrix, model.covar_module(test_x).to_dense())
            assert not model.uncertainty(test_x).computational.any()


def test_one_observation_and_no_test_points_work():
    assert_exact(Aware(*observations(1)), points(4, 2))
    assert Aware(*observations(), max_iterations=9)(points(0, 2)).variance.shape == (0,)


def test_predicting_at_the_training_inputs_warns():
    x, y = observations()
    with pytest.warns(GPInputWarning):
        assert_exact(Aware(x, y), x)


@pytest.mark.parametrize("loss", [gpytorch.mlls.ExactMarginalLogLikelihood, gpytorch.mlls.LeaveOneOutPseudoLikelihood])
def test_the_stock_losses_are_untouched_by_the_budget(loss):
    x, y = observations()
    ours, stock = Aware(x, y, max_iterations=2).train(), Stock(x, y).train()
    stock.load_state_dict(ours.state_dict())
    assert loss(ours.likelihood, ours)(ours(x), y) == loss(stock.likelihood, stock)(stock(x), y)


def test_a_model_list_trains_predicts_and_fantasises():
    group = gpytorch.models.IndependentModelList(Aware(*observations(20)), Aware(*observations(25), max_iterations=5))
    loss = -gpytorch.mlls.SumMarginalLogLikelihood(group.likelihood, group.train())(
        group(*group.train_inputs), group.train_targets
    )
    loss.backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in group.parameters())
    test_x = points(4, 2)
    assert len(group.likelihood(*group.eval()(test_x, test_x))) == 2
    first, second = group.get_fantasy_model([points(2, 2)] * 2, [points(2)] * 2).models
    assert_exact(first, test_x)
    assert_cautious(second, test_x)


@pytest.mark.parametrize("eager_size", [512, 0])
def test_the_result_is_the_class_that_forward_returned_and_does_all_that_it_does(eager_size):
    class Special(MultivariateNormal):
        pass

    model, test_x = Aware(*observations(), distribution=Special), points(6, 2)
    with settings.max_eager_kernel_size(eager_size):
        posterior = model(test_x)
    reference = torch.distributions.MultivariateNormal(*exact_for_model(model, test_x))
    assert type(posterior) is Special and posterior.islazy
    torch.testing.assert_close(posterior.log_prob(test_x[:, 0]), reference.log_prob(test_x[:, 0]))
    torch.testing.assert_close(posterior.confidence_region()[1], reference.mean + 2 * reference.stddev)
    torch.testing.assert_close(model.likelihood(posterior).variance, reference.variance + model.likelihood.noise)
    torch.testing.assert_close(posterior[1:4].covariance_matrix, reference.covariance_matrix[1:4, 1:4])
    samples = posterior.sample(torch.Size([20_000]))
    torch.testing.assert_close(samples.T.cov(), reference.covariance_matrix, atol=3e-3, rtol=0.05)


def test_a_lazy_result_is_not_changed_by_later_training():
    model, test_x = Aware(*observations()), points(600, 2)
    expected, posterior = exact_for_model(model, test_x)[1].diagonal(), model(test_x)
    model.covar_module.outputscale = 9.0
    torch.testing.assert_close(posterior.variance, expected)


@pytest.mark.parametrize("eager_size", [512, 0])
@pytest.mark.parametrize(
    ("inputs", "targets", "kernel", "noise"),
    [((2,), (2,), (), ()), ((), (2,), (2,), (2,)), ((), (), (2,), ()), ((), (2,), (), ()), ((), (), (), (2,))],
)
def test_batches_broadcast_separately_and_may_change_between_calls(inputs, targets, kernel, noise, eager_size):
    likelihood = likelihoods.GaussianLikelihood(batch_shape=torch.Size(noise))
    likelihood.noise = 0.1 + torch.rand(*noise, 1)
    model = Aware(points(*inputs, 20, 2), points(*targets, 20), likelihood, matern(batch_shape=kernel))
    with settings.max_eager_kernel_size(eager_size):
        for test_batch in [(), (2,), (3, 1), (3, 2)]:
            assert_exact_then_cautious(model, points(*test_batch, 4, 2), budget=14)


def test_a_subclass_may_add_leading_axes_in_the_test_hook():
    class Halves(Aware):
        def _get_test_prior_mean_and_covariances(self, train_inputs, test_inputs, **kwargs):
            mean, own, cross, _, shape, kind = super()._get_test_prior_mean_and_covariances(train_inputs, test_inputs)
            blocks = (torch.stack([part.to_dense(), part.to_dense() / 2]) for part in (mean, own, cross))
            return *blocks, torch.Size([2]), shape, kind

    (x, y), kernel, test_x = observations(), matern(), points(4, 2)
    whole = Aware(x, y, kernel=kernel, max_iterations=9)(test_x)
    halves = Halves(x, y, kernel=kernel, max_iterations=9)(test_x)
    torch.testing.assert_close(halves.mean, torch.stack([whole.mean, whole.mean / 2]))
    torch.testing.assert_close(halves.variance[0], whole.variance)


@pytest.mark.parametrize("learn_additional_noise", [False, True])
def test_fixed_noise(learn_additional_noise):
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.01 + points(30), learn_additional_noise)
    assert_exact_then_cautious(Aware(*observations(), likelihood), points(5, 2))


def test_noise_that_is_itself_a_gp():
    noise_model = Aware(*observations(15), max_iterations=4)
    likelihood = likelihoods._GaussianLikelihoodBase(likelihoods.HeteroskedasticNoise(noise_model))
    assert_exact_then_cautious(Aware(*observations(), likelihood), points(5, 2))


def test_classification_with_dirichlet_labels():
    x = points(30, 2)
    likelihood = likelihoods.DirichletClassificationLikelihood((3 * x[:, 0]).long(), dtype=torch.float64)
    model = Aware(x, likelihood.transformed_targets, likelihood, matern(batch_shape=(3,)))
    assert_exact_then_cautious(model, points(5, 2))


def test_float64_data_with_float32_parameters_predict_in_float64():
    (x, y), test_x = observations(), points(5, 2)
    ours, stock = Aware(x.float(), y.float()), Stock(x.float(), y.float())
    stock.load_state_dict(ours.state_dict())
    for model in (ours, stock):
        model.set_train_data(x, y, strict=False)
    torch.testing.assert_close(ours(test_x).variance, stock(test_x).variance, atol=1e-6, rtol=0)


def test_wrong_shapes_and_settings_are_named():
    x, y = observations()
    with pytest.raises(RuntimeError, match=r"training targets have shape \(30, 1\)"):
        Aware(x, y[:, None])(points(4, 2))
    with pytest.raises(RuntimeError, match="m × 2"):
        Aware(x, y)(points(4, 3))
    model = Aware(x, y, max_iterations=4)
    for name, value in [("max_iterations", -1), ("max_iterations", 1.5), ("time_budget", "soon"), ("policy", "cg")]:
        with pytest.raises((TypeError, ValueError), match=name):
            setattr(model, name, value)
    assert model.solve().actions == 4
