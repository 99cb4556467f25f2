"""A frozen kernel as tensors and plain containers, which can be stored and read back without unpickling any object.

A node is a dictionary of its fields and its `type`. A tuple of nodes is a list, a slice is the list of its bounds, and
a GPyTorch kernel is its state dict, with its class's name beside it as `module`. The checkpoints of streams and of
controllers both hold this.
"""

import copy
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_compaware.kernels import frozen
from gpytorch_compaware.kernels.freezing import freeze
from gpytorch_compaware.kernels.frozen import FrozenKernel, Opaque

_NODES = {name: node for name, node in vars(frozen).items() if node in FrozenKernel.__subclasses__()}


def describe(part: Any) -> Any:
    """Return a kernel's structure and a copy of its hyperparameters, as nested containers that `rebuild` reads.

    Args:
        part: A frozen kernel, or any of its fields.
    """
    match part:
        case FrozenKernel():
            names = {"module": type(part.kernel).__name__} if isinstance(part, Opaque) else {}
            values = {name: describe(each) for name, each in part.definition().items()}
            return {"type": type(part).__name__, **names, **values}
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
    coded = deque(node for node in nodes(like) if isinstance(node, Opaque) or node.origin is not None)
    try:
        kernel = _rebuilt(description, classes, coded)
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
        part = tuple(part.definition().values())
    for each in part if isinstance(part, tuple) else ():
        yield from nodes(each)


def _rebuilt(part: Any, classes: Mapping[str, type[FrozenKernel]], coded: deque[FrozenKernel]) -> Any:
    """`coded` holds the parts of the given kernel whose GPyTorch code has not yet been used."""
    match part:
        case {"type": "Opaque"}:
            return _loaded(coded, part.get("module"), part["kernel"])
        case {"type": name}:
            names = (each.name for each in fields(classes[name]) if each.name != "origin")
            values = {key: _rebuilt(part[key], classes, coded) for key in names}
            if classes[name] in frozen.ONCE_OPAQUE and coded and coded[0].origin is not None:
                values["origin"] = coded.popleft().origin
            return classes[name](**values)
        case [int() | None, int() | None, *_]:
            return slice(*part)
        case [*_]:
            return tuple(_rebuilt(each, classes, coded) for each in part)
        case {"node": name, "fields": values}:  # this and the next are as version 1 of a stream's state has them
            if name == Opaque.__name__:
                return _loaded(coded, values[0]["module"], values[0]["state"])
            return classes[name](*_rebuilt(values, classes, coded))
        case {"slice": bounds}:
            return slice(*bounds)
        case _:
            return part.clone() if isinstance(part, Tensor) else part


def _loaded(coded: deque[FrozenKernel], name: str | None, state: Mapping[str, Tensor]) -> FrozenKernel:
    """Freeze a copy of the next GPyTorch kernel with a saved state, in the state's precision and on its device."""
    like = coded.popleft() if coded else None
    module = like.kernel if isinstance(like, Opaque) else like and like.origin
    if module is None or name not in (None, type(module).__name__):
        raise ValueError(
            f"The saved kernel has a {name or 'part'}, whose code is not saved. Give a kernel of that form."
        )
    module = frozen.private_copy(module)
    if floats := [value for value in state.values() if isinstance(value, Tensor) and value.is_floating_point()]:
        module.to(max(floats, key=Tensor.element_size))
    module.load_state_dict(state)
    return Opaque(module) if isinstance(like, Opaque) else freeze(module)
