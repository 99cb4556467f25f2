"""Follow a function that drifts, one sample at a time, at two ranks."""

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel

from gpytorch_compaware import StreamingGP

torch.manual_seed(0)


def truth(x, step):
    return torch.sin(2 * x[:, 0] + step / 3000)


streams = {rank: StreamingGP(RBFKernel(), noise=0.1**2, window=300, rank=rank) for rank in (5, 16)}
for step in range(1500):
    x = 8 * torch.rand(1, 1) - 4
    y = truth(x, step) + 0.1 * torch.randn(1)
    for stream in streams.values():
        stream.update(x, y)

grid = torch.linspace(-5, 5, 300).unsqueeze(-1)
figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
for axis, (rank, stream) in zip(axes, streams.items(), strict=True):
    mean, variance = stream.predict(grid)
    axis.fill_between(grid[:, 0], mean - 2 * variance.sqrt(), mean + 2 * variance.sqrt(), alpha=0.3, label="±2σ")
    axis.plot(grid, mean, label="mean")
    axis.plot(grid, truth(grid, step), "k--", label="truth, now")
    axis.set(title=f"rank {rank}", xlabel="x")
axes[0].legend()
figure.savefig("online_learning.png")
print("The plot is in online_learning.png")
