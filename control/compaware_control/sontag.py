"""Sontag's universal formula, in a form that neither cancels nor divides by zero.

It turns a control Lyapunov function (CLF) with V̇ = a + bᵀu into an explicit feedback law: Sontag, "A 'universal'
construction of Artstein's theorem on nonlinear stabilization", Systems & Control Letters 13, 1989.
"""

import torch
from torch import Tensor


def sontag(a: Tensor, b: Tensor, *, gain: float = 1.0, max_gain: float | None = None) -> Tensor:
    """Return u = −k b with k = (a + √(a² + gain² ‖b‖⁴)) / ‖b‖², for which a + bᵀu = −√(a² + gain² ‖b‖⁴).

    Args:
        a: `...`, the rate of the Lyapunov function at u = 0, uncertainty included.
        b: `... × m`, its slope in u. Where it is zero no input helps, and u is zero.
        gain: The feedback gain k where a = 0. The textbook formula has 1.
        max_gain: A cap on k, for a sampled loop that would chatter. The identity above fails where it binds.

    Returns:
        `... × m`.

    Examples:
        >>> sontag(torch.tensor(3.0), torch.tensor([2.0]))  # 3 + 2 u = −√(9 + 16)
        tensor([-4.])
    """
    length = torch.linalg.vector_norm(b, dim=-1)
    acts = length > 0
    length = torch.where(acts, length, 1.0)
    pull, floor = a / length, gain * length
    total = torch.hypot(pull, floor) + pull.abs()
    # For a < 0 the sum pull + hypot cancels; its conjugate does not.
    effort = torch.where(pull > 0, total, torch.where(pull == 0, pull + floor, floor * (floor / total)))
    if max_gain is not None:
        effort = torch.minimum(effort, max_gain * length)
    return -effort.unsqueeze(-1) * (b / length.unsqueeze(-1))
