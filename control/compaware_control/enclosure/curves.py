"""A line, and a bound on the distance from it, for each elementary function over centre ± width.

Each rule returns (value, slope, error), with |f(x) − value − slope · (x − centre)| ≤ error on the whole interval. The
smooth ones are Taylor's theorem with a bound on |f″|, and those with kinks take the chord. Where a function is
unbounded or undefined, the error is infinite or NaN.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from compaware_control.enclosure.affine import Enclosure

Line = tuple[Tensor, Tensor, Tensor]

SOFTPLUS_THRESHOLD = 20
"""Above this, torch's softplus returns its argument, which is less than e⁻²⁰ away."""

STAIRS: dict[str, Callable[[Tensor], Tensor]] = {
    "floor": torch.floor,
    "ceil": torch.ceil,
    "round": torch.round,
    "trunc": torch.trunc,
}
"""The functions that round to a whole number, from which every way to wrap an angle is built."""


def power(centre: Tensor, width: Tensor, exponent: float, non_negative: Tensor | None = None) -> Line:
    """Return the (value, slope, error) of a line that approximates x to a constant power.

    Args:
        centre: `boxes × size`, the midpoint of the interval of x.
        width: `boxes × size`, half its length.
        exponent: Anything but 0 and 1.
        non_negative: `size`, true where x is known not to be negative, even if its interval reaches below zero.
            Elsewhere a fractional power of such an interval may be undefined, and gets no bound.
    """
    if exponent == 2:
        gap = width.square() / 2
        return centre.square() + gap, 2 * centre, gap
    low, high = centre - width, centre + width
    curvature = abs(exponent * (exponent - 1)) * torch.maximum(
        low.abs() ** (exponent - 2), high.abs() ** (exponent - 2)
    )
    value, slope, error = _taylor(centre**exponent, exponent * centre ** (exponent - 1), curvature, width)
    if exponent < 0:
        return value, slope, error.masked_fill((low <= 0) & (high >= 0), math.inf)
    if exponent == int(exponent):
        return value, slope, error
    half = high**exponent / 2  # a root is steep at zero, but it rises, so its range is known
    undefined = low < 0 if non_negative is None else (low < 0) & ~non_negative
    error = error.where(low > 0, half).masked_fill(undefined, math.inf)
    return value.where(low > 0, half), slope.where(low > 0, 0.0), error


def stairs(name: str, argument: Enclosure, upper: list[bool] | None = None) -> Enclosure:
    """Return the enclosure of a rounding function: the interval between its values at both ends of the argument.

    Args:
        name: A key of `STAIRS`.
        argument: `boxes × size`, the value to be rounded.
        upper: `size`. If given, where a box holds one jump, enclose only the side above it (true) or below (false).
    """
    low, high = (STAIRS[name](argument.centre + side * argument.width) for side in (-1, 1))
    if upper is not None:
        single, side = high - low == 1, low.new_tensor(upper)
        low, high = low + single * side, high - single * (1 - side)
    return Enclosure((low + high) / 2, torch.zeros_like(argument.slopes), (high - low) / 2)


def angle(y: Enclosure, x: Enclosure) -> Enclosure:
    """Return the `boxes × size` enclosure of atan2(y, x), continued smoothly from each centre so that it may pass ±π.

    Args:
        y: `boxes × size`, the second coordinate.
        x: `boxes × size`, the first coordinate. A box that may surround the origin gets the interval [−π, π].
    """
    # Rotate so that the centre lies on the positive x axis. The angle from there is an arctangent with no branch cut.
    along, across = x.scaled(x.centre) + y.scaled(y.centre), y.scaled(x.centre) + x.scaled(-y.centre)
    tangent = across * along.through(*power(along.centre, along.width, -1))
    turn = tangent.through(*CURVES["atan"](tangent.centre, tangent.width))
    known = along.centre > along.width  # otherwise the box may surround the origin, and hold any angle
    centre = turn.centre + torch.atan2(y.centre, x.centre)
    return Enclosure(centre.where(known, 0.0), turn.slopes.where(known, 0.0), turn.radius.where(known, math.pi))


