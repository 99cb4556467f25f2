"""Your own control-affine system: learn f and g, prove a region of attraction, and find the least budget for it."""

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from compaware_control import (
    ControlAffineSystem,
    DynamicsPrior,
    RKHSBound,
    Samples,
    Verifier,
    simulate,
    smallest_budget,
)
from gpytorch_compaware import ControlAffineKernel

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


def drift(x):
    return torch.stack([x[:, 1], torch.sin(x[:, 0]) - 0.2 * x[:, 1]], -1)


def input_matrix(x):
    return torch.tensor([[0.0], [1.0]]).expand(len(x), 2, 1)


def lyapunov(x):
    return 1.5 * x[:, 0] ** 2 + x[:, 0] * x[:, 1] + 0.5 * x[:, 1] ** 2


def policy(x):
    return (-4 * x[:, :1] - 3 * x[:, 1:]).clamp(-1.2, 1.2)


def true_system(x, u):
    """The nominal model plus a bump in f and one in g. Each is a kernel function, of RKHS norm 1."""
    bump = torch.exp(-0.5 * (x - torch.tensor([1.0, 0.5])).square().sum(-1, keepdim=True))
    return nominal(x, u) + torch.tensor([0.0, 1.0]) * bump * (0.3 - 0.1 * u)


nominal = ControlAffineSystem(drift, input_matrix, state_dim=2, input_dim=1)
x, u = 3 * torch.rand(120, 2) - 1.5, 3 * torch.rand(120, 1) - 1.5
samples = Samples(x, u, true_system(x, u) + 0.003 * (2 * torch.rand(120, 2) - 1))

drift_kernel, gain_kernel = ScaleKernel(RBFKernel()), ScaleKernel(RBFKernel())
drift_kernel.outputscale, gain_kernel.outputscale = 0.3**2, 0.1**2
drift_kernel.base_kernel.lengthscale = gain_kernel.base_kernel.lengthscale = 1.0
kernel = ControlAffineKernel(drift_kernel, [gain_kernel], state_dim=2)
prior = DynamicsPrior(nominal, kernel, 0.01**2, RKHSBound(norm=1.5, noise_norm=0.003 * 120**0.5), outputs=[1])

verifier = Verifier(nominal, lyapunov, policy, domain=([-1.5, -1.5], [1.5, 1.5]), inner_level=0.05)
region = verifier.certify(prior.condition(samples))
print(region)
print(smallest_budget(verifier, prior, samples, level=0.8 * region.outer_level))

angles = torch.linspace(0, 2 * torch.pi, 200)
rays = torch.stack([angles.cos(), angles.sin()], -1)
rim = rays / lyapunov(rays).sqrt().unsqueeze(-1)
paths = simulate(true_system, policy, region.outer_level**0.5 * rim[::10], step=0.02, steps=200, hold=False)
plt.fill(*(region.outer_level**0.5 * rim).T, color="#a6d9a6", label="proved to reach the inner set")
plt.fill(*(region.inner_level**0.5 * rim).T, color="tab:green", label="inner set")
plt.plot(paths[..., 0], paths[..., 1], "k", lw=0.6)
plt.plot(*region.limiting_state, "rx", label="limiting state")
plt.gca().set(xlabel="angle", ylabel="angular speed", title="True trajectories from the rim of the region")
plt.legend()
plt.savefig("region_of_attraction.png")
print("The plot is in region_of_attraction.png")
