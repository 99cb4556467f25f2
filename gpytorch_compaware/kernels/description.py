"""A frozen kernel as tensors and plain containers, which can be stored and read back without unpickling any object.

A node is a dictionary of its fields and its `type`. A tuple of nodes is a list, a slice is the list of its bounds, and
a GPyTorch kernel is its state dict, with its class's name beside it as `module`. The checkpoints of streams and of
controllers both hold this.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_compaware.kernels import frozen
from gpytorch_compaware.kernels.frozen import FrozenKernel, Opaque

_NODES = {node.__name__: node for node in FrozenKernel.__subclasses__() if node.__module__ == frozen.__name__}


def describe(part: Any) -> Any:
    """Return a kernel's structure and a copy of its hyperparameters, as nested containers that `rebuild` reads.

    Args:
        part: A frozen kernel, or any of its fields.
    """
    match part:
        case FrozenKernel():
            names = {"module": type(part.kernel).__name__} if isinstance(part, Opaque) else {}
            return {"type": type(part).__name__, **names} | {name: describe(each) for name, each in _fields(part)}
        case Kernel():
            return copy.deepcopy(part.state_dict())
        case tuple():
            return list(map(describe, part))
        case slice():
            return [part.start, part.stop, part.step]
        case _:
            return part.detach().clone() if isinstance(part, Tensor) else part


def rebuild(description: Any, like: FrozenKernel) -> FrozenKernel:
    """Return the kernel that was described.

    Args:
        description: What `describe` returned.
        like: Supplies the code of any kernels outside the fast set, in the same order. Its values are not used.

    Raises:
        ValueError: If the description is of no kernel, or `like` lacks code that it needs.
    """
    classes = _NODES | {type(node).__name__: type(node) for node in nodes(like)}
    try:
        kernel = _rebuilt(description, classes, iter(like.gpytorch_parts()))
    except (KeyError, TypeError) as error:
        raise ValueError(f"The saved kernel is damaged, or has a part whose code is not given: {error!r}") from error
    if not isinstance(kernel, FrozenKernel):
        raise ValueError("The saved kernel is damaged.")
    return kernel


def nodes(part: Any) -> Iterator[FrozenKernel]:
    """Yield a frozen kernel and all the kernels that it is made of, each before its own parts.

    Args:
        part: A frozen kernel, or any of its fields.
    """
    if isinstance(part, FrozenKernel):
        yield part
        part = tuple(each for _, each in _fields(part))
    for each in part if isinstance(part, tuple) else ():
        yield from nodes(each)


def _fields(node: FrozenKernel) -> list[tuple[str, Any]]:
    return [(each.name, getattr(node, each.name)) for each in fields(node)]


def _rebuilt(part: Any, classes: Mapping[str, type[FrozenKernel]], modules: Iterator[Kernel]) -> Any:
    match part:
        case {"type": name}:
            values = {each.name: part[each.name] for each in fields(classes[name])}
            for key, value in values.items():
                is_state = isinstance(value, Mapping) and "type" not in value
                values[key] = (
                    _loaded(next(modules, None), part.get("module"), value)
                    if is_state
                    else _rebuilt(value, classes, modules)
                )
            return classes[name](**values)
        case [int() | None, int() | None, *_]:
            return slice(*part)
        case [*_]:
            return tuple(_rebuilt(each, classes, modules) for each in part)
        case {"node": name, "fields": values}:  # this and the next are as version 1 of a stream's state has them
            if name == Opaque.__name__:
                return Opaque(_loaded(next(modules, None), values[0]["module"], values[0]["state"]))
            return classes[name](*_rebuilt(values, classes, modules))
        case {"slice": bounds}:
            return slice(*bounds)
        case _:
            return part.clone() if isinstance(part, Tensor) else part


def _loaded(module: Kernel | None, name: str | None, state: Mapping[str, Tensor]) -> Kernel:
    """Return a copy of a GPyTorch kernel with a saved state, in the state's precision and on its device."""
    if module is None or name not in (None, type(module).__name__):
        raise ValueError(
            f"The saved kernel has a {name or 'part'}, whose code is not saved. Give a kernel of that form."
        )
    module = frozen.private_copy(module)
    if floats := [value for value in state.values() if isinstance(value, Tensor) and value.is_floating_point()]:
        module.to(max(floats, key=Tensor.element_size))
    module.load_state_dict(state)
    return module
