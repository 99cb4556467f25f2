import torch
from gpytorch.kernels import RQKernel

from compaware_flight.learning.kernel_prior import ChangePrior, KernelPrior


def test_the_loss_and_its_gradient_are_those_of_a_dense_gaussian():
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((9, 13), (3, 9)))
    for prior in (ChangePrior(), KernelPrior(RQKernel(batch_shape=torch.Size([3])), 13, noise=0.3)):
        covariance = prior.kernel(x).to_dense() + prior.noise[:, None, None] * torch.eye(9)
        dense = -torch.distributions.MultivariateNormal(torch.zeros_like(y), covariance).log_prob(y).sum()
        loss, parameters = prior.loss(x, y), list(prior.parameters())
        torch.testing.assert_close(loss, dense)
        torch.testing.assert_close(torch.autograd.grad(loss, parameters), torch.autograd.grad(dense, parameters))
