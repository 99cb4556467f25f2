"""What a stream accepts: its noise, its samples, and the first of them, which fix its window."""

import torch
from torch import Tensor

from gpytorch_compaware.compiled.rounding import EXACT_ALLOWANCE, NOISE_FLOOR
from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.means.freezing import MeanFunction
from gpytorch_compaware.posterior import as_points
from gpytorch_compaware.streaming.compiled_window import new_window
from gpytorch_compaware.streaming.retention import Retention
from gpytorch_compaware.streaming.window import Window


def noise_variances(noise: float | Tensor) -> Tensor:
    """Return a float64 copy on the CPU, with no axis of length 1, or refuse values that are no variances."""
    variances = torch.as_tensor(noise, dtype=torch.float64, device="cpu").detach().clone().squeeze()
    if not (variances.isfinite() & (variances > 0)).all():
        raise ValueError(f"noise must be a positive, finite variance, got {variances.tolist()}.")
    return variances


def checked_samples(
    x: Tensor, y: Tensor, mean: MeanFunction | None, samples: Window | None, outputs: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Return samples in float64, less their prior mean, or refuse their types, shapes or devices.

    Args:
        x: `n × d`.
        y: `... × n`.
        mean: The stream's prior mean, if any.
        samples: Its window, or None before its first update.
        outputs: The `...` that the window's samples have.
    """
    x = as_points(x, None if samples is None else samples.width)
    if not isinstance(y, Tensor):
        raise TypeError(f"y must be a torch.Tensor, got {type(y).__name__}.")
    outputs = y.shape[:-1][:1] if samples is None else outputs
    if y.shape != (*outputs, x.shape[0]):
        expected = "n or outputs × n" if samples is None else " × ".join([*map(str, outputs), "n"])
        raise ValueError(f"y must have shape {expected}, with n = {len(x)} as in x; got {tuple(y.shape)}.")
    if samples is not None and not x.device == y.device == samples.noise.device:
        raise ValueError(f"The stream is on {samples.noise.device}, but x is on {x.device}, y on {y.device}.")
    inputs, targets = x.double(), y.double()
    if mean is not None:
        with torch.no_grad():
            prior = mean(x)
        if prior.shape not in (y.shape, y.shape[-1:]):
            raise ValueError(f"mean must return the shape of y, {tuple(y.shape)}; got {tuple(prior.shape)}.")
        targets = targets - prior
    if inputs.requires_grad or targets.requires_grad:
        inputs, targets = inputs.detach(), targets.detach()
    return inputs, targets


@torch.inference_mode(False)
@torch.no_grad()
def window_for(x: Tensor, y: Tensor, kernel: FrozenKernel, noise: Tensor, retention: Retention) -> Window:
    """Return an empty window for samples like these float64 ones, if the kernel and the noise suit them."""
    kernel, outputs = kernel.to(x.device, torch.float64), y.shape[:-1]
    try:
        variances = kernel.diagonal(x).amax(-1)
        kernel(x[:1], x[:1])
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"The kernel does not accept x of shape {tuple(x.shape)}: {error}") from error
    for name, shape in {"The kernel's batch_shape": variances.shape, "The shape of noise": noise.shape}.items():
        if shape.numel() > 1 and shape != outputs:
            raise ValueError(f"{name} is {tuple(shape)}, which does not match y of shape {tuple(y.shape)}.")
    if not variances.isfinite().all():
        raise ValueError("The kernel's variance at x is not finite; check its hyperparameters.")
    noise = torch.maximum(noise.to(x.device), NOISE_FLOOR * variances)
    if retention.is_exact:
        floor_share = (NOISE_FLOOR * variances / noise).sqrt()
        noise = noise + EXACT_ALLOWANCE * retention.window**2 * variances * floor_share
    return new_window(kernel, noise.reshape(-1, 1, 1), x.shape[1], outputs.numel(), retention)
