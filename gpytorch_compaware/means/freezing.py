"""A snapshot of a prior mean."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

MeanFunction = Callable[[Tensor], Tensor]


def freeze_mean(mean: MeanFunction | None) -> MeanFunction | None:
    """Return a prior mean that later changes to a module's parameters do not reach.

    Targets are stored less their prior mean, so a mean that moved afterwards would shift every prediction. A module is
    copied if it has parameters or buffers. Any other function is returned as it is, and must not change.

    Args:
        mean: Maps `m × d` inputs to `... × m` prior means, as a GPyTorch mean does. None stands for zero, and is kept.

    Raises:
        TypeError: If the mean is neither None nor callable.
    """
    if mean is not None and not callable(mean):
        raise TypeError(f"mean must be a function of the inputs, such as a GPyTorch mean; got {type(mean).__name__}.")
    if isinstance(mean, torch.nn.Module) and mean.state_dict():
        with torch.inference_mode(False):
            return copy.deepcopy(mean).requires_grad_(False)
    return mean
