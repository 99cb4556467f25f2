"""Starting values read from the data, so that inputs and targets in any units can be fitted.

They are guesses: `fit` takes one only if it explains the data better than the values that the model came with.
"""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.mlls.groups import lazy_kernel
from gpytorch_compaware.models.forward import ForwardKernel
from gpytorch_compaware.models.prior import prior_at
from gpytorch_compaware.neighbours.metric import STATIONARY, Leaf, leaves, leaves_for

_LENGTHS = (1.0, 0.2, 0.03)
"""The lengthscales to try, as shares of the data's radius."""

_NOISE_SHARE = 0.1
"""Of the targets' variance. Much less makes the first steps ill-conditioned, and much more explains all as noise."""


@torch.no_grad()
def guesses(model: ExactGP, options: dict[str, Any]) -> list[dict[Tensor, Tensor]]:
    """Return up to three starting points for a fit, which differ in their lengthscales.

    Args:
        model: With training data, from which its mean, output scale, noise and lengthscales are guessed. Its parameters
            are not changed.
        options: Keyword arguments for its `forward`.

    Returns:
        For each guess, a map from raw parameters to their constrained values, as `ParameterVector.read` takes it.
    """
    prior = prior_at(model, model.train_inputs, options, 0)
    targets = model.train_targets.double().flatten(-len(prior.event_shape))
    level = targets.nanmean(-1).nan_to_num(0.0)
    variance = (targets - level.unsqueeze(-1)).square().nanmean(-1).nan_to_num(0.0)
    variance = variance.where(variance > 0, 1.0)
    amplitudes = {}
    for module in model.modules():
        if isinstance(module, ConstantMean):
            amplitudes[module.raw_constant] = _shaped(level, module.raw_constant)
        elif isinstance(module, ScaleKernel):
            amplitudes[module.raw_outputscale] = _shaped(variance, module.raw_outputscale)
        elif isinstance(module, HomoskedasticNoise | MultitaskGaussianLikelihood):
            for name, parameter in module.named_parameters(recurse=False):
                if name in ("raw_noise", "raw_task_noises"):
                    amplitudes[parameter] = _shaped(_NOISE_SHARE * variance.unsqueeze(-1), parameter)

    kernel = lazy_kernel(prior)
    if kernel is not None and not isinstance(kernel.evaluator.kernel, ForwardKernel):
        radii = _radii(leaves_for(kernel.evaluator.kernel, kernel.x1), kernel.x1)
    else:
        radii = _radii(list(_assumed_leaves(model)), model.train_inputs[0])
    lengths = [{raw: share * radius for raw, radius in radii.items()} for share in _LENGTHS] if radii else [{}]
    return [amplitudes | each for each in lengths]


def _assumed_leaves(model: ExactGP) -> Iterator[Leaf]:
    """Yield the parts of the model's kernels as if each were called on the first input, where their shapes allow it."""
    x = model.train_inputs[0]
    columns = torch.arange(x.shape[-1], device=x.device)
    for kernel in model.children():
        while isinstance(getattr(kernel, "base_kernel", None), Kernel):  # SKI and SGPR keep the kernel's units
            kernel = kernel.base_kernel
        if isinstance(kernel, Kernel):
            try:
                yield from leaves(kernel, columns if kernel.active_dims is None else columns[kernel.active_dims])
            except IndexError:
                continue


def _radii(parts: list[Leaf], features: Tensor) -> dict[Tensor, Tensor]:
    """Return, for each stationary kernel, the lengthscales at which typical points are about one apart."""
    spread, radii = features.double().std(-2, correction=0, keepdim=True), {}
    seen: list[list[int]] = []
    for leaf in parts:
        if type(leaf.kernel) in STATIONARY and leaf.kernel.raw_lengthscale.shape[-1] in (1, len(leaf.columns)):
            raw, own = leaf.kernel.raw_lengthscale, spread[..., leaf.columns] * len(leaf.columns) ** 0.5
            own = own if raw.shape[-1] > 1 else own.square().mean(-1, keepdim=True).sqrt()
            # Summands that start alike would stay alike.
            radii[raw] = _shaped(own.where(own > 0, 1.0), raw) * 0.25 ** seen.count(leaf.columns.tolist())
            seen.append(leaf.columns.tolist())
    return radii


def _shaped(value: Tensor, parameter: Tensor) -> Tensor:
    """Return a statistic of each batch member in a parameter's shape, averaged over the members that share it."""
    try:
        wide = value.expand(torch.broadcast_shapes(value.shape, parameter.shape))
    except RuntimeError:
        return value.mean()
    return wide.sum_to_size(parameter.shape) * (parameter.numel() / wide.numel())
