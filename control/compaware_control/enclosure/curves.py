"""A line, and a bound on the distance from it, for each elementary function over centre ± width.

Each rule returns (value, slope, error), with |f(x) − value − slope · (x − centre)| ≤ error on the whole interval. The
smooth ones are Taylor's theorem with a bound on |f″|. Where a function is unbounded or undefined, the error is too.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Line = tuple[Tensor, Tensor, Tensor]
Curve = Callable[[Tensor, Tensor], Line]


def power(centre: Tensor, width: Tensor, exponent: float) -> Line:
    """Enclose x to a constant power other than 0 and 1."""
    if exponent == 2:
        gap = width.square() / 2
        return centre.square() + gap, 2 * centre, gap
    low, high = centre - width, centre + width
    curvature = abs(exponent * (exponent - 1)) * torch.maximum(
        low.abs() ** (exponent - 2), high.abs() ** (exponent - 2)
    )
    line = _taylor(centre**exponent, exponent * centre ** (exponent - 1), curvature, width)
    if exponent < 0:
        return line[0], line[1], line[2].masked_fill((low <= 0) & (high >= 0), math.inf)
    if exponent == int(exponent):
        return line
    half = high**exponent / 2  # a root is steep at zero, but it rises, so its range is known
    return line[0].where(low > 0, half), line[1].where(low > 0, 0.0), line[2].where(low > 0, half)


def _relu(centre: Tensor, width: Tensor) -> Line:
    low, high = centre - width, centre + width
    kinked = (low < 0) & (high > 0)
    slope = torch.where(kinked, high / (high - low), (centre > 0).to(centre))
    gap = torch.where(kinked, -slope * low / 2, 0 * width)
    return slope * centre + gap, slope, gap


def _step(centre: Tensor, width: Tensor) -> Line:
    """Enclose x > 0. An interval that only touches zero gets both values, which covers sliding along the jump."""
    error = (~((centre.abs() > width) | (width == 0))).to(centre) / 2
    return torch.where(error > 0, error, (centre > 0).to(centre)), torch.zeros_like(centre), error


def _taylor(value: Tensor, slope: Tensor, curvature: Tensor | float, width: Tensor) -> Line:
    return value, slope, curvature * width.square() / 2


CURVES: dict[str, Curve] = {
    "relu": _relu,
    "step": _step,
    "sin": lambda c, w: _taylor(c.sin(), c.cos(), (c.sin().abs() + w).clamp_max(1), w),
    "cos": lambda c, w: _taylor(c.cos(), -c.sin(), (c.cos().abs() + w).clamp_max(1), w),
    "exp": lambda c, w: _taylor(c.exp(), c.exp(), (c + w).exp(), w),
    "log": lambda c, w: _taylor(c.log(), 1 / c, (c - w).clamp_min(0) ** -2, w),
    "tanh": lambda c, w: _taylor(c.tanh(), 1 - c.tanh().square(), 0.77, w),
    "atan": lambda c, w: _taylor(c.atan(), 1 / (1 + c.square()), 0.65, w),
    "erf": lambda c, w: _taylor(c.erf(), 2 / math.sqrt(math.pi) * (-c.square()).exp(), 0.97, w),
}
