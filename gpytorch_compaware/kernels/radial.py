"""Stationary kernels: a distance, and a function of it.

With r the distance in lengthscales and a = √(2ν) r, the Matérn correlation is e⁻ᵃ, (1 + a) e⁻ᵃ or (1 + a + a²/3) e⁻ᵃ
for ν = 1/2, 3/2 or 5/2, and exp(−r²/2) for infinite ν (Rasmussen and Williams 2006, §4.2).

A few pairs of points take their differences directly, in as few operations as possible. Many pairs get their distances
from one matrix product, and work in base 2, where the exponential is several times faster.

Points are `... × m × d` and `... × n × d`, and a `precision` is `... × 1 × d` or `... × 1 × 1`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_compaware.compiled.program import LARGEST_EXPONENT
from gpytorch_compaware.kernels.tiled import Index, Tile
from gpytorch_compaware.utils.modes import is_traced

_DIRECT_ROWS, _DIRECT_ENTRIES = 4, 2**15
"""Up to so many rows, or differences in all, subtracting takes fewer calls than centring for a matrix product."""

_WORTH_A_STALL = 2**20
"""From so many entries on, computing a matrix on a GPU should outlast the wait to read one number from it."""

_SINGLE_PRECISION_REACH, _DOUBLE_PRECISION_REACH = 16.0, 1e4
"""The squared distances from the centre, in lengthscales, past which ‖a‖² − 2a·b + ‖b‖² cancels too badly."""


def profile(squared: Tensor, smoothness: float) -> Tensor:
    """Return the Matérn correlation at some distances, in their shape.

    Args:
        squared: The squared distances r², in lengthscales.
        smoothness: ν: 0.5, 1.5, 2.5, or infinity for the RBF kernel.
    """
    return _correlation_for(squared)(squared * gain(smoothness), smoothness)


def correlation_matrix(x1: Tensor, x2: Tensor, precision: Tensor, smoothness: float) -> Tensor:
    """Return the `... × m × n` correlation in one piece.

    Args:
        x1: `... × m × d`, the points of the rows.
        x2: `... × n × d`, the points of the columns. Distances are centred on them, so pass the training inputs here.
        precision: `... × 1 × d` or `... × 1 × 1`, the inverse squared lengthscales.
        smoothness: ν: 0.5, 1.5, 2.5, or infinity for the RBF kernel.
    """
    return _correlation_for(x1, x2)(_distances(x1, x2, precision, smoothness), smoothness)


def squared_distances(x1: Tensor, x2: Tensor, precision: Tensor) -> Tensor:
    """Return the `... × m × n` squared distances r² in float64. The arguments are those of `correlation_matrix`."""
    return _distances(x1.double(), x2.double(), precision.double(), math.inf) / gain(math.inf)


def rational_quadratic(squared: Tensor, alpha: Tensor) -> Tensor:
    """Return (1 + r² / 2α)^−α at squared distances r², in lengthscales. The shape α broadcasts with them."""
    return torch.exp2((torch.log1p(squared / (2 * alpha)) * (alpha / -math.log(2))).clamp_min(-LARGEST_EXPONENT))


def correlation_tile(x1: Tensor, x2: Tensor, precision: Tensor, smoothness: float) -> Tile:
    """Return the function that computes blocks of the correlation. What the blocks share is computed now, once.

    Args:
        x1: `... × m × d`, the points of the rows.
        x2: `... × n × d`, the points of the columns.
        precision: `... × 1 × d` or `... × 1 × 1`, the inverse squared lengthscales.
        smoothness: ν: 0.5, 1.5, 2.5, or infinity for the RBF kernel.
    """
    distances = _distance_tile(x1, x2, precision, smoothness)

    def tile(rows: Index, columns: slice) -> Tensor:
        scaled = distances(rows, columns)
        if torch.is_grad_enabled() or is_traced():
            return _correlation_for(x1, x2)(scaled, smoothness)
        return _correlation(scaled, smoothness, frugal=True)

    return tile


def _distances(x1: Tensor, x2: Tensor, precision: Tensor, smoothness: float) -> Tensor:
    """Return all the squared distances times `gain`, by whichever method is quicker."""
    m, (n, d) = x1.shape[-2], x2.shape[-2:]
    if m <= _DIRECT_ROWS or m * n * d <= _DIRECT_ENTRIES:
        return _by_differences(x1, x2, precision) * gain(smoothness)
    return _distance_tile(x1, x2, precision, smoothness)(slice(None), slice(None))


def _by_differences(x1: Tensor, x2: Tensor, precision: Tensor) -> Tensor:
    """Return Σⱼ precisionⱼ (x1ⱼ − x2ⱼ)², of shape `... × m × n`."""
    m, (n, d) = x1.shape[-2], x2.shape[-2:]
    weights = precision if precision.shape[-1] > 1 else precision.expand(*precision.shape[:-1], d)
    if m == 1:
        return weights @ (x1 - x2).square().mT
    squares = (x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().flatten(-3, -2)
    distance = weights @ squares.mT
    return distance.view(*distance.shape[:-2], m, n)


def gain(smoothness: float) -> float:
    """Return the factor that turns a squared distance into the base-2 exponent (RBF) or into its square (Matérn).

    Args:
        smoothness: ν. The factor is 2ν / ln²2, or −1 / (2 ln 2) if ν is infinite.
    """
    return -0.5 / math.log(2) if smoothness == math.inf else 2 * smoothness / math.log(2) ** 2


def _correlation_for(*points: Tensor) -> Callable[[Tensor, float], Tensor]:
    """Return the cheapest form of the correlation that has the right derivatives in these points."""
    differentiated = is_traced() or (torch.is_grad_enabled() and any(each.requires_grad for each in points))
    return _smooth_correlation if differentiated else _correlation


def _smooth_correlation(scaled: Tensor, smoothness: float) -> Tensor:
    """Return `_correlation` in a form whose higher derivatives are also right at and near zero distance.

    There the chain rule divides by the distance, and rounding spoils what is left. So a Taylor series in the squared
    distance takes over, below the distance at which the two forms' second derivatives are equally accurate.
    """
    if smoothness in (0.5, math.inf):  # the one has no derivative at zero, and the other takes no square root
        return _correlation(scaled, smoothness)
    limit = torch.finfo(scaled.dtype).eps ** 0.5
    square = scaled.clamp_max(limit) * math.log(2) ** 2
    if smoothness == 1.5:
        near = 1 + square * (square.clamp_min(limit**4).sqrt() / 3 - square / 8 - 1 / 2)
    else:
        near = 1 + square * (square / 24 - 1 / 6)
    return torch.where(scaled < limit, near, _correlation(scaled.clamp_min(limit), smoothness))


def _correlation(scaled: Tensor, smoothness: float, frugal: bool = False) -> Tensor:
    """Return the correlation at squared distances times `gain`, which may be overwritten.

    A `frugal` call works in two buffers, which stay in the cache, and cannot be differentiated.
    """
    if smoothness == math.inf:
        return scaled.clamp_min_(-LARGEST_EXPONENT).exp2_()
    # The floor keeps the gradient finite at zero.
    scaled = torch.clamp(scaled, 1e-30, LARGEST_EXPONENT**2, out=scaled if frugal else None)
    if frugal:
        first, second = scaled, scaled.rsqrt()
        exponent = torch.addcmul(scaled.new_zeros(()), scaled, second, value=-1, out=first)
    else:
        first, second, exponent = None, None, -scaled.sqrt()
    decay = torch.exp2(exponent, out=second)
    if smoothness == 0.5:
        return decay
    if smoothness == 2.5:
        exponent = torch.addcmul(exponent, exponent, exponent, value=-math.log(2) / 3, out=first)
    return torch.addcmul(decay, decay, exponent, value=-math.log(2), out=second)


def _distance_tile(x1: Tensor, x2: Tensor, precision: Tensor, smoothness: float) -> Tile:
    """Return the function that computes blocks of the squared distances times `gain`, as ‖a‖² − 2a·b + ‖b‖².

    That cancels far from the centre, so it is in float64 unless float32 will do, and leaves any column that is too
    wide even for float64, such as one of timestamps, to plain differences. Centring on x2 alone keeps one distant row
    of x1 from spoiling the others. On a GPU, asking how wide the data are stalls the queue, so it is asked only for a
    large matrix. A trace cannot ask at all.
    """
    centre, scale = x2.detach().mean(-2, keepdim=True).double(), precision.double().sqrt()
    b = (x2 - centre) * scale
    a = b if x1 is x2 else (x1 - centre) * scale
    worth_asking = not is_traced() and b.numel() and (x1.is_cpu or x1.shape[-2] * x2.shape[-2] >= _WORTH_A_STALL)
    reach = float(b.detach().square().sum(-1).max()) if worth_asking else math.nan
    wide: list[int] = []
    if reach > _DOUBLE_PRECISION_REACH:
        narrow = b.detach().flatten(0, -2).square().amax(0) <= _DOUBLE_PRECISION_REACH
        a, b, wide = a[..., narrow], b[..., narrow], (~narrow).nonzero().flatten().tolist()
    # The roughest kernel takes a square root at zero, so its distances are shortened by their rounding error.
    rough = smoothness == 0.5
    shorten = 1 - 8 * torch.finfo(torch.float64).eps if rough else 1.0
    b_norm = b.square().sum(-1, keepdim=True) * shorten
    a_norm = b_norm if x1 is x2 else a.square().sum(-1, keepdim=True) * shorten
    left = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], -1) * gain(smoothness)
    right = torch.cat([b, torch.ones_like(b_norm), b_norm], -1).mT.contiguous()
    if reach <= _SINGLE_PRECISION_REACH and not rough:
        left, right = left.to(x1.dtype), right.to(x1.dtype)

    def tile(rows: Index, columns: slice) -> Tensor:
        scaled = (left[..., rows, :] @ right[..., columns]).to(x1.dtype)
        for k in wide:
            squares = (x1[..., rows, k : k + 1] - x2[..., columns, k : k + 1].mT).square()
            weight = precision[..., k : k + 1] if precision.shape[-1] > 1 else precision
            scaled = torch.addcmul(scaled, squares, weight, value=gain(smoothness))
        return scaled

    return tile
