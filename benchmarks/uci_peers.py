"""What people use for large data: SVGP, GPyTorch's VNNGP, and GPBoost's Vecchia approximation.

Each has our Matérn-3/2 kernel with one lengthscale an input, and starts from hyperparameters fitted exactly to a subset
of the rows, whose time is not counted. VNNGP needs `pip install faiss-cpu`, and GPBoost `pip install gpboost`.
"""

import gpytorch
import numpy as np
import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from benchmarks.uci_data import ExactModel, Problem, Score


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, start: ExactModel, strategy: type, points: Tensor, distribution: type, **options: int) -> None:
        super().__init__(strategy(self, points, distribution(len(points)), **options))
        self.covar_module, self.likelihood = start.covar_module, start.likelihood
        self.to(points)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def svgp(problem: Problem, size: int = 512, steps: int = 300) -> Score:
    """Natural gradients for the variational distribution, and Adam for the inducing points and hyperparameters."""
    start, points, n = problem.model(ExactModel), problem.some_inputs(size), len(problem.x)
    model = Variational(start, variational.VariationalStrategy, points, variational.NaturalVariationalDistribution)
    objective = gpytorch.mlls.VariationalELBO(model.likelihood, model.train(), n)
    optimisers = [
        gpytorch.optim.NGD(model.variational_parameters(), n, lr=0.1),
        torch.optim.Adam(model.hyperparameters(), lr=0.02),
    ]
    for _ in range(steps):
        batch = torch.randperm(n)[:512]
        model.zero_grad()
        (-objective(model(problem.x[batch]), problem.y[batch])).backward()
        for optimiser in optimisers:
            optimiser.step()
    return problem.score(model.eval())


def vnngp(problem: Problem, neighbours: int = 32, steps: int = 1500) -> Score:
    """Adam on minibatches of 256, with a falling rate.

    Two things spare it epochs: its variational means start at the targets, and the inputs are divided by the starting
    lengthscales, since it finds its neighbours once and by plain distance.
    """
    start, order = problem.model(ExactModel), torch.randperm(len(problem.x))
    scale = start.covar_module.base_kernel.lengthscale.detach().clone()
    start.covar_module.base_kernel.lengthscale = 1.0
    x, y = (problem.x / scale)[order], problem.y[order]
    kinds = variational.NNVariationalStrategy, x, variational.MeanFieldVariationalDistribution
    model = Variational(start, *kinds, k=neighbours, training_batch_size=256).train()
    strategy = model.variational_strategy
    strategy(None)  # the first call resets the variational distribution
    strategy._variational_distribution.variational_mean.data.copy_(y)
    objective = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.MultiStepLR(optimiser, [steps * 3 // 4, steps * 9 // 10])
    for _ in range(steps):
        optimiser.zero_grad()
        (-objective(strategy(None), y[strategy.current_training_indices])).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        parts = [model.eval().likelihood(model(part)) for part in (problem.test_x / scale).split(1024)]
        return problem.score_of(torch.cat([part.mean for part in parts]), torch.cat([part.variance for part in parts]))


def vecchia(problem: Problem) -> Score:
    """GPBoost's L-BFGS with its default of 20 neighbours, to a relative change of 10⁻³. It predicts from 128."""
    import gpboost

    start = problem.model(ExactModel)
    values = start.likelihood.noise, start.covar_module.outputscale, start.covar_module.base_kernel.lengthscale
    x, y, test_x = (tensor.double().contiguous().cpu().numpy() for tensor in (problem.x, problem.y, problem.test_x))
    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern_ard",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_parallel_threads=torch.get_num_threads(),
    )
    initial = np.concatenate([value.detach().double().cpu().numpy().ravel() for value in values])
    model.fit(y, params={"init_cov_pars": initial, "delta_rel_conv": 1e-3})
    model.set_prediction_data(num_neighbors_pred=128)
    result = model.predict(gp_coords_pred=test_x, predict_var=True)
    return problem.score_of(*(torch.from_numpy(result[key]).to(problem.y) for key in ("mu", "var")))
