"""Cheap private copies of a module with other tensors in it.

`torch.func.functional_call` swaps a module's tensors in place for the length of a call, which another thread would
see. `deepcopy` is too slow for every prediction, and refuses tensors that are part of a graph.
"""

from collections.abc import Callable
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import gpytorch
import torch
from torch import Tensor

AnyModule = TypeVar("AnyModule", bound=torch.nn.Module)

BOOKKEEPING = frozenset(vars(gpytorch.Module()))
"""The attributes that every GPyTorch module has: its tables of parameters, buffers, children and hooks."""

_TABLES = ("_parameters", "_buffers", "_modules")
_SCALARS = frozenset({type(None), bool, int, float, str, torch.Size})


def replica(module: AnyModule, convert: Callable[[Tensor], Tensor]) -> AnyModule:
    """Return a copy of a module and its children in which each tensor is replaced. The original is only read.

    Args:
        module: Any module. Attributes that refer to its parts, such as a plain list of its children or a closure over
            itself, refer to the copy's parts in the copy. Other attributes are shared.
        convert: Maps each parameter, buffer and tensor attribute to its replacement. Gradients flow through it.
    """
    return _Copier(convert).copy(module)


def in_float64(tensor: Tensor) -> Tensor:
    """Return a tensor of floats in float64. This is a `convert` function for `replica`.

    Args:
        tensor: One of a module's tensors. If it holds integers or truth values, it is returned as it is.
    """
    return tensor.double() if tensor.is_floating_point() else tensor


def own_parameter(tensor: Tensor) -> Tensor:
    """Return a copy of a parameter, which later training cannot change. This is a `convert` function for `replica`.

    Args:
        tensor: One of a module's tensors. If it is not a `Parameter`, it is returned as it is.
    """
    return tensor.clone() if isinstance(tensor, torch.nn.Parameter) else tensor


class _Copier:
    """Copies each object once, so that what the original shares among its parts the copy shares too."""

    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        self._convert = convert
        self._copies: dict[int, Any] = {}

    def copy(self, value: Any) -> Any:
        if type(value) in _SCALARS:
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value  # ends the recursion if the value holds itself
            self._copies[id(value)] = self._new(value)
        return self._copies[id(value)]

    def _new(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._convert(value)
        if isinstance(value, torch.nn.Module) and not isinstance(value, gpytorch.priors.Prior | torch.jit.ScriptModule):
            return self._module(value)
        if type(value) in (list, tuple):
            return self._changed(value, value, type(value))
        if type(value) is dict:
            return self._changed(value, value.values(), lambda items: dict(zip(value, items, strict=True)))
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self._copies.get(id(value.__self__), value.__self__))
        if isinstance(value, FunctionType) and value.__closure__:
            return self._changed(value, [cell.cell_contents for cell in value.__closure__], _enclosing(value))
        return value

    def _changed(self, value: Any, parts: Any, build: Callable[[list[Any]], Any]) -> Any:
        """Return a container built from copies of its parts, or the container itself if no part needs a copy."""
        copies = [self.copy(part) for part in parts]
        return value if all(new is old for new, old in zip(copies, parts, strict=True)) else build(copies)

    def _module(self, module: torch.nn.Module) -> torch.nn.Module:
        result = self._copies[id(module)] = object.__new__(type(module))
        attributes = vars(result)
        attributes.update(vars(module))
        for table in _TABLES:
            attributes[table] = {name: self.copy(item) for name, item in attributes[table].items()}
        for name in attributes.keys() - BOOKKEEPING:
            attributes[name] = self.copy(attributes[name])
        return result


def _enclosing(function: FunctionType) -> Callable[[list[Any]], FunctionType]:
    """Return what makes the same function over other values of its free variables."""

    def build(values: list[Any]) -> FunctionType:
        cells = tuple(map(CellType, values))
        result = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__, cells)
        result.__kwdefaults__ = function.__kwdefaults__
        return result

    return build
