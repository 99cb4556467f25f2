"""A frozen kernel as tensors and plain containers, which can be stored and read back without unpickling any object."""

import copy
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_compaware.kernels import frozen
from gpytorch_compaware.kernels.frozen import FrozenKernel

_NODES = {node.__name__: node for node in FrozenKernel.__subclasses__() if node.__module__ == frozen.__name__}


def describe(part: Any) -> Any:
    """Return a kernel's structure and a copy of its hyperparameters, as nested containers that `rebuild` reads.

    Args:
        part: A frozen kernel, or any of its fields. Of a GPyTorch kernel, only the class's name and the state dict are
            kept.

    Raises:
        TypeError: If it has a node of the user's own.
    """
    match part:
        case FrozenKernel():
            if _NODES.get(type(part).__name__) is not type(part):
                raise TypeError(f"A kernel with a {type(part).__name__} in it cannot be saved.")
            return {
                "node": type(part).__name__,
                "fields": [describe(getattr(part, each.name)) for each in fields(part)],
            }
        case Kernel():
            return {"module": type(part).__name__, "state": copy.deepcopy(dict(part.state_dict()))}
        case tuple():
            return tuple(map(describe, part))
        case slice():
            return {"slice": [part.start, part.stop, part.step]}
        case _:
            return part.detach().clone() if isinstance(part, Tensor) else part


def rebuild(description: Any, like: FrozenKernel | None = None) -> FrozenKernel:
    """Return the kernel that was described.

    Args:
        description: What `describe` returned.
        like: Supplies the code of any kernels outside the fast set, in the same order. Its values are not used.

    Raises:
        ValueError: If the description is of no kernel, or `like` lacks a kernel that it needs.
    """
    kernel = _rebuilt(description, iter([] if like is None else like.gpytorch_parts()))
    if not isinstance(kernel, FrozenKernel):
        raise ValueError("The saved kernel is damaged.")
    return kernel


def _rebuilt(part: Any, modules: Iterator[Kernel]) -> Any:
    match part:
        case {"node": name, "fields": values}:
            return _NODES[name](*(_rebuilt(value, modules) for value in values))
        case {"module": name, "state": state}:
            module = next(modules, None)
            if module is None or type(module).__name__ != name:
                raise ValueError(f"The saved kernel has a {name}, whose code is not saved. Give a kernel of that form.")
            module = frozen.private_copy(module).double()
            module.load_state_dict(state)
            return module
        case {"slice": bounds}:
            return slice(*bounds)
        case tuple():
            return tuple(_rebuilt(each, modules) for each in part)
        case _:
            return part.clone() if isinstance(part, Tensor) else part
