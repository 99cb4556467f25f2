"""A model's training data as the linear system (K + Λ) v = y − μ(X), where Λ is the covariance of the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpytorch_compaware.models.noise import check_noise, read_noise, sees_prior
from gpytorch_compaware.models.prior import interleaved
from gpytorch_compaware.operators.low_rank import LowRank
from gpytorch_compaware.operators.tiled_kernel import TiledKernelOperator, is_tileable
from gpytorch_compaware.policies import Policy
from gpytorch_compaware.solver import Solver

Cross = Callable[[Any], Tensor]
"""Maps a list of other inputs to their `... × m × n` prior covariance with the data."""


@dataclass(frozen=True, eq=False)
class Observations:
    """n scalar observations; t tasks at p points make n = p·t.

    Attributes:
        prior: `... × n × n`, the covariance of the function: a tiled operator, unless it has a structure of its own.
        noise: `... × n × n`, that of the noise.
        centred: `... × n`, the targets less the prior mean. NaN where missing.
        features: Those of the prior, if it has a low-rank form that predictions can use.
    """

    prior: LinearOperator
    noise: LinearOperator
    centred: Tensor
    features: LowRank | None = None

    @classmethod
    def of(
        cls, prior: MultivariateNormal, targets: Tensor, likelihood: Likelihood, *params: Any, **kwargs: Any
    ) -> "Observations":
        """Return the linear system for a model's training data.

        Args:
            prior: The prior at the p training inputs. Its covariance sets the dtype.
            targets: `... × p`, or `... × p × t` for t tasks.
            likelihood: A Gaussian likelihood, which gives the noise.
            *params: Further arguments for the likelihood, such as the training inputs.
            **kwargs: Its keyword arguments.

        Raises:
            RuntimeError: If the targets do not have the shape of the prior's mean.
            ValueError: If the likelihood does more than add noise to these observations.
        """
        prior, shape = interleaved(prior), prior.event_shape
        if targets.shape[-len(shape) :].numel() != shape.numel():
            raise RuntimeError(
                f"The training targets have shape {tuple(targets.shape)}, but the prior's mean at the training inputs "
                f"has shape {tuple(prior.mean.shape)}."
            )
        lazy = prior.lazy_covariance_matrix
        covariance = TiledKernelOperator.from_lazy(lazy) if is_tileable(lazy) else lazy.evaluate_kernel()
        variance = covariance.diagonal(dim1=-2, dim2=-1) if sees_prior(likelihood) else None
        mean, noise = read_noise(likelihood, prior, variance, *params, **kwargs)
        noise = noise if noise.dtype == covariance.dtype else noise.type(covariance.dtype)
        real = prior if variance is None else type(prior)(prior.mean, covariance)
        check_noise(likelihood, real, noise, *params, **kwargs)
        centred = targets.flatten(-len(shape)) - mean
        return cls(covariance, noise, centred.to(covariance.dtype))

    @property
    def size(self) -> int:
        """The number of observations, n."""
        return self.centred.shape[-1]

    def covariance(self) -> LinearOperator:
        """Return K̂ = K + Λ, `... × n × n`."""
        return self.prior + self.noise

    def observed(self) -> Tensor | None:
        """Return the mask of the observations that count under the current NaN policy, or None if all do."""
        policy, missing = settings.observation_nan_policy.value(), self.centred.isnan()
        if policy == "ignore" or not missing.any():
            return None
        return ~missing if policy == "fill" else ~missing.reshape(-1, missing.shape[-1]).any(0)

    def targets(self) -> Tensor:
        """Return the centred targets, with zeros for those that do not count."""
        observed = self.observed()
        return self.centred if observed is None else self.centred.where(observed, 0.0)

    def solver(self, policy: Policy | None, cross: Cross | None, memory_budget: float) -> Solver:
        """Return a new solver for this system, in which targets that are not finite count as zero.

        Args:
            policy: Chooses the actions. None is `Mixed()`.
            cross: For the `InducingPoints` policy.
            memory_budget: The most bytes for a stored kernel matrix.
        """
        targets, noise = self.targets().nan_to_num(0.0, 0.0, 0.0), self.noise.diagonal(dim1=-2, dim2=-1)
        return Solver(
            self.covariance(),
            targets,
            policy,
            observed=self.observed(),
            cross=cross,
            memory_budget=memory_budget,
            noise=noise,
        )
