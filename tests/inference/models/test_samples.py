"""Samples have the stated covariance where GPyTorch would take a Lanczos root of low rank."""

import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.distributions import MultitaskMultivariateNormal

from gpytorch_compaware.models import posterior_covariance
from tests.inference.oracle import Aware, exact_for_model, matern, observations, points


@pytest.fixture
def low_rank_roots():
    """Let GPyTorch do at 11 points what it does by default at 801."""
    with settings.max_cholesky_size(10), settings.max_root_decomposition_size(5):
        yield


def assert_samples_match(distribution, tolerance=1e-8):
    """Unit vectors as base samples give the root's columns, whose outer products sum to the samples' covariance."""
    size = distribution.loc.shape[-1]
    base = torch.eye(size, dtype=distribution.loc.dtype).view(size, *distribution.event_shape)
    columns = (distribution.rsample(base_samples=base) - distribution.mean).flatten(1)
    torch.testing.assert_close(columns.T @ columns, distribution.covariance_matrix, atol=tolerance, rtol=0)


@torch.no_grad()
def test_draws_at_more_than_800_points_have_the_exact_variance():
    model, test_x = Aware(*observations(d=3), kernel=matern(0.1)), points(810, 3)
    ratio = model(test_x).sample(torch.Size([200])).var(0) / exact_for_model(model, test_x)[1].diagonal()
    assert ratio.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
@pytest.mark.parametrize("budget", [5, None])
@pytest.mark.usefixtures("low_rank_roots")
def test_what_is_derived_from_a_posterior_is_sampled_whole_too(budget, dtype, tolerance):
    model = Aware(*observations(dtype=dtype), kernel=kernels.RBFKernel(), max_iterations=budget)
    posterior = model(points(40, 2, dtype=dtype))
    for derived in (posterior, model.likelihood(posterior), posterior[5:], posterior * 2.0, posterior + posterior):
        assert_samples_match(derived, tolerance)
    assert_samples_match(posterior.add_jitter().expand(torch.Size([2]))[1], tolerance)


@pytest.mark.usefixtures("low_rank_roots")
def test_multitask_posteriors_and_fantasies_of_structured_kernels_are_sampled_whole():
    likelihood, mean = likelihoods.MultitaskGaussianLikelihood(2), means.MultitaskMean(means.ZeroMean(), 2)
    kernel = kernels.MultitaskKernel(matern(), 2)
    model = Aware(points(20, 2), points(20, 2), likelihood, kernel, mean, MultitaskMultivariateNormal)
    assert_samples_match(likelihood(model(points(20, 2))))
    model = Aware(*observations(), kernel=kernels.InducingPointKernel(matern(0.2), points(8, 2), model.likelihood))
    model(points(1, 2))
    assert_samples_match(model.get_fantasy_model(*observations(2))(points(40, 2)))


def test_gradients_flow_through_a_lazy_sample():
    model, test_x, base = Aware(*observations()), points(3, 2).requires_grad_(), points(3)
    with settings.max_eager_kernel_size(0):
        assert torch.autograd.gradcheck(lambda x: model(x).rsample(base_samples=base), test_x)


def test_too_large_a_joint_sample_is_refused(monkeypatch):
    monkeypatch.setattr(posterior_covariance, "MAX_SAMPLE_SIZE", 550)
    with pytest.raises(ValueError, match="joint sample at 600 points"):
        Aware(*observations())(points(600, 2)).sample()
