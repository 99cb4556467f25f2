"""The objects whose states are in `fixtures/release_0_2`. With a `seed` of 0 they are those that were saved."""

import warnings

import gpytorch
import torch
from gpytorch.kernels import CosineKernel, MaternKernel, PeriodicKernel, RQKernel, ScaleKernel

from compaware_control import Barrier, ControlAffineSystem, DynamicsPrior, FixedBound, Samples, SOCPController
from gpytorch_compaware import ComputationAwareGP, ControlAffineKernel, StreamingGP
from gpytorch_compaware.streaming import RankWarning

POINTS = torch.linspace(-0.9, 0.9, 10, dtype=torch.float64).reshape(5, 2)


def uniform(seed, *shape):
    return 2 * torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64) - 1


def mixed_kernel(seed):
    periodic = PeriodicKernel().initialize(period_length=1.5 + seed)
    return (ScaleKernel(periodic) + RQKernel().initialize(alpha=2.0 + seed) * CosineKernel(active_dims=[0])).double()


def stream(seed, kernel, **options):
    result = StreamingGP(kernel, noise=0.01, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RankWarning)
        for point in uniform(seed, 40, 1, 2):
            result.update(point, point.sum(-1).sin())
    return result


class Model(ComputationAwareGP):
    def __init__(self, seed):
        x = uniform(0, 40, 2)
        super().__init__(x, x.sum(-1).sin(), gpytorch.likelihoods.GaussianLikelihood(), max_iterations=12 + seed)
        self.kernel = MaternKernel().initialize(lengthscale=0.7 + seed)
        self.double().eval()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def cart(drag):
    return ControlAffineSystem(
        lambda x: torch.stack([x[:, 1], -drag * x[:, 1] * x[:, 1].abs()], -1),
        lambda x: x.new_tensor([[0.0], [1.0]]).expand(len(x), 2, 1),
        2,
        1,
        dtype=torch.float64,
    )


def controller(seed, fitted):
    states, inputs = uniform(seed, 40, 3).split([2, 1], -1)
    samples = Samples(states, inputs, cart(0.5)(states, inputs) + 0.01 * uniform(seed + 10, 40, 2))
    if fitted:
        prior = DynamicsPrior.fit(cart(0.0), samples, outputs=[1])
    else:
        kernel = ControlAffineKernel(mixed_kernel(seed), [ScaleKernel(RQKernel()).double()], state_dim=2)
        prior = DynamicsPrior(cart(0.0), kernel, 1e-4, FixedBound(2.0), outputs=[1])
    wall = Barrier(lambda x: x[:, 0] - 1, (2.0, 3.0 + seed), relative_degree=2)
    return SOCPController(prior.condition(samples), wall)


def predict(stream):
    return torch.stack(stream.predict(POINTS))


def decide(controller):
    return controller(POINTS, torch.full((5, 1), 3.0, dtype=torch.float64)).input


# Each has a function that builds the object from a seed, and one that asks it for a result.
OBJECTS = {
    "stream_periodic": (lambda seed: stream(seed, mixed_kernel(seed), window=30), predict),
    "stream_compressed": (lambda seed: stream(seed, MaternKernel().double(), window=600, rank=8), predict),
    "model": (Model, lambda model: torch.stack([model(POINTS).mean, model(POINTS).variance])),
    "controller_fitted": (lambda seed: controller(seed, fitted=True), decide),
    "controller_periodic": (lambda seed: controller(seed, fitted=False), decide),
}
