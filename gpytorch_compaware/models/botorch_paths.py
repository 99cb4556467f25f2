"""BoTorch's pathwise samples under a budget. Only a model class that is built on BoTorch imports this module.

Matheron's rule turns a path f from the prior into one from the posterior (Wilson et al., 2020). With the belief's
C = D Dᵀ in place of K̂⁻¹ it reads

    f(x) + k(x, X) C (y − f(X) − ε),

which has the computation-aware mean and, since C K̂ C = C, the combined covariance. A path reads only the observations
that the actions weigh.
"""

from typing import Any

import torch
from botorch.sampling.pathwise.features import KernelEvaluationMap
from botorch.sampling.pathwise.paths import GeneralizedLinearPath
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_input_transform, get_train_targets
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.models.budgeted import BudgetedModel
from gpytorch_compaware.subspace import FactoredBelief


class _KernelColumns(KernelEvaluationMap):
    """k(x, X) in one call for all of x. BoTorch's own map gives each batch of x a copy of X."""

    def forward(self, x: Tensor) -> Tensor:
        if self.points.ndim > 2 or self.kernel.batch_shape or x.ndim <= 2:
            return self.kernel(x, self.points).to_dense()
        return self.kernel(x.flatten(0, -2), self.points).to_dense().unflatten(0, x.shape[:-1])


@GaussianUpdate.register(BudgetedModel, _GaussianLikelihoodBase)
def _update_under_budget(
    model: Any, likelihood: Any, *, sample_values: Tensor, target_values: Tensor | None = None, **overrides: Any
) -> GeneralizedLinearPath:
    """Return the term that conditions prior paths, given their `... × n` values at the data."""
    training = model.training
    try:
        report = model.eval().solve()
        strategy, (points,) = model.prediction_strategy, model.train_inputs
    finally:
        model.train(training)
    if report.actions >= strategy.num_train and report.reason == "converged":
        stock = GaussianUpdate.dispatch(ExactGP, _GaussianLikelihoodBase)
        return stock(model, likelihood, sample_values=sample_values, target_values=target_values, **overrides)
    given = [name for name, value in overrides.items() if value is not None]
    if given or likelihood is not model.likelihood:
        name = given[0] if given else "likelihood"
        raise ValueError(f"Under a budget, paths are conditioned on the model's own solve, so {name} cannot be given.")
    targets = get_train_targets(model, transformed=True) if target_values is None else target_values
    noise = strategy.observations.noise.cholesky().to(sample_values.dtype) @ torch.randn_like(sample_values)[..., None]
    errors, belief = targets - sample_values - noise.squeeze(-1), strategy.global_solution().belief
    if isinstance(belief, FactoredBelief) and belief.support is not None:
        index, belief = belief.support
        errors, points = errors[..., index], points[..., index, :]
    belief = belief.about(errors) if isinstance(belief, FactoredBelief) else Belief.from_root(belief.root, errors)
    features = _KernelColumns(model.covar_module, points, input_transform=get_input_transform(model))
    return GeneralizedLinearPath(features, belief.weights, is_ensemble=is_ensemble(model))
