"""Passivity: a spring and mass with a fault that pumps energy in is made passive to the hand that pushes it."""

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel

from compaware_control import (
    ControlAffineSystem,
    DynamicsPrior,
    Passivity,
    RKHSBound,
    Samples,
    SOCPController,
    simulate,
)

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
STEP = 0.02

nominal = ControlAffineSystem(
    drift=lambda x: torch.stack([x[:, 1], -x[:, 0] - 0.1 * x[:, 1]], -1),
    input_matrix=lambda x: torch.tensor([[0.0], [1.0]]).expand(len(x), 2, 1),
    state_dim=2,
    input_dim=1,
)
kernel = RBFKernel(active_dims=[1])
kernel.lengthscale = 1.0


def true_system(x, u):
    """The fault acts as negative damping. It is two kernel functions of the speed, of RKHS norm 0.66 together."""
    fault = 0.5 * (torch.exp(-0.5 * (x[:, 1:] - 1) ** 2) - torch.exp(-0.5 * (x[:, 1:] + 1) ** 2))
    return nominal(x, u) + torch.tensor([0.0, 1.0]) * fault


def stored(x):
    return 0.5 * x.square().sum(-1)


x, u = 5 * torch.rand(30, 2) - 2.5, torch.zeros(30, 1)
samples = Samples(x, u, true_system(x, u) + 0.01 * (2 * torch.rand(30, 2) - 1))
prior = DynamicsPrior(nominal, kernel, 0.03**2, RKHSBound(norm=0.7, noise_norm=0.01 * 30**0.5), outputs=[1])
passive = Passivity(stored, output=lambda x: x[:, 1:], port="reference")
controller = SOCPController(prior.condition(samples, max_iterations=6), passive)

push = torch.tensor([[0.5]])
for name, policy in (("uncontrolled", lambda x: push), ("controlled", lambda x: controller(x, push).input)):
    path = simulate(true_system, policy, torch.zeros(1, 2), step=STEP, steps=300)[:, 0]
    surplus = stored(path) - push[0] * path[:, 0]  # a constant force supplies itself times the distance moved
    print(f"{name}: at most {surplus.max():.4f} J more stored than supplied")
    plt.plot(STEP * torch.arange(len(path)), surplus, label=name)
plt.axhline(0, color="k", ls="--", label="passive below this line")
plt.gca().set(xlabel="time (s)", ylabel="energy stored less energy supplied (J)")
plt.legend()
plt.savefig("passivity.png")
print("The plot is in passivity.png")