def _clamp(centre: Tensor, width: Tensor, floor: Tensor, ceiling: Tensor) -> Line:
    """Enclose a clamp between two `size` limits, which may be infinite. It is farthest from its chord at a kink."""
    low, high = centre - width, centre + width
    start = low.clamp(floor, ceiling)
    slope = ((high.clamp(floor, ceiling) - start) / (high - low)).where(high > low, 0.0)
    kinks = torch.stack([floor.clamp(low, high), ceiling.clamp(low, high)])
    gaps = kinks.clamp(floor, ceiling) - start - slope * (kinks - low)
    below, above = gaps[0].clamp_max(0), gaps[1].clamp_min(0)
    return start + slope * width + (above + below) / 2, slope, (above - below) / 2


def _abs(centre: Tensor, width: Tensor) -> Line:
    kinked = centre.abs() < width
    slope = torch.where(kinked, centre / width, centre.sign())
    gap = torch.where(kinked, (width - slope * centre) / 2, 0 * width)
    return slope * centre + gap, slope, gap


def _between(centre: Tensor, width: Tensor, floor: Tensor, ceiling: Tensor) -> Line:
    """Enclose floor < x < ceiling. An interval that only touches a limit gets both values, to cover sliding on it."""
    clear = (((centre - floor).abs() > width) & ((centre - ceiling).abs() > width)) | (width == 0)
    value = ((floor < centre) & (centre < ceiling)).to(centre).where(clear, 0.5)
    return value, torch.zeros_like(centre), (~clear).to(centre) / 2


def _impulse(centre: Tensor, width: Tensor) -> Line:
    """Enclose the derivative of stairs, given their value: zero if that is one whole number, or else unbounded."""
    zeros = torch.zeros_like(centre)
    return zeros, zeros, zeros.where(width < 0.25, math.inf)


def _softplus(centre: Tensor, width: Tensor) -> Line:
    nearest = (centre.abs() - width).clamp_min(0)
    value = torch.logaddexp(centre, torch.zeros_like(centre))
    _, slope, error = _taylor(value, centre.sigmoid(), nearest.sigmoid() * (-nearest).sigmoid(), width)
    return value, slope, error + (centre + width > SOFTPLUS_THRESHOLD).to(centre) * math.exp(-SOFTPLUS_THRESHOLD)


def _elu(centre: Tensor, width: Tensor) -> Line:
    curvature = (centre + width).clamp_max(0).exp() * (centre < width)
    return _taylor(torch.nn.functional.elu(centre), centre.clamp_max(0).exp(), curvature, width)


def _taylor(value: Tensor, slope: Tensor, curvature: Tensor | float, width: Tensor) -> Line:
    return value, slope, curvature * width.square() / 2


# The constants are the largest |f″|, rounded up.
CURVES: dict[str, Callable[..., Line]] = {
    "clamp": _clamp,
    "abs": _abs,
    "between": _between,
    "impulse": _impulse,
    "softplus": _softplus,
    "elu": _elu,
    "sin": lambda c, w: _taylor(c.sin(), c.cos(), (c.sin().abs() + w).clamp_max(1), w),
    "cos": lambda c, w: _taylor(c.cos(), -c.sin(), (c.cos().abs() + w).clamp_max(1), w),
    "exp": lambda c, w: _taylor(c.exp(), c.exp(), (c + w).exp(), w),
    "log": lambda c, w: _taylor(c.log(), 1 / c, (c - w).clamp_min(0) ** -2, w),
    "tanh": lambda c, w: _taylor(c.tanh(), 1 - c.tanh().square(), 0.77, w),
    "atan": lambda c, w: _taylor(c.atan(), 1 / (1 + c.square()), 0.65, w),
    "erf": lambda c, w: _taylor(c.erf(), 2 / math.sqrt(math.pi) * (-c.square()).exp(), 0.97, w),
}
