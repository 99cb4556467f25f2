"""A posterior's mean, and the σ that a controller hedges against.

combined    √(mathematical + computational). It is what the error bound needs, and costs O(n·i).
split       √mathematical + √computational, the paper's sum. Up to √2 wider, and needs the exact solve.
agnostic    √mathematical around the unfinished mean. Unsafe: a baseline for comparisons.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from compaware_control.arrays import as_array, as_tensor
from gpytorch_compaware import Belief, Posterior
from gpytorch_compaware.kernels.frozen import ControlAffine
from gpytorch_compaware.utils.checks import require_inputs
from gpytorch_compaware.utils.modes import numpy_may_serve

Sigma = Literal["combined", "split", "agnostic"]


@dataclass(frozen=True, eq=False)
class AffinePrediction:
    """The mean as an affine function of the input u, and σ as a cone in it.

    Attributes:
        mean: `... × outputs × (1 + m)`. The mean of an output is its row times [1; u].
        factors: `... × outputs × terms × r × (1 + m)`. Its σ is Σ ‖factor [1; u]‖ over the terms: two for `split`,
            otherwise one.
    """

    mean: Tensor
    factors: Tensor

    def at(self, inputs: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
        """Return the mean and σ, each `... × outputs`.

        Args:
            inputs: `... × m`.
        """
        point = homogeneous(as_tensor("inputs", inputs, self.mean.dtype, self.mean.device))
        spread = (self.factors * point[..., None, None, None, :]).sum(-1)
        return (self.mean * point.unsqueeze(-2)).sum(-1), torch.linalg.vector_norm(spread, dim=-1).sum(-1)


def predict(posterior: Posterior, x: Tensor | ArrayLike, sigma: Sigma = "combined") -> tuple[Tensor, Tensor]:
    """Return the latent mean and σ, each `[outputs ×] points` like `Posterior.predict`.

    Args:
        posterior: The data and the work done on them.
        x: `points × d`, where to predict.
        sigma: Which standard deviation σ is: `"combined"`, `"split"` or `"agnostic"`, as for `DynamicsPrior`.

    Raises:
        ValueError: If x has another shape, or `sigma` is unknown.
    """
    require_sigma(sigma)
    x = as_tensor("x", x, posterior.inputs.dtype, posterior.inputs.device)
    mean, combined = posterior.predict(x)
    if sigma == "combined":
        return mean, combined.sqrt()
    parts = posterior.uncertainty(x)
    std = parts.mathematical.sqrt()
    return mean, std + parts.computational.sqrt() if sigma == "split" else std


def predict_affine(posterior: Posterior, states: Tensor | ArrayLike, sigma: Sigma = "combined") -> AffinePrediction:
    """Return the prediction at `points × state_dim` states, for all inputs at once.

    It has leading axes `points × outputs` and the dtype of the states, and is differentiable in them. Unless the
    kernel is a `ControlAffineKernel` there is no input, and m is 0.

    Args:
        posterior: The data and the work done on them.
        states: `points × state_dim`, where to predict.
        sigma: Which standard deviation σ is, as for `predict`.

    Raises:
        ValueError: If the states have another shape, or `sigma` is unknown.
    """
    require_sigma(sigma)
    states = as_tensor("states", states, posterior.inputs.dtype, posterior.inputs.device)
    if sigma == "combined" and (found := _at_one_state(posterior, states)) is not None:
        return found
    cross, variances = _covariances(posterior, states)
    mean, factors = _joint(posterior, cross, variances.diag_embed(), sigma)
    mean = mean + _prior_mean(posterior, states, cross.shape[-3])
    return AffinePrediction(mean.to(states.dtype).permute(2, 0, 1), factors.to(states.dtype).transpose(0, 1))


def homogeneous(inputs: Tensor) -> Tensor:
    """Return [1; u], `... × (1 + m)`, so that an affine function of the input is a product with one row."""
    return torch.nn.functional.pad(inputs, (1, 0), value=1.0)


def require_sigma(sigma: str) -> None:
    """Check the name of a kind of standard deviation.

    Raises:
        ValueError: If it is anything else.
    """
    if sigma not in get_args(Sigma):
        raise ValueError(f"sigma must be one of {', '.join(get_args(Sigma))}; got {sigma!r}.")


def _at_one_state(posterior: Posterior, states: Tensor) -> AffinePrediction | None:
    """Return the prediction by the compiled loop, if there is one state and nothing needs torch."""
    kernel = posterior.kernel
    width = kernel.state_dim if isinstance(kernel, ControlAffine) else posterior.inputs.shape[-1]
    if states.shape != (1, width) or posterior.prior_mean is not None or not numpy_may_serve(states):
        return None
    if (fast := posterior.compiled()) is None:
        return None
    mean, factors = fast.affine(as_array(states)[0])
    return AffinePrediction(*(torch.from_numpy(part).to(states.dtype) for part in (mean[None], factors[None, :, None])))


def _joint(posterior: Posterior, cross: Tensor, prior: Tensor, sigma: Sigma) -> tuple[Tensor, Tensor]:
    """Return what the data say about several jointly Gaussian parts at each of some points.

    Args:
        posterior: The data and the work done on them.
        cross: `... × parts × points × n`, the covariance with the data.
        prior: `... × points × parts × parts`, that among the parts.
        sigma: How σ is taken.

    Returns:
        The `outputs × parts × points` shift of the mean, and the `outputs × points × terms × parts × parts` factors.
    """
    parts, points = cross.shape[-3:-1]
    cross, outputs = cross.flatten(-3, -2), posterior.targets.shape[:-1].numel()

    def explained(belief: Belief) -> Tensor:
        projection = belief.project(cross).unflatten(-2, (parts, points)).transpose(-3, -2)
        return projection @ projection.mT

    by_data = explained(posterior.belief if sigma == "combined" else posterior.exact)
    terms = [prior - by_data, by_data - explained(posterior.belief)] if sigma == "split" else [prior - by_data]
    factors = _root(torch.stack(torch.broadcast_tensors(*terms), -3), prior.diagonal(0, -2, -1).unsqueeze(-2))
    return posterior.belief.mean(cross).reshape(outputs, parts, points), factors.expand(outputs, *factors.shape[-4:])


def _covariances(posterior: Posterior, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `... × parts × points × n` data covariance and `... × points × parts` variance of f, g₁, g₂, …."""
    kernel, states = posterior.kernel, states.to(posterior.inputs.dtype)
    if isinstance(kernel, ControlAffine):
        require_inputs(states, kernel.state_dim)
        crosses, parts = kernel.affine_parts(states, posterior.inputs), [kernel.drift, *kernel.inputs]
    else:
        require_inputs(states, posterior.inputs.shape[-1])
        crosses, parts = [kernel(states, posterior.inputs)], [kernel]
    variances = torch.broadcast_tensors(*(part.diagonal(states) for part in parts))
    return torch.stack(torch.broadcast_tensors(*crosses), -3), torch.stack(variances, -1)


