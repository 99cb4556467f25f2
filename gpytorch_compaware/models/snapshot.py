"""Noticing that a model's state is no longer the one that its cached solve was made for.

Old weights under new hyperparameters would give a variance that promises nothing. Two checks prevent that. A `Snapshot`
compares what the model holds, exactly, and a `Fingerprint` compares what it computes, to rounding.
"""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.operators.replica import BOOKKEEPING
from gpytorch_compaware.policies import Policy

_MOST_ENTRIES = 2**16
_MOST_ITEMS = 256
"""A plain attribute with more entries or items than these is compared by identity, which keeps the check quick."""

_MISSING = object()
_WATCHED = (Kernel, Likelihood, Policy)


class Snapshot:
    """A copy of a model's data, parameters and buffers, and of each attribute of its kernels, likelihood and policy.

    GPyTorch sets hyperparameters in a way that leaves no trace, so the values themselves are compared.

    Args:
        model: A model with training data.
    """

    def __init__(self, model: ExactGP) -> None:
        self._data = _data(model)
        self._data_values = [tensor.detach().clone() for tensor in self._data]
        self._layout, tensors, attributes = _state(model)
        self._tensors = [tensor.detach().clone() for tensor in tensors]
        self._attributes = {key: _copied(value) for key, value in attributes.items()}

    def matches(self, model: ExactGP) -> bool:
        """Return whether a model has the same data tensors, the same kinds of module, and the same values in all.

        Args:
            model: The model as it is now. Values are compared exactly, and NaN equals NaN.
        """
        data, (layout, tensors, attributes) = _data(model), _state(model)
        return (
            layout == self._layout
            and len(data) == len(self._data)
            and all(new is old for new, old in zip(data, self._data, strict=True))
            and all(map(_same_tensor, data + tensors, self._data_values + self._tensors))
            and all(_same(attributes.get(key, _MISSING), old) for key, old in self._attributes.items())
        )

    def settle(self, model: ExactGP) -> None:
        """Accept what the model's own use has changed since the snapshot.

        Some kernels and policies fill their buffers at first use. An attribute that changed is a cache or a counter,
        and is not compared again.

        Args:
            model: The same model, straight after a solve or an evaluation, so that no change is the user's.
        """
        self._layout, tensors, now = _state(model)
        self._tensors = [tensor.detach().clone() for tensor in tensors]
        self._attributes = {key: old for key, old in self._attributes.items() if _same(now.get(key, _MISSING), old)}


def _data(model: ExactGP) -> list[Tensor]:
    return [model.train_targets, *model.train_inputs]


def _state(model: ExactGP) -> tuple[list[Any], list[Tensor], dict[tuple[str, str], Any]]:
    """Return the layout of a model's modules, their tensors, and their watched attributes by path and name.

    It runs at each prediction, and torch's own iterators are several times slower.
    """
    layout: list[Any] = []
    tensors: list[Tensor] = []
    attributes: dict[tuple[str, str], Any] = {}
    queue: list[tuple[torch.nn.Module, str, bool]] = [(model, "", False)]
    for module, path, watched in queue:
        own = vars(module)
        tensors += [x for x in (*own["_parameters"].values(), *own["_buffers"].values()) if x is not None]
        if isinstance(module, FixedGaussianNoise):  # a plain attribute, but data of any size
            tensors.append(module.noise)
        layout.append((path, path and type(module), len(tensors)))  # a converted model's class cannot be pickled
        if watched:
            for name in own.keys() - BOOKKEEPING:
                attributes[path, name] = own[name]
        for name, child in own["_modules"].items():
            if child is not None:
                queue.append((child, f"{path}.{name}", watched or isinstance(child, _WATCHED)))
    return layout, tensors, attributes


def _copied(value: Any, depth: int = 4) -> Any:
    if isinstance(value, Tensor) and value.numel() <= _MOST_ENTRIES:
        return value.detach().clone()
    if isinstance(value, np.ndarray) and value.size <= _MOST_ENTRIES:
        return value.copy()
    if depth and type(value) in (list, tuple) and len(value) <= _MOST_ITEMS:
        return type(value)(_copied(item, depth - 1) for item in value)
    if depth and type(value) is dict and len(value) <= _MOST_ITEMS:
        return {key: _copied(item, depth - 1) for key, item in value.items()}
    return value


def _same(new: Any, old: Any) -> bool:
    if new is old:
        return True
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return _same_tensor(new, old)
    if type(new) is not type(old):
        return False
    if isinstance(new, np.ndarray):
        return np.array_equal(new, old, equal_nan=new.dtype.kind == "f")
    if isinstance(new, dict):
        return new.keys() == old.keys() and all(_same(new[key], old[key]) for key in new)
    if isinstance(new, list | tuple):
        return len(new) == len(old) and all(map(_same, new, old))
    return isinstance(new, int | float | str) and new == old


def _same_tensor(new: Tensor, old: Tensor) -> bool:
    if new.dtype != old.dtype or new.device != old.device:
        return False
    return torch.equal(new, old) or (new.shape == old.shape and torch.allclose(new, old, 0, 0, equal_nan=True))
