"""Users' models whose `forward` is more than a mean and a kernel."""

import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.grid import ScaleToBounds

from gpytorch_compaware import ComputationAwareGP


class Hadamard(ComputationAwareGP):
    """Each row belongs to one task, and the covariance is computed at once."""

    def __init__(self, x, task, y, **budget):
        super().__init__((x, task), y, likelihoods.GaussianLikelihood(), **budget)
        self.space, self.tasks = kernels.RBFKernel(), kernels.IndexKernel(2, rank=1)
        self.to(y.dtype).eval()

    def forward(self, x, task):
        return MultivariateNormal(x.new_zeros(len(x)), self.space(x).mul(self.tasks(task)))


class Deep(ComputationAwareGP):
    """A kernel on learned features. Like many users' models, it takes no batch of inputs."""

    def __init__(self, x, y, rescale=False, **budget):
        super().__init__(x, y, likelihoods.GaussianLikelihood(), **budget)
        layers = torch.nn.Linear(x.shape[-1], 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
        self.network = torch.nn.Sequential(*layers, *[ScaleToBounds(-1.0, 1.0)] * rescale)
        self.covar_module = kernels.ScaleKernel(kernels.MaternKernel(2.5))
        self.to(y.dtype).eval()

    def forward(self, x):
        return MultivariateNormal(0.1 * x[:, 0], self.covar_module(self.network(x)))
