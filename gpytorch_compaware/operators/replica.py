"""Cheap private copies of a module with other tensors in it.

`torch.func.functional_call` swaps a module's tensors in place for the length of a call, which another thread would
see. `deepcopy` is too slow for every prediction, and refuses tensors that are part of a graph.
"""

from collections.abc import Callable
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import gpytorch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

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
    return _standing_for(tensor, tensor.double()) if tensor.is_floating_point() else tensor


def own_parameter(tensor: Tensor) -> Tensor:
    """Return a copy of a parameter, which later training cannot change. This is a `convert` function for `replica`.

    Args:
        tensor: One of a module's tensors. If it is not a `Parameter`, it is returned as it is.
    """
    return _standing_for(tensor, tensor.clone()) if isinstance(tensor, torch.nn.Parameter) else tensor


def original(tensor: Tensor) -> Tensor:
    """Return the parameter of which a tensor is a replica's copy, or else the tensor itself."""
    return getattr(tensor, "_original", tensor)


def _standing_for(tensor: Tensor, copy: Tensor) -> Tensor:
    if copy is not tensor and isinstance(original(tensor), torch.nn.Parameter):
        vars(copy)["_original"] = original(tensor)
    return copy


class StandIns(TorchFunctionMode):
    """Inside a `with` block, this thread's operations on some parameters get other tensors in their place.

    A user's module can reach its parameters in ways that no copy follows, such as through a global or a helper object.
    Its replica then reads the originals, and this makes their gradients arrive all the same.

    Args:
        tensors: Maps the `id` of each parameter to its stand-in.
    """

    def __init__(self, tensors: dict[int, Tensor]) -> None:
        super().__init__()
        self._tensors = tensors

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*self._swapped(args), **{name: self._swapped(x) for name, x in (kwargs or {}).items()})

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        return self._tensors.get(id(value), value)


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
        if type(value) is partial:
            parts = value.func, value.args, value.keywords
            return self._changed(value, parts, lambda new: partial(new[0], *new[1], **new[2]))
        if isinstance(value, FunctionType) and value.__closure__:
            return self._changed(value, list(map(_contents, value.__closure__)), _enclosing(value))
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


def _contents(cell: CellType) -> Any:
    """Return the value of a free variable, or the cell itself if the variable was never assigned."""
    try:
        return cell.cell_contents
    except ValueError:
        return cell


def _enclosing(function: FunctionType) -> Callable[[list[Any]], FunctionType]:
    """Return what makes the same function over other values of its free variables."""

    def build(values: list[Any]) -> FunctionType:
        cells = tuple(value if isinstance(value, CellType) else CellType(value) for value in values)
        result = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__, cells)
        result.__kwdefaults__ = function.__kwdefaults__
        return result

    return build
