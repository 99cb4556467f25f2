"""A safety filter: the driver asks for full throttle down a slope that the model does not know, under a speed limit."""

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel

from compaware_control import (
    Barrier,
    ControlAffineSystem,
    DynamicsPrior,
    InputSet,
    QPController,
    RKHSBound,
    Samples,
    SOCPController,
    simulate,
)

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

# The state is (position, speed). The slope is one kernel function of the position, so its RKHS norm is 0.9.
nominal = ControlAffineSystem(
    drift=lambda x: torch.stack([x[:, 1], -0.1 * x[:, 1]], -1),
    input_matrix=lambda x: torch.tensor([[0.0], [1.0]]).expand(len(x), 2, 1),
    state_dim=2,
    input_dim=1,
)
kernel = RBFKernel(active_dims=[0])
kernel.lengthscale = 0.7


def true_system(x, u):
    return nominal(x, u) + torch.tensor([0.0, 0.9]) * torch.exp(-0.5 * ((x[:, :1] - 3) / 0.7) ** 2)


x, u = torch.rand(40, 2) * torch.tensor([6.0, 1.0]), torch.zeros(40, 1)
samples = Samples(x, u, true_system(x, u) + 0.005 * (2 * torch.rand(40, 2) - 1))
prior = DynamicsPrior(nominal, kernel, 0.02**2, RKHSBound(norm=1.0, noise_norm=0.005 * 40**0.5), outputs=[1])

speed_limit = Barrier(lambda x: x[:, 1] - 1, rate=3.0)
options = {"limits": InputSet.box([-2], [1]), "sample_time": 0.1}  # safe between samples too
filters = {
    "nominal model": QPController(nominal, speed_limit, **options),
    "learned, 4 iterations": SOCPController(prior.condition(samples, max_iterations=4), speed_limit, **options),
    "learned, exact": SOCPController(prior.condition(samples), speed_limit, **options),
}
for name, guard in filters.items():
    step = guard.for_loop()
    path = simulate(true_system, lambda x, f=step: f(x[0], [1.0]).input[None], torch.zeros(1, 2), step=0.1, steps=65)
    print(f"{name}: top speed {path[..., 1].max():.4f}")
    plt.plot(*path[:, 0].T, label=name)
plt.axhline(1, color="k", ls="--", label="speed limit")
plt.gca().set(xlabel="position", ylabel="speed", title="Less computation costs speed, not safety")
plt.legend()
plt.savefig("safety_filter.png")
print("The plot is in safety_filter.png")
