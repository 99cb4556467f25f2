"""Change one line of an ExactGP, and watch both uncertainties as the budget grows."""

import gpytorch
import matplotlib.pyplot as plt
import torch

from gpytorch_compaware import ComputationAwareGP


class Model(ComputationAwareGP):  # was: class Model(gpytorch.models.ExactGP)
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def truth(x):
    return torch.sin(3 * x) + 0.5 * torch.sin(7 * x)


torch.manual_seed(0)
x = torch.cat([2.5 * torch.rand(40), 3.5 + 1.5 * torch.rand(20)])
y = truth(x) + 0.1 * torch.randn(60)
model = Model(x, y, gpytorch.likelihoods.GaussianLikelihood())

mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimiser = torch.optim.Adam(model.parameters(), lr=0.2)
for _ in range(40):
    optimiser.zero_grad()
    (-mll(model(x), y)).backward()
    optimiser.step()

model.eval().requires_grad_(False)
grid = torch.linspace(0, 5, 300)
figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
for axis, budget in zip(axes.flat, [3, 8, 16, 60], strict=True):
    model.max_iterations = budget
    mean, variance = model(grid).mean, model.uncertainty(grid)
    print(
        f"{budget} actions: {(variance.computational / variance.combined).mean():.0%} of the variance is computational"
    )
    for part, colour, label in [
        (variance.combined, "navajowhite", "mathematical + computational"),
        (variance.mathematical, "lightskyblue", "mathematical alone"),
    ]:
        axis.fill_between(grid, mean - 2 * part.sqrt(), mean + 2 * part.sqrt(), color=colour, label=label)
    axis.plot(grid, mean, color="navy", label="mean")
    axis.plot(grid, truth(grid), "k--", linewidth=1, label="truth")
    axis.plot(x, y, "k.", markersize=4)
    axis.set_title(f"{budget} actions for {len(x)} observations, ± 2σ")
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig("drop_in.png", dpi=120)
print("The plot is in drop_in.png")
