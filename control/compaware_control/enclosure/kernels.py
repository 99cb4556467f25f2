"""How far a kernel's feature φ(z) = k(z, ·) can move over a box.

Any h of RKHS norm B has |h(z) − h(c)| ≤ B ‖φ(z) − φ(c)‖, and ‖φ(z) − φ(c)‖² = k(z, z) − 2 k(z, c) + k(c, c).
"""

from functools import reduce

import torch
from torch import Tensor

from gpytorch_compaware.kernels import FrozenKernel, frozen
from gpytorch_compaware.kernels.radial import profile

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


def is_opaque(kernel: FrozenKernel) -> bool:
    """Return whether `feature_distance` can only estimate, and not bound, the variation of a kernel.

    Args:
        kernel: It is opaque unless all its parts are RBF, Matérn, linear or constant kernels, combined by scaling,
            column selection, sums, products or the control-affine form.
    """
    match kernel:
        case frozen.Stationary() | frozen.Linear() | frozen.Constant():
            return False
        case frozen.Scaled(base) | frozen.Columns(base):
            return is_opaque(base)
        case frozen.Sum(parts) | frozen.Product(parts):
            return any(map(is_opaque, parts))
        case frozen.ControlAffine(drift, inputs):
            return any(map(is_opaque, (drift, *inputs)))
        case _:
            return True


def _feature(kernel: FrozenKernel, centres: Tensor, halves: Tensor) -> Feature:
    """Return ‖φ(centre)‖² and a bound on ‖φ(z) − φ(centre)‖² over each box, from those of the kernel's parts."""
    match kernel:
        case frozen.Stationary(smoothness, precision):
            # The correlation falls with distance, so it is least at a corner.
            farthest = profile((precision * halves.square()).sum(-1), smoothness)
            return torch.ones_like(farthest), 2 - 2 * farthest + 8 * torch.finfo(halves.dtype).eps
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
