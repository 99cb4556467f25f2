"""The exact GP by a dense float64 Cholesky, and the problems that several test files share."""

import copy

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import MaternKernel, MultitaskKernel, ScaleKernel

from gpytorch_compaware import ComputationAwareGP


def exact(covariance, cross, prior, targets):
    """Return the posterior mean shift and covariance, from K̂, the test-train block and the test-test block."""
    covariance, cross, prior, targets = (tensor.double() for tensor in (covariance, cross, prior, targets))
    factor = torch.linalg.cholesky(covariance)
    half = torch.linalg.solve_triangular(factor, cross.mT, upper=False)
    whitened = torch.linalg.solve_triangular(factor, targets.unsqueeze(-1), upper=False)
    return (half.mT @ whitened).squeeze(-1), prior - half.mT @ half


@torch.no_grad()
def exact_for_kernel(kernel, x, y, noise, test_x):
    """Return the mean and variance of a zero-mean GP."""
    kernel, x, test_x = copy.deepcopy(kernel).double(), x.double(), test_x.double()
    noise = torch.as_tensor(noise, dtype=torch.float64)[..., None, None] * torch.eye(len(x))
    mean, covariance = exact(
        kernel(x).to_dense() + noise, kernel(x, test_x).to_dense().mT, kernel(test_x).to_dense(), y
    )
    return mean, covariance.diagonal(dim1=-2, dim2=-1).expand_as(mean)


def exact_for_model(model, *test_inputs, keep=slice(None), **options):
    """Return the flat mean and the covariance that a model's `forward`, likelihood and data imply."""
    if model.train_targets.dtype != torch.float64:
        model = copy.deepcopy(model).double().eval()
    tests = [x.unsqueeze(-1) if x.ndim == 1 else x for x in test_inputs]
    batch = torch.broadcast_shapes(*(x.shape[:-2] for x in (*model.train_inputs, *tests)))
    pairs = zip(model.train_inputs, tests, strict=True)
    inputs = [torch.cat([a.expand(*batch, -1, -1), b.to(a).expand(*batch, -1, -1)], -2) for a, b in pairs]
    joint, prior = model.forward(*inputs, **options), model.forward(*model.train_inputs, **options)
    n, matrix = prior.event_shape.numel(), joint.covariance_matrix
    noisy = model.likelihood(prior, list(model.train_inputs))
    targets = model.train_targets.flatten(-len(prior.event_shape)) - noisy.loc
    noisy = noisy.covariance_matrix
    shift, covariance = exact(
        noisy[..., keep, :][..., keep], matrix[..., n:, :n][..., keep], matrix[..., n:, n:], targets[..., keep]
    )
    mean = joint.loc[..., n:] + shift
    return mean, covariance.expand(*mean.shape, -1)


def assert_exact(model, *test_inputs, tolerance=1e-8, keep=slice(None), **options):
    posterior = model(*test_inputs, **options)
    mean, covariance = exact_for_model(model, *test_inputs, keep=keep, **options)
    close = {"atol": tolerance, "rtol": tolerance, "check_dtype": False}
    torch.testing.assert_close(posterior.loc, mean, **close)
    torch.testing.assert_close(posterior.covariance_matrix, covariance, **close)
    torch.testing.assert_close(posterior.variance.reshape(mean.shape), covariance.diagonal(dim1=-2, dim2=-1), **close)


def assert_cautious(model, *test_inputs, keep=slice(None), **options):
    """The covariance exceeds the exact one in every direction, strictly in some, and the data have had an effect."""
    covariance = model(*test_inputs, **options).covariance_matrix.double()
    excess = torch.linalg.eigvalsh(covariance - exact_for_model(model, *test_inputs, keep=keep, **options)[1])
    assert excess.min() > -1e-9
    assert excess.max() > 1e-7
    with gpytorch.settings.prior_mode(True):
        prior = model(*test_inputs, **options).covariance_matrix
    assert (prior - covariance).diagonal(dim1=-2, dim2=-1).max() > 1e-4


def assert_exact_then_cautious(model, *test_inputs, budget=6, tolerance=1e-8, **options):
    model.max_iterations = None
    assert_exact(model, *test_inputs, tolerance=tolerance, **options)
    model.max_iterations = budget
    assert_cautious(model, *test_inputs, **options)


class Unlisted(gpytorch.kernels.RQKernel):
    """A kernel outside the fast set, as any subclass is."""


def matern(lengthscale=0.5, batch_shape=(), nu=2.5):
    batch_shape = torch.Size(batch_shape)
    kernel = ScaleKernel(MaternKernel(nu, batch_shape=batch_shape), batch_shape=batch_shape).double()
    kernel.base_kernel.lengthscale = lengthscale * (1 + torch.rand(*batch_shape, 1, 1) / 2)
    return kernel


def points(*shape, dtype=torch.float64):
    return torch.rand(*shape, dtype=dtype)


def observations(n=30, d=2, batch_shape=(), dtype=torch.float64):
    x = points(*batch_shape, n, d, dtype=dtype)
    return x, torch.sin(4 * x).sum(-1) + 0.05 * torch.randn(*batch_shape, n, dtype=dtype)


def model_class(base):
    """Return a user's ordinary model on the given base class."""

    class Model(base):
        def __init__(self, x, y, likelihood=None, kernel=None, mean=None, distribution=MultivariateNormal, **budget):
            if likelihood is None:
                likelihood = gpytorch.likelihoods.GaussianLikelihood()
                likelihood.noise = 0.05
            super().__init__(x, y, likelihood, **budget)
            self.mean_module = mean or gpytorch.means.ConstantMean().initialize(constant=0.3)
            self.covar_module = matern() if kernel is None else kernel
            self.distribution = distribution
            self.to(torch.float64 if y is None else y.dtype).eval()

        def forward(self, x):
            return self.distribution(self.mean_module(x), self.covar_module(x))

    Model.__qualname__ = "Stock" if base is gpytorch.models.ExactGP else "Aware"
    return Model


Stock, Aware = model_class(gpytorch.models.ExactGP), model_class(ComputationAwareGP)


def two_tasks(x, y, noise_rank=0, **budget):
    """Return the Kronecker model of `n × 2` targets."""
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, rank=noise_rank)
    kernel, mean = MultitaskKernel(matern(), 2), gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
    return Aware(x, y, likelihood, kernel, mean, MultitaskMultivariateNormal, **budget)
