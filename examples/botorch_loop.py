"""Bayesian optimisation of the Branin function in BoTorch, with a model that may take only 12 actions.

It needs BoTorch: pip install botorch
"""

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin
from botorch.utils import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_compaware import make_computation_aware

torch.manual_seed(0)
objective, start = Branin(negate=True), 20
x = draw_sobol_samples(objective.bounds, start, 1).squeeze(1)
y = objective(x).unsqueeze(-1)

model = make_computation_aware(SingleTaskGP(x, y, input_transform=Normalize(2, bounds=objective.bounds)), 12)
fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
for _ in range(8):
    acquisition = LogExpectedImprovement(model, y.max())
    new_x, _ = optimize_acqf(acquisition, objective.bounds, q=1, num_restarts=3, raw_samples=256)
    new_y = objective(new_x).unsqueeze(-1)
    model = model.condition_on_observations(new_x, new_y)  # keeps the work done, and adds one action
    x, y = torch.cat([x, new_x]), torch.cat([y, new_y])
print(f"best {y.max():.3f}, optimum {objective.optimal_value:.3f}, {model.solve()}")

figure, (plane, progress) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
grid = torch.meshgrid(*(torch.linspace(*limits, 80).double() for limits in objective.bounds.T), indexing="ij")
plane.contourf(*grid, objective(torch.stack(grid, -1)).neg().log(), 20, cmap="Blues_r")
plane.plot(*x[:start].T, "k.", label="first samples")
plane.plot(*x[start:].T, "o", color="tab:orange", label="chosen under the budget")
plane.set(xlabel="x₁", ylabel="x₂", title="Branin (darker is better)")
figure.legend(loc="outside lower left", ncols=2)
regret = objective.optimal_value - y.squeeze(-1).cummax(0).values
progress.plot(range(start, len(x) + 1), regret[start - 1 :], "o-")
progress.set(xlabel="evaluations", ylabel="gap to the optimum", ylim=(0, None))
figure.savefig("botorch_loop.png", dpi=120)
print("The plot is in botorch_loop.png")
