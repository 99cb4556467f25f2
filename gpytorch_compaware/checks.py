"""Early checks of the tensors that users pass in."""

import torch
from torch import Tensor


def require_inputs(x: Tensor, width: int | None = None) -> None:
    """Refuse anything but an `n × d` tensor of floats, with `d = width` if that is given."""
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor, got {type(x).__name__}.")
    if x.ndim != 2 or width not in (None, x.shape[1]):
        raise ValueError(f"x must have shape n × {width or 'd'}, got {tuple(x.shape)}.")
    if not x.is_floating_point():
        raise TypeError(f"x must hold floating-point numbers, got {x.dtype}.")


def require_finite(**tensors: Tensor) -> None:
    """Name the first entry that is NaN or infinite, if there is one."""
    for name, tensor in tensors.items():
        bad = torch.nonzero(~tensor.isfinite())
        if len(bad):
            index = bad[0].tolist()
            raise ValueError(f"{name} must be finite, but {name}{index or ''} is {tensor[tuple(index)].item()}.")
