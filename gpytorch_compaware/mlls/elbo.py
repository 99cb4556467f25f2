"""A lower bound on the log marginal likelihood that needs only the actions' view of the data.

The computation-aware posterior q is the GP given the projections Sᵀy, whose noise is SᵀΛS. The bound is

    E_q[log N(y | f, Λ)] − KL(q ‖ prior).

With the actions scaled so that SᵀΛS = I, and B = SᵀKS, v = (I + B)⁻¹Sᵀy,

    2 KL = vᵀBv − tr((I + B)⁻¹B) + log det(I + B).
"""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpytorch_compaware.models import ComputationAwareMixin
from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.precision import needs_float64, promotion
from gpytorch_compaware.models.prior import Prior, use_kernels_once
from gpytorch_compaware.operators import Covariance, stored_if_small
from gpytorch_compaware.operators.tiled_kernel import is_tileable
from gpytorch_compaware.policies import BlockSparse
from gpytorch_compaware.solver import Solver
from gpytorch_compaware.subspace import Actions, DenseActions, Subspace
from gpytorch_compaware.subspace.cholesky import inverse_factor
from gpytorch_compaware.subspace.image import differentiable_image

_STORED_BYTES = 2**24
"""A stored kernel keeps several copies of itself for the backward pass, so only a small one is stored."""


class ComputationAwareELBO(ExactMarginalLogLikelihood):
    """The evidence lower bound of CaGP (Wenger et al., 2024), used like `ExactMarginalLogLikelihood`.

    Like that, it adds priors and added loss terms and divides by the number of observations, and at full rank the two
    are equal. With a `BlockSparse` policy it also trains the actions, in one pass over the kernel each way. With any
    other it first solves under the model's budget and holds those actions fixed. Memory is linear in the number of
    observations unless their noise is correlated.

    Args:
        likelihood: A Gaussian likelihood.
        model: A computation-aware model, whose policy and budget give the actions.

    Raises:
        TypeError: If the model is not computation-aware.

    Examples:
        ```python
        model = Model(x, y, likelihood, projection_dim=256)
        elbo = ComputationAwareELBO(likelihood, model)
        (-elbo(model(x), y)).backward()
        ```
    """

    def __init__(self, likelihood: Likelihood, model: ComputationAwareMixin) -> None:
        if not isinstance(model, ComputationAwareMixin):
            raise TypeError(f"model must be computation-aware, got {type(model).__name__}.")
        super().__init__(likelihood, model)

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """Compute the bound.

        Args:
            function_dist: The prior at the training inputs, which the model returns in training mode.
            target: `... × n`, or `... × n × tasks`.
            *params: For the likelihood.
            **kwargs: For the likelihood.

        Returns:
            `...`, the bound for each batch member, divided by the number of observations.

        Raises:
            RuntimeError: If the prior is not Gaussian.
        """
        if not isinstance(function_dist, MultivariateNormal):
            raise RuntimeError("ComputationAwareELBO can only operate on Gaussian random variables.")
        prior = function_dist
        if needs_float64(prior, target, self.likelihood, *params, **kwargs):
            prior = self._in_float64(prior)
        data = Observations.of(prior, target, self.likelihood, *params, **kwargs)
        bound = _bound(data, self._actions(data)).to(function_dist.loc.dtype)
        return self._add_other_terms(bound, params) / function_dist.event_shape.numel()

    def _in_float64(self, prior: MultivariateNormal) -> MultivariateNormal:
        """Return the prior over a float64 copy of its kernel, if `forward` has left one to be evaluated in tiles."""
        use_kernels_once(prior)
        if not is_tileable(prior.lazy_covariance_matrix) or promotion(self.model, prior, [], {}) != "kernel":
            return prior
        return Prior.of(prior, promote=True).working()

    def _actions(self, data: Observations) -> Actions:
        """Return the learned actions with their gradients, or else the root of a solve under the model's budget."""
        model, observed = self.model, data.observed()
        covariance = data.covariance().detach()  # a copy, since operators cache what is computed without gradients
        if isinstance(model.policy, BlockSparse):
            with torch.no_grad():
                subspace = Subspace(covariance, data.targets(), observed)
            actions = next(model.policy.actions(subspace))
            return actions if observed is None else actions.masked(observed)
        solver = Solver(
            covariance,
            data.targets(),
            model.policy,
            observed=observed,
            cross=model.cross_covariance,
            memory_budget=model.memory_budget,
            noise=data.noise.detach().diagonal(dim1=-2, dim2=-1),
        )
        solver.run(model.max_iterations, model.time_budget)
        return DenseActions(solver.belief.root.to(data.centred.dtype))


def _bound(data: Observations, actions: Actions) -> Tensor:
    """Return the `...` bound of the module's docstring. There B is `signal`, and v is `weights`."""
    targets, prior = data.targets(), stored_if_small(data.prior, _STORED_BYTES)
    matrix = actions.to_dense(targets.shape[-1])
    image = differentiable_image(actions, prior)
    signal, noise = (image @ matrix).double(), (matrix.mT @ (data.noise @ matrix)).double()

    # The floor is well above rounding error, so that duplicate actions add nothing to the KL term either.
    margin = torch.finfo(targets.dtype).eps ** -0.2
    whiten = inverse_factor(noise, margin * (signal + noise).diagonal(dim1=-2, dim2=-1), targets.dtype)
    signal = whiten @ signal @ whiten.mT
    gram = signal + torch.eye(len(actions), dtype=signal.dtype, device=signal.device)
    inverse = inverse_factor(gram, gram.diagonal(dim1=-2, dim2=-1), torch.float64)
    coordinates = (targets.unsqueeze(-2) @ matrix).double() @ whiten.mT @ inverse.mT
    weights = coordinates @ inverse
    divergence = (
        (weights @ signal * weights).sum((-2, -1))
        - (inverse @ signal * inverse).sum((-2, -1))
        - 2 * inverse.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    )

    explained = (inverse @ whiten).to(image.dtype) @ image
    error = targets - (coordinates.to(image.dtype) @ explained).squeeze(-2)
    return -0.5 * (_expected_misfit(data, prior, error, explained) + divergence)


def _expected_misfit(data: Observations, prior: Covariance, error: Tensor, explained: Tensor) -> Tensor:
    """Return −2 E_q[log N(y | f, Λ)], where q has mean y − error and covariance K − explainedᵀexplained."""
    observed = data.observed()
    counts = torch.ones_like(error) if observed is None else observed.to(error.dtype).expand_as(error)
    if isinstance(data.noise, DiagLinearOperator):
        noise = data.noise.diagonal()
        variance = prior.diagonal(dim1=-2, dim2=-1) - explained.square().sum(-2)
        terms = (error.square() + variance) / noise + (2 * math.pi * noise).log()
        return (terms * counts).sum(-1, dtype=torch.float64)
    both = counts.unsqueeze(-1) * counts.unsqueeze(-2)
    factor = torch.linalg.cholesky(data.noise.to_dense() * both + torch.diag_embed(1 - counts))
    moment = prior.to_dense() - explained.mT @ explained + error.unsqueeze(-1) * error.unsqueeze(-2)
    trace = torch.cholesky_solve(moment * both, factor).diagonal(dim1=-2, dim2=-1)
    return (trace + 2 * factor.diagonal(dim1=-2, dim2=-1).log() + math.log(2 * math.pi) * counts).sum(-1)
