"""Tune a controller's decay rate by gradient descent on a closed-loop cost, through the cone program itself."""

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import LinearKernel, RBFKernel

from compaware_control import ControlAffineSystem, DynamicsPrior, FixedBound, Lyapunov, Samples, SOCPController

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
STEP = 0.2

nominal = ControlAffineSystem(torch.zeros_like, lambda x: torch.ones(len(x), 1, 1), state_dim=1, input_dim=1)
x, u = 3 * torch.rand(25, 1) - 1.5, torch.zeros(25, 1)
samples = Samples(x, u, torch.sin(x) + u + 0.01 * torch.randn(25, 1))
dynamics = DynamicsPrior(nominal, RBFKernel() * LinearKernel(), 0.01**2, FixedBound(2.0)).condition(
    samples, max_iterations=8
)

rate = torch.nn.Parameter(torch.tensor(0.5))
controller = SOCPController(dynamics, Lyapunov(lambda x: x.square().sum(-1), rate), differentiable=True)
optimiser = torch.optim.SGD(controller.parameters(), lr=0.5)

history = []
for _ in range(12):
    state, cost = torch.tensor([1.0]), 0.0
    for _ in range(10):  # a rollout on the learned mean: the true system is not needed
        control = controller(state).input
        cost = cost + STEP * (4 * state.square() + control.square()).sum()
        state = state + STEP * dynamics.predict(state[None]).at(control[None])[0][0]
    history.append((rate.item(), cost.item()))
    optimiser.zero_grad()
    cost.backward()
    optimiser.step()

print("rate {:.2f} costs {:.2f}; rate {:.2f} costs {:.2f}".format(*history[0], *history[-1]))
plt.plot(*zip(*history, strict=True), "o-")
plt.gca().set(xlabel="decay rate (1/s)", ylabel="closed-loop cost", title="Each dot is one gradient step")
plt.savefig("tune_through_controller.png")
print("The plot is in tune_through_controller.png")
