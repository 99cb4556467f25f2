"""How far a kernel's feature φ(z) = k(z, ·) can move over a box.

Any h of RKHS norm B has |h(z) − h(c)| ≤ B ‖φ(z) − φ(c)‖, and ‖φ(z) − φ(c)‖² = k(z, z) − 2 k(z, c) + k(c, c).
"""

import math
from functools import reduce

import torch
from torch import Tensor

from gpytorch_compaware.kernels import FrozenKernel, frozen
from gpytorch_compaware.kernels.radial import profile, rational_quadratic

Feature = tuple[Tensor, Tensor]  # the squared norm at the centre, and a bound on the squared distance from there


def feature_distance(kernel: FrozenKernel, centres: Tensor, halves: Tensor) -> Tensor:
    """Return a bound on ‖φ(z) − φ(centre)‖ over each of some boxes.

    Args:
        kernel: With batch shape `...`. If it `is_opaque`, the result is an estimate from two corners of each box.
        centres: `boxes × d`, the centres of the boxes, in the kernel's inputs.
        halves: `boxes × d`, the half-widths.

    Returns:
        `... × boxes`.
    """
    return _feature(kernel, centres, halves)[1].sqrt()


def is_opaque(kernel: FrozenKernel, width: int | None = None) -> bool:
    """Return whether `feature_distance` can only estimate, and not bound, the variation of a kernel.

    Args:
        kernel: It is opaque unless all its parts are of the fast set. So is a cosine kernel that may see more than one
            column, where it is no covariance and has no features.
        width: The number of columns in its inputs, if that is known.
    """
    match kernel:
        case frozen.Stationary() | frozen.RationalQuadratic() | frozen.Periodic() | frozen.Linear() | frozen.Constant():
            return False
        case frozen.Cosine():
            return width != 1
        case frozen.Scaled(base):
            return is_opaque(base, width)
        case frozen.Columns(base, columns):
            return is_opaque(base, len(columns) if isinstance(columns, Tensor) else columns.stop - columns.start)
        case frozen.Sum(parts) | frozen.Product(parts):
            return any(is_opaque(part, width) for part in parts)
        case frozen.ControlAffine(drift, inputs, state_dim):
            return any(is_opaque(part, state_dim) for part in (drift, *inputs))
        case _:
            return True


def _least_correlation(kernel: FrozenKernel, halves: Tensor) -> Tensor | None:
    """Return a stationary kernel's least value between a box's centre and its other points. None for other kernels.

    Each falls with distance, so it is least at a corner, or at its first trough if the box reaches that.
    """
    match kernel:
        case frozen.Stationary(smoothness, precision):
            return profile((precision * halves.square()).sum(-1), smoothness)
        case frozen.RationalQuadratic(alpha, precision):
            return rational_quadratic((precision * halves.square()).sum(-1), alpha[..., 0])
        case frozen.Periodic(period, precision):
            chords = 2 * (math.pi * (halves / period).clamp_max(0.5)).sin()
            return profile((precision * chords.square()).sum(-1), math.inf).to(halves.dtype)
        case frozen.Cosine(period):
            return (math.pi * (halves / period).norm(dim=-1).clamp_max(1)).cos().to(halves.dtype)
        case _:
            return None


def _feature(kernel: FrozenKernel, centres: Tensor, halves: Tensor) -> Feature:
    """Return ‖φ(centre)‖² and a bound on ‖φ(z) − φ(centre)‖² over each box, from those of the kernel's parts."""
    if (least := _least_correlation(kernel, halves)) is not None:
        return torch.ones_like(least), 2 - 2 * least + 8 * torch.finfo(halves.dtype).eps
    match kernel:
        case frozen.Linear():
            return kernel.diagonal(centres), kernel.diagonal(halves)
        case frozen.Constant():
            return kernel.diagonal(centres), torch.zeros_like(halves[:, 0])
        case frozen.Scaled(base, variance):
            norm, distance = _feature(base, centres, halves)
            return norm * variance[..., 0], distance * variance[..., 0]
        case frozen.Columns(base, columns):
            return _feature(base, centres[:, columns], halves[:, columns])
        case frozen.Sum(parts) | frozen.Product(parts):
            combine = _stacked if isinstance(kernel, frozen.Sum) else _tensor_product
            return reduce(combine, (_feature(part, centres, halves) for part in parts))
        case frozen.ControlAffine(drift, inputs, n):
            drift_part, *gains = (_feature(part, centres[:, :n], halves[:, :n]) for part in (drift, *inputs))
            controls = zip(centres[:, n:].square().mT, halves[:, n:].square().mT, strict=True)
            return reduce(_stacked, map(_tensor_product, gains, controls), drift_part)
        case _:
            return kernel.diagonal(centres), _sampled_distance(kernel, centres, halves)


def _stacked(a: Feature, b: Feature) -> Feature:
    """Combine the features of two kernels into that of their sum, which is their concatenation."""
    return a[0] + b[0], a[1] + b[1]


def _tensor_product(a: Feature, b: Feature) -> Feature:
    """Combine the features of two kernels into that of their product, which is their tensor product.

    The triangle inequality bounds the three terms of (a + Δa) ⊗ (b + Δb) − a ⊗ b.
    """
    return a[0] * b[0], ((a[1] * b[0]).sqrt() + (a[0] * b[1]).sqrt() + (a[1] * b[1]).sqrt()).square()


def _sampled_distance(kernel: FrozenKernel, centres: Tensor, halves: Tensor) -> Tensor:
    def to_corner(corners: Tensor) -> Tensor:
        pairs = zip(centres.split(128), corners.split(128), strict=True)
        shared = torch.cat([kernel(a, b).diagonal(dim1=-2, dim2=-1) for a, b in pairs], -1)
        return (kernel.diagonal(centres) + kernel.diagonal(corners) - 2 * shared).clamp_min(0)

    return torch.maximum(to_corner(centres + halves), to_corner(centres - halves))