def _prior_mean(posterior: Posterior, states: Tensor, parts: int) -> Tensor | float:
    """Return the `outputs × parts × points` coefficients of the prior mean, from its values at u = 0 and each axis."""
    if posterior.prior_mean is None:
        return 0.0
    probes = torch.eye(parts, dtype=states.dtype, device=states.device)[:, 1:].repeat_interleave(len(states), 0)
    values = posterior.prior_mean(torch.cat([states.repeat(parts, 1), probes], -1)).reshape(-1, parts, len(states))
    return torch.cat([values[:, :1], values[:, 1:] - values[:, :1]], 1)


def _root(covariance: Tensor, prior_variance: Tensor) -> Tensor:
    """Return F with FᵀF at least the covariance, which may be singular or, by rounding, slightly indefinite.

    Rounding is relative to the prior variance, so the factorisation works in those units and stays accurate where
    the prior vanishes, as a linear kernel's does at an equilibrium.
    """
    precision = torch.finfo(covariance.dtype)
    scale = prior_variance.clamp_min(precision.tiny / precision.eps).sqrt()
    relative = covariance / scale.unsqueeze(-1) / scale.unsqueeze(-2)
    deficit = torch.linalg.eigvalsh(relative.detach().nan_to_num(0.0, 0.0, 0.0))[..., :1].clamp_max(0).neg()
    lifted = relative + (2 * deficit + 16 * precision.eps).expand(relative.shape[:-1]).diag_embed()
    return torch.linalg.cholesky_ex(lifted).L.mT * torch.where(prior_variance > 0, scale, 0.0).unsqueeze(-2)
