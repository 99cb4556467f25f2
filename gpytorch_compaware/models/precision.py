"""When a model of lower precision is solved in float64.

A solve counts its own rounding as noise, which keeps it honest if each entry of the kernel is right to a few rounding
errors. Only the fast set's are: GPyTorch's distances cancel over many lengthscales, and a solver finds and exploits the
errors. So a model keeps its precision only under a budget, with a kernel of the fast set, and where `is_resolved` finds
that allowance small. Any other has its covariance computed in float64, by a copy of its kernel if
`forward` leaves that unevaluated, and by a copy of the whole model if not.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.kernels.freezing import translate
from gpytorch_compaware.models.observations import Observations
from gpytorch_compaware.models.prior import Prior, Promoted, first_entries, unevaluated_kernels, with_copied_kernels
from gpytorch_compaware.operators import rows, submatrix
from gpytorch_compaware.operators.evaluator import has_moving_grid, may_change_itself
from gpytorch_compaware.operators.replica import in_float64
from gpytorch_compaware.operators.tiled_kernel import is_tileable
from gpytorch_compaware.subspace.resolution import is_resolved
from gpytorch_compaware.subspace.subset import spread_order

_PROBES = 8
"""A kernel's rounding is measured in so many groups of so many neighbouring points."""

_HIDDEN_BY_NOISE = 0.01
"""Errors below this share of the noise variance leave K̂ positive definite among 10,000 points, as they add up as √n."""


@torch.no_grad()
def needs_float64(
    prior: MultivariateNormal, targets: Tensor, likelihood: Likelihood, *params: Any, **kwargs: Any
) -> bool:
    """Return whether a solve under a budget needs more precision than the targets have.

    The arguments are those of `Observations.of`.
    """
    covariance = prior.lazy_covariance_matrix
    if targets.dtype == torch.float64 or not targets.numel():
        return False
    if not is_tileable(covariance) or covariance.params or translate(covariance.kernel) is None:
        return True
    data = Observations.of(prior, targets, likelihood, *params, **kwargs)
    variance, noise = (part.diagonal(dim1=-2, dim2=-1) for part in (data.prior, data.noise))
    return not is_resolved(variance, noise, lambda index: submatrix(data.prior, index, index))


@torch.no_grad()
def promotion(
    model: ExactGP, returned: MultivariateNormal, inputs: Sequence[Tensor], options: dict[str, Any]
) -> Promoted:
    """Return what must be copied to compute a prior's covariance in float64: "nothing" if it is, or if it cannot be.

    Args:
        model: The model.
        returned: What its `forward` returned at some inputs.
        inputs: Those inputs.
        options: The keyword arguments that it was given.
    """
    if any(x.dtype == torch.float64 for x in (model.train_targets, *inputs)) or not returned.event_shape.numel():
        return "nothing"
    parts = unevaluated_kernels(returned.lazy_covariance_matrix)
    try:
        if parts:
            risky = (part for part in parts if may_change_itself(part.kernel) and not has_moving_grid(part.kernel))
            trials = [first_entries(with_copied_kernels(part, in_float64)) for part in risky]
        else:
            trials = [Prior.at(model, [x[..., :8, :] for x in inputs], options, 8, "model").covariance.to_dense()]
    except RuntimeError:  # the user's code mixes in float32 tensors of its own
        return "nothing"
    if any(trial.dtype != torch.float64 for trial in trials):
        return "nothing"
    return "kernel" if parts else "model"


@torch.no_grad()
def warn_of_rounding(data: Observations) -> None:
    """Measure the rounding of a covariance that cannot be computed in float64, and warn if the noise does not hide it.

    The same entries are computed in whole rows and among a few neighbours, where distances do not cancel.
    """
    prior, probes = data.prior, spread_order(data.centred, 0, min(data.size, _PROBES))
    if prior.dtype == torch.float64 or not data.size:
        return
    wide = rows(prior, probes)
    groups = wide.reshape(-1, *wide.shape[-2:])[0].topk(len(probes)).indices
    near = (submatrix(prior, probe[None], group)[..., 0, :] for probe, group in zip(probes, groups, strict=True))
    error = max(float((each - wide[..., i, groups[i]]).abs().max()) for i, each in enumerate(near))
    noise = float(data.noise.diagonal(dim1=-2, dim2=-1).min())
    if error > _HIDDEN_BY_NOISE * noise:
        warnings.warn(
            f"This model's covariance cannot be computed in float64, and in {prior.dtype} its entries are off by "
            f"{error:.1g} beside a noise variance of {noise:.1g}. The mean may be wrong and the variance too small. "
            "Use float64 for the model and its data.",
            RuntimeWarning,
            stacklevel=2,
        )
