"""A model's prior and data on small groups of its training points, for any `forward`."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_compaware.mlls.gaussian import LOG_TWO_PI, log_density
from gpytorch_compaware.models.noise import read_noise, sees_prior
from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.precision import promotion
from gpytorch_compaware.models.prior import Prior, prior_at, use_kernels_once
from gpytorch_compaware.neighbours.batches import each_group, observations_of, take
from gpytorch_compaware.operators import TiledKernelOperator
from gpytorch_compaware.operators.tiled_kernel import is_tileable
from gpytorch_compaware.subspace.cholesky import floored_cholesky
from gpytorch_compaware.subspace.direct import without_missing

_PACK = 384
"""The observations in one call of a `forward` whose whole covariance must be computed. Only its blocks are used."""


@dataclass(frozen=True, eq=False)
class Groups:
    """g groups of s scalar observations each.

    Attributes:
        covariance: `... × g × s × s`, noise included, in float64.
        centred: `... × g × s`, the targets less the prior mean. NaN where an observation does not count.
        precision: The dtype that the covariance was computed in.
    """

    covariance: Tensor
    centred: Tensor
    precision: torch.dtype

    def log_density(self, last: int) -> Tensor:
        """Return the `... × g` log density of the last observations of each group, given those before them.

        Args:
            last: How many scalar observations at the end of each group are predicted, from 1 to s.
        """
        counts = ~self.centred.isnan()
        covariance, centred = self.covariance, self.centred.double()
        if not counts.all():
            covariance, centred = without_missing(covariance, counts, counts), centred.where(counts, 0.0)
        factor = floored_cholesky(covariance.detach(), covariance.diagonal(dim1=-2, dim2=-1), self.precision)
        # The factor makes a missing observation a standard normal at zero, whose density is taken out again.
        missing = (~counts[..., -last:]).sum(-1, dtype=torch.float64)
        return log_density(covariance, centred, last, factor) + missing * LOG_TWO_PI / 2


def groups_of(model: ExactGP, likelihood: Likelihood, points: Tensor, extra: Tensor, options: dict[str, Any]) -> Groups:
    """Return the model's observations at groups of its training points.

    Args:
        model: The model.
        likelihood: Its likelihood.
        points: `... × g × k`, indices of training points. The batch shape is empty or the model's.
        extra: The indices of other points that `forward` is to see at each call.
        options: Keyword arguments for `forward`.
    """
    inputs = _inputs(model, points, extra)
    prior = prior_at(model, inputs, options, _PACK)
    tasks, kernel = prior.event_shape[1:].numel(), lazy_kernel(prior)
    bound = None if kernel is None else kernel.evaluator.bind(kernel.x1.double())
    count, size = points.shape[-2:]
    if kernel is not None and bound is not None and bound.plain is not None:
        features = kernel.x1[..., : count * size, :].double().unflatten(-2, (count, size))
        covariance = each_group(bound, kernel.batch_shape, features, features)
        mean = prior.loc[..., : count * size].unflatten(-1, (count, size))
    else:
        packs = points.split(max(1, _PACK // (size * tasks)), -2)
        use_kernels_once(prior)
        promoted = promotion(model, prior, inputs, options)
        if len(packs) == 1 and promoted != "model":
            priors = [Prior.of(prior, promoted == "kernel")]
        else:
            priors = [Prior.at(model, _inputs(model, pack, extra), options, _PACK, promoted) for pack in packs]
        blocks = [_blocks(each, pack.shape[-2], size * tasks) for each, pack in zip(priors, packs, strict=True)]
        mean, covariance = torch.cat([part[0] for part in blocks], -2), torch.cat([part[1] for part in blocks], -3)
    index = observations_of(points, tasks)
    targets, noise = _unbiased_targets_and_noise(model, likelihood, prior, options)
    centred = take(_masked(targets).unsqueeze(-1), index).squeeze(-1) - mean
    return Groups(covariance.double() + _noise_blocks(noise, index), centred, covariance.dtype)


def lazy_kernel(prior: MultivariateNormal) -> TiledKernelOperator | None:
    """Return a prior's covariance as an operator that exposes its kernel and that kernel's inputs.

    Args:
        prior: What a model's `forward` returned.

    Returns:
        The operator, or None unless the covariance is one unevaluated kernel that `is_tileable`.
    """
    covariance = prior.lazy_covariance_matrix
    return TiledKernelOperator.from_lazy(covariance) if is_tileable(covariance) else None


def _inputs(model: ExactGP, points: Tensor, extra: Tensor) -> list[Tensor]:
    points = torch.cat([points.flatten(-2), extra.expand(*points.shape[:-2], -1)], -1).unsqueeze(-2)
    return [take(x, points).squeeze(-3) for x in model.train_inputs]


def _blocks(prior: Prior, count: int, size: int) -> tuple[Tensor, Tensor]:
    """Return the means and the covariances of the first groups of observations."""
    matrix = prior.covariance.to_dense()[..., : count * size, : count * size]
    blocks = matrix.unflatten(-1, (count, size)).unflatten(-3, (count, size)).diagonal(dim1=-4, dim2=-2)
    return prior.distribution.loc[..., : count * size].unflatten(-1, (count, size)), blocks.movedim(-1, -3)


def _unbiased_targets_and_noise(
    model: ExactGP, likelihood: Likelihood, like: MultivariateNormal, options: dict[str, Any]
) -> tuple[Tensor, LinearOperator]:
    """Return them for all the observations, since a likelihood may hold a variance for each."""
    inputs, tasks = list(model.train_inputs), like.event_shape[1:]
    if sees_prior(likelihood):
        prior = prior_at(model, inputs, options, 0)
        data = Observations.of(prior, model.train_targets, likelihood, inputs)
        return data.centred + prior.loc, data.noise
    n, zero = inputs[0].shape[-2], like.loc.new_zeros(())
    everywhere = type(like)(zero.expand(n, *tasks), DiagLinearOperator(zero.expand(n * tasks.numel())))
    return model.train_targets.flatten(-1 - len(tasks)), read_noise(likelihood, everywhere, None, inputs)[1]


def _noise_blocks(noise: LinearOperator, index: Tensor) -> Tensor:
    """Return the `... × g × s × s` covariances of the noise within groups of `... × g × s` observations."""
    if isinstance(noise, DiagLinearOperator):
        return take(noise.diagonal().unsqueeze(-1), index).squeeze(-1).diag_embed()
    batch = torch.broadcast_shapes(noise.batch_shape, index.shape[:-2])
    members = [
        torch.arange(size, device=index.device).view(-1, *[1] * (len(batch) - axis + 2))
        for axis, size in enumerate(batch)
    ]
    places = torch.broadcast_tensors(*members, index.unsqueeze(-1), index.unsqueeze(-2))
    return noise.expand(*batch, *noise.matrix_shape)[tuple(place.flatten() for place in places)].view(places[0].shape)


def _masked(targets: Tensor) -> Tensor:
    """Under the NaN policy "mask", an observation that one batch member lacks is missing for all."""
    if targets.ndim == 1 or settings.observation_nan_policy.value() != "mask":
        return targets
    return targets.masked_fill(targets.isnan().flatten(0, -2).any(0), math.nan)
