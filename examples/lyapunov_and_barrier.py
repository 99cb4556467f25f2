"""Lyapunov and barrier together: a boat heads for the origin, round a rock, through a current that it has learned."""

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    InputSet,
    Lyapunov,
    QPController,
    RKHSBound,
    Samples,
    SOCPController,
    simulate,
)

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
ROCK, RADIUS, CURRENT = torch.tensor([1.5, 0.0]), 0.6, torch.tensor([-0.3, -0.7])

nominal = ControlAffineSystem(torch.zeros_like, lambda x: torch.eye(2).expand(len(x), 2, 2), state_dim=2, input_dim=2)
kernel = RBFKernel()
kernel.lengthscale = 1.0


def true_system(x, u):
    """The current is one kernel function, so the RKHS norm of each component is its strength."""
    return u + CURRENT * torch.exp(-0.5 * (x - ROCK).square().sum(-1, keepdim=True))


def intrusion(x):
    return RADIUS**2 - (x - ROCK).square().sum(-1)


x, u = torch.rand(60, 2) * torch.tensor([4.0, 3.0]) - torch.tensor([0.5, 1.5]), torch.zeros(60, 2)
samples = Samples(x, u, true_system(x, u) + 0.005 * (2 * torch.rand(60, 2) - 1))
prior = DynamicsPrior(nominal, kernel, 0.02**2, RKHSBound(norm=[0.4, 0.8], noise_norm=0.005 * 60**0.5))
dynamics = prior.condition(samples, max_iterations=25)

# The goal may give way, at a price. The rock may not.
certificates = Lyapunov(lambda x: x.square().sum(-1), rate=1.5, penalty=100.0), Barrier(intrusion, rate=3.0)
starts = torch.tensor([[3.0, 0.7], [3.0, -0.3]])
for name, kind, style in (("nominal model", QPController, "C3:"), ("learned", SOCPController, "C0")):
    controller = kind(dynamics, *certificates, limits=InputSet.box([-1.5, -1.5], [1.5, 1.5]))
    paths = simulate(true_system, lambda x, controller=controller: controller(x).input, starts, step=0.04, steps=130)
    clearance = (paths - ROCK).norm(dim=-1).min() - RADIUS
    print(f"{name}: clearance {clearance:+.3f}, final distance {paths[-1].norm(dim=-1).max():.3f}")
    plt.plot(paths[..., 0], paths[..., 1], style)[0].set_label(name)
plt.gca().add_patch(plt.Circle(ROCK, RADIUS, color="lightgrey"))
plt.plot(0, 0, "k*", label="goal")
plt.gca().set(aspect="equal", xlabel="x", ylabel="y")
plt.legend()
plt.savefig("lyapunov_and_barrier.png")
print("The plot is in lyapunov_and_barrier.png")
