"""The two halves of a stationary kernel: a distance, and a function of it."""

import math

import torch
from torch import Tensor

_DIRECT_ROWS = 4
_DIRECT_ENTRIES = 2**15


def squared_distance(x1: Tensor, x2: Tensor, precision: Tensor) -> Tensor:
    """Return Σⱼ precisionⱼ (x1ⱼ − x2ⱼ)², of shape `... × m × n`.

    Args:
        x1: `... × m × d`.
        x2: `... × n × d`.
        precision: `... × 1 × d` or `... × 1 × 1`.
    """
    m, (n, d) = x1.shape[-2], x2.shape[-2:]
    weights = precision if precision.shape[-1] > 1 else precision.expand(*precision.shape[:-1], d)
    if m == 1:
        return weights @ (x1 - x2).square().mT
    if m <= _DIRECT_ROWS or m * n * d <= _DIRECT_ENTRIES:
        squares = (x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().flatten(-3, -2)
        distance = weights @ squares.mT
        return distance.view(*distance.shape[:-2], m, n)
    # One matrix product gives ‖a‖² − 2a·b + ‖b‖². Centring on x2 alone limits the cancellation, and keeps one distant
    # row of x1 from spoiling the others.
    centre, scale = x2.detach().mean(-2, keepdim=True), precision.sqrt()
    a, b = (x1 - centre) * scale, (x2 - centre) * scale
    a_norm, b_norm = a.square().sum(-1, keepdim=True), b.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], -1)
    right = torch.cat([b, torch.ones_like(b_norm), b_norm], -1)
    return (left @ right.mT).clamp_min(0)


def profile(squared: Tensor, smoothness: float) -> Tensor:
    """Return the Matérn correlation at squared distances, for a smoothness of 0.5, 1.5, 2.5 or infinity."""
    if smoothness == math.inf:
        return (squared * -0.5).exp_()
    r = (squared * (2 * smoothness)).clamp_min(1e-30).sqrt()  # the floor keeps the gradient finite at zero
    decay = (-r).exp_()
    if smoothness == 0.5:
        return decay
    polynomial = r if smoothness == 1.5 else torch.addcmul(r, r, r, value=1 / 3)
    return torch.addcmul(decay, decay, polynomial)
