"""Reading the noise of the observations from a likelihood, whose marginal is N(mean + bias, K + Λ).

GPyTorch's own marginals see only the prior's shape, so Λ is their result for a prior of no variance. Any other may
look at the prior, as BoTorch's outlier noise does. It is given the prior's mean and variances, and what it added to
those is then checked against its marginal of the real prior.
"""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_compaware.operators import rows
from gpytorch_compaware.subspace.subset import spread_order

_CHECKED_ROWS = 16
"""Each costs n entries of the kernel. A likelihood that changes the covariance between points shows it in any."""


def sees_prior(likelihood: Likelihood) -> bool:
    """Return whether code other than GPyTorch's gets the prior, and so may make the noise depend on it."""
    methods = type(likelihood).__call__, likelihood.marginal
    return not all(getattr(method, "__module__", "").startswith("gpytorch.") for method in methods)


def read_noise(
    likelihood: Likelihood, prior: MultivariateNormal, variance: Tensor | None, *params: Any, **kwargs: Any
) -> tuple[Tensor, LinearOperator]:
    """Return the `... × n` mean of the observations, and the `... × n × n` covariance Λ of their noise.

    Args:
        likelihood: A Gaussian likelihood.
        prior: The prior at the observations. Only its mean and its class are used.
        variance: `... × n`, the prior's, if the likelihood `sees_prior`.
        *params: Further arguments for the likelihood, such as the training inputs.
        **kwargs: Its keyword arguments.

    Raises:
        TypeError: If the likelihood's marginal is not Gaussian, or if it cannot take a covariance in float64.
        ValueError: If it holds fixed noise for another number of observations.
    """
    if kwargs.get("noise") is None:
        _require_length(getattr(likelihood, "noise_covar", None), prior.mean.shape[-1])
    diagonal = prior.loc.new_zeros(prior.loc.shape[-1]) if variance is None else variance
    marginal = _marginal(likelihood, type(prior)(prior.mean, DiagLinearOperator(diagonal)), *params, **kwargs)
    if not isinstance(marginal, MultivariateNormal):
        raise TypeError(f"The likelihood must be Gaussian, but {_name(likelihood)} gives a {_name(marginal)}.")
    noise = marginal.lazy_covariance_matrix
    if variance is None:
        return marginal.loc, noise
    # A float32 likelihood adds its own parts to a variance that may have been computed in float64.
    return marginal.loc, noise.type(variance.dtype) + DiagLinearOperator(-variance)


@torch.no_grad()
def check_noise(
    likelihood: Likelihood, prior: MultivariateNormal, noise: LinearOperator, *params: Any, **kwargs: Any
) -> None:
    """Refuse a likelihood whose marginal is not the prior plus the noise that `read_noise` found.

    Raises:
        ValueError: If it is not, or if a variance of the noise is negative.
    """
    if sees_prior(likelihood) and (size := noise.shape[-1]):
        index = spread_order(prior.loc, 0, min(size, _CHECKED_ROWS))
        found = rows(_marginal(likelihood, prior, *params, **kwargs).lazy_covariance_matrix, index)
        expected = rows(prior.lazy_covariance_matrix, index) + rows(noise, index)
        # The two may centre their distances differently, which can cost a third of the digits.
        if (found - expected).abs().max() > torch.finfo(prior.loc.dtype).eps ** (2 / 3) * expected.abs().max():
            raise ValueError(
                f"{_name(likelihood)} changes the covariance between observations in a way that depends on the prior. "
                "A likelihood may only add noise, which may depend on the prior's mean and variances. Put the rest "
                "in the kernel."
            )
    if (noise.diagonal(dim1=-2, dim2=-1) < 0).any():
        raise ValueError(f"{_name(likelihood)} gives some observations a negative noise variance.")


def _marginal(likelihood: Likelihood, prior: MultivariateNormal, *params: Any, **kwargs: Any) -> Any:
    try:
        return likelihood(prior, *params, **kwargs)
    except RuntimeError as error:
        if prior.loc.dtype == prior.lazy_covariance_matrix.dtype or "dtype" not in str(error):
            raise
        raise TypeError(
            f"This model's covariance is computed in float64, and {_name(likelihood)} cannot combine it with tensors "
            f"of {prior.loc.dtype}. Convert those to the covariance's dtype, or use float64 for the model and its data."
        ) from error


def _require_length(noise_model: Any, size: int) -> None:
    """GPyTorch leaves fixed noise out if its length is wrong, as it should for test points."""
    noise_model = getattr(noise_model, "base_noise", noise_model)
    if isinstance(noise_model, FixedGaussianNoise) and (length := noise_model.noise.shape[-1]) != size:
        raise ValueError(
            f"The likelihood holds fixed noise for {length:,} observations, but there are {size:,}. After "
            "set_train_data, set likelihood.noise to one variance for each."
        )


def _name(value: object) -> str:
    return type(value).__name__
