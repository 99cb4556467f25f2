"""The systems and functions that several test files share. `plant` misses its model by a known RKHS norm."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from compaware_control import ControlAffineSystem, DynamicsPrior, RKHSBound, Samples
from gpytorch_compaware import ControlAffineKernel
from gpytorch_compaware.kernels import freeze

NOISE = 0.005
DOMAIN = ([-1.5, -1.5], [1.5, 1.5])


def drift(x):
    return torch.stack([x[:, 1], torch.sin(x[:, 0]) - 0.2 * x[:, 1]], -1)


def input_matrix(x):
    return torch.tensor([[0.0], [1.0]], dtype=x.dtype, device=x.device).expand(len(x), 2, 1)


def lyapunov(x):
    return 1.5 * x[:, 0] ** 2 + x[:, 0] * x[:, 1] + 0.5 * x[:, 1] ** 2


def policy(x):
    return (-4 * x[:, :1] - 3 * x[:, 1:]).clamp(-1.2, 1.2)


def rbf(variance, lengthscale=1.0):
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = variance, lengthscale
    return kernel


@dataclass
class Plant:
    true: ControlAffineSystem
    prior: DynamicsPrior
    samples: Samples

    def learned(self, iterations=1000):
        return self.prior.condition(self.samples, max_iterations=iterations)


def plant(seed=0, count=80, dtype=torch.float64):
    random = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return 2 * torch.rand(*shape, generator=random, dtype=torch.float64) - 1

    kernel = freeze(ControlAffineKernel(rbf(0.1), [rbf(0.02)], state_dim=2))
    centres, weights = 1.5 * uniform(6, 3), uniform(6)
    norm = float(weights @ kernel(centres, centres) @ weights) ** 0.5

    def error(x, part):
        return torch.stack([0 * x[:, 0], kernel.affine_parts(x, centres)[part] @ weights], -1)

    true = ControlAffineSystem(
        lambda x: drift(x) + error(x, 0), lambda x: input_matrix(x) + error(x, 1)[..., None], 2, 1, dtype=torch.float64
    )
    states, inputs, noise = 1.5 * uniform(count, 2), 2 * uniform(count, 1), NOISE * uniform(count, 2)
    bound = RKHSBound(norm, float(noise[:, 1].norm()))
    prior = DynamicsPrior(
        ControlAffineSystem(drift, input_matrix, 2, 1, dtype=dtype), kernel, NOISE**2, bound, outputs=[1]
    )
    return Plant(true, prior, Samples(states, inputs, true(states, inputs) + noise))


def true_rate(system, function, states, inputs):
    gradient = torch.func.grad(lambda x: function(x).sum())(states)
    return (gradient * system(states, inputs)).sum(-1)


def speed_limit(x):
    return x[:, 1] ** 2 - 0.25


def square(x):
    return x.square().sum(-1)


def actuated(drift=torch.zeros_like, n=1):
    """Return ẋ = drift(x) + u, with an input for each of n states."""
    return ControlAffineSystem(drift, lambda x: torch.ones_like(x).diag_embed(), n, n)


def network(inputs, activation):
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(inputs, 6), activation, torch.nn.Linear(6, 2)).double()
