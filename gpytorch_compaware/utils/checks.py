"""Early checks of what users pass in."""

import math
from numbers import Integral, Real

import torch
from torch import Tensor


def require_count(least: int = 0, **counts: object) -> None:
    """Refuse anything but whole numbers from `least` up.

    Args:
        least: The smallest count allowed.
        **counts: The values, under the names that an error should give.

    Raises:
        TypeError: If one is no whole number.
        ValueError: If one is too small.
    """
    for name, value in counts.items():
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be a whole number, got {value!r}.")
        if int(value) < least:
            raise ValueError(f"{name} must be at least {least}, got {value}.")


def require_budget(max_iterations: object = None, **amounts: object) -> None:
    """Check the limits of a solve. Any of them may be None.

    Args:
        max_iterations: A whole number from zero up.
        **amounts: Times, sizes or tolerances, under the names that an error should give. Each is a number from zero
            up, and may be infinite.

    Raises:
        TypeError: If one is not a number of its kind.
        ValueError: If one is out of its range, or NaN.
    """
    if max_iterations is not None:
        require_count(max_iterations=max_iterations)
    for name, value in amounts.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real)):
            raise TypeError(f"{name} must be a number, got {value!r}.")
        if value is not None and not float(value) >= 0:
            raise ValueError(f"{name} must be zero or more, got {value}.")


def require_inputs(x: Tensor, width: int | None = None) -> None:
    """Refuse anything but an `n × d` tensor of floats.

    Args:
        x: The user's inputs.
        width: The d that they must have. None allows any.

    Raises:
        TypeError: If x is no tensor of floats.
        ValueError: If it has another shape.
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor, got {type(x).__name__}.")
    if x.ndim != 2 or width not in (None, x.shape[1]):
        hint = " Use x[None] for one point, or x[:, None] for one column." * (x.ndim == 1)
        raise ValueError(f"x must have shape n × {width or 'd'}, got {tuple(x.shape)}.{hint}")
    if not x.is_floating_point():
        raise TypeError(f"x must hold floating-point numbers, got {x.dtype}.")


def require_finite(**tensors: Tensor) -> None:
    """Refuse tensors that hold NaN or infinity.

    Args:
        **tensors: Of any shape, under the names that an error should give.

    Raises:
        ValueError: Naming the first such entry.
    """
    for name, tensor in tensors.items():
        if math.isfinite(tensor.detach().sum()):  # much quicker than looking at each entry
            continue
        bad = torch.nonzero(~tensor.isfinite())
        if len(bad):
            index = bad[0].tolist()
            raise ValueError(f"{name} must be finite, but {name}{index or ''} is {tensor[tuple(index)].item()}.")
