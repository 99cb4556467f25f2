"""The Jacobian of a mean at many inputs, by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor


def pointwise_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Return a function's `... × m` values and their `... × m × d` Jacobian, with one backward pass for each output.

    Both are differentiable if x takes gradients.

    Args:
        function: Maps `m × d` inputs to `... × m` values, each of which depends only on its own input.
        x: `m × d`.

    Raises:
        ValueError: If the values depend on x in a way that autograd cannot see.
    """
    tracked = torch.is_grad_enabled() and x.requires_grad
    with torch.inference_mode(False), torch.enable_grad():
        points = x if tracked else x.detach().clone().requires_grad_()
        values = function(points)
        outputs = values.reshape(values.shape[:-1].numel(), values.shape[-1]).sum(-1)
        rows = [
            torch.autograd.grad(each, points, retain_graph=True, create_graph=tracked, allow_unused=True)[0]
            for each in (outputs if values.requires_grad else ())
        ]
    if found := [row for row in rows if row is not None]:
        jacobian = torch.stack(found).view(*values.shape, x.shape[-1])
    elif values.allclose(function(x.detach() * 1.01 + 0.01), 0, 0, equal_nan=True):  # any other inputs would do
        jacobian = x.new_zeros(*values.shape, x.shape[-1])
    else:
        raise ValueError("The mean varies with x where autograd cannot follow it. Write it in torch, without detach.")
    return values if tracked else values.detach(), jacobian


def with_prior_mean(
    prior_mean: Callable[[Tensor], Tensor] | None, x: Tensor, shift: Tensor, jacobian: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, its Jacobian and the variance, in the dtype of x, from those of a GP without its prior mean.

    Args:
        prior_mean: Maps `m × d` inputs to `... × m` means. None is zero.
        x: `m × d`.
        shift: `... × m`, what the data add to the prior mean.
        jacobian: `... × m × d`, that of the shift.
        variance: It broadcasts to the shape of the mean.
    """
    mean, jacobian = shift.to(x.dtype), jacobian.to(x.dtype)
    if prior_mean is not None:
        values, slopes = pointwise_jacobian(prior_mean, x)
        mean, jacobian = mean + values, jacobian + slopes
    return mean, jacobian, variance.to(x.dtype).expand_as(mean)
