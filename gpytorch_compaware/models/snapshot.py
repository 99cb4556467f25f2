"""Noticing that a cached solve no longer belongs to its model."""

from collections.abc import Iterator

import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor


class Snapshot:
    """A copy of all that a solve depends on.

    Old weights under new hyperparameters would give a variance that promises nothing. GPyTorch sets hyperparameters
    in a way that leaves no trace, so the values themselves are compared.
    """

    def __init__(self, model: ExactGP) -> None:
        self._data = _data(model)
        self._values = [tensor.detach().clone() for tensor in (*self._data, *_state(model))]

    def matches(self, model: ExactGP) -> bool:
        """Return whether the model has the same data tensors, and the same values in them and in its parameters."""
        data = _data(model)
        values = [*data, *_state(model)]
        return (
            len(values) == len(self._values)
            and all(new is old for new, old in zip(data, self._data, strict=False))
            and all(map(_same, values, self._values))
        )


def _data(model: ExactGP) -> list[Tensor]:
    return [model.train_targets, *model.train_inputs]


def _state(module: torch.nn.Module) -> Iterator[Tensor]:
    """Yield parameters, buffers and fixed noise. It runs at each prediction, and torch's own iterators are slower."""
    yield from (value for value in (*module._parameters.values(), *module._buffers.values()) if value is not None)
    if isinstance(module, FixedGaussianNoise):
        yield module.noise
    for child in module._modules.values():
        if child is not None:
            yield from _state(child)


def _same(new: Tensor, old: Tensor) -> bool:
    if new.dtype != old.dtype or new.device != old.device:
        return False
    return torch.equal(new, old) or (new.shape == old.shape and torch.allclose(new, old, 0, 0, equal_nan=True))
