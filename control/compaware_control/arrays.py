"""Conversions between tensors and the NumPy arrays that users bring and compiled loops need."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

Array = NDArray[np.float64]


def as_array(values: Any) -> Array:
    """Return numbers as the compiled loops need them: a contiguous, writable float64 array.

    Args:
        values: A tensor on any device, or anything that NumPy can read. It is copied only if it must be, so the result
            may share its memory. A single number gets one axis.
    """
    if type(values) is not np.ndarray and isinstance(values, Tensor):
        plain = values.dtype is torch.float64 and values.is_cpu and not values.requires_grad
        values = values.numpy() if plain else values.double().numpy(force=True)  # forcing takes three times as long
    array = np.ascontiguousarray(values, np.float64)
    return array if array.flags.writeable else array.copy()


def as_tensor(
    name: str, values: Tensor | ArrayLike, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
) -> Tensor:
    """Return a tensor as it is, and any other array as a new tensor of this dtype on this device.

    Raises:
        TypeError: If the values, which the message calls `name`, are not an array of real numbers.
    """
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        if values is None or array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype}")
        return torch.from_numpy(np.array(array, np.float64)).to(device, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(values).__name__}: {error}"
        ) from error
