"""Noticing that a Python value which a traced function reads has been changed, since a tape would not follow it."""

import dis
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

_LIBRARIES = {"torch", "gpytorch", "numpy", "scipy", *sys.stdlib_module_names}
_MOST_ENTRIES = 1024  # of a list, dict or array: a longer one would cost too much to compare in each step
_MOST_VALUES = 4096
_MISSING = object()


class Watch:
    """The globals, closures, attributes, containers and small arrays that can be reached from some functions.

    An attribute counts only if one of the functions names it, so that the rest of an object may change freely. The
    entries of a tensor are not watched, since a tape reads them anew.

    Args:
        roots: Functions, modules, or any objects.
        names: Attributes that count though no function names them.
    """

    def __init__(self, roots: Iterable[Any], names: Iterable[str] = ()) -> None:
        self._names, self._seen = {"forward", "__call__", *names}, {id(root): root for root in roots}
        self._checks: dict[tuple[int, Any], tuple[str, Callable[[], Any], Any]] = {}
        size = 0
        while size != len(self._seen) + len(self._names) and len(self._seen) < _MOST_VALUES:
            size = len(self._seen) + len(self._names)  # a new name may count on an object that was already seen
            for value in list(self._seen.values()):
                self._visit(value)

    def changed(self) -> str | None:
        """Return the name of a value that is no longer what it was, or None."""
        for name, read, value in self._checks.values():
            now = read()
            if now is not value and not (
                type(now) is type(value) and isinstance(now, int | float | bytes) and now == value
            ):
                return name
        return None

    def _visit(self, value: Any) -> None:
        for key, name, read in self._parts(value):
            with suppress(ValueError):  # a closure's cell may still be empty
                part = read()
                if not isinstance(part, int | float | bytes):
                    self._seen[id(part)] = part
                self._checks.setdefault((id(value), key), (name, read, part))

    def _parts(self, value: Any) -> Iterator[tuple[Any, str, Callable[[], Any]]]:
        """Yield a key, a name for messages and a way to read it, for each part of a value that matters."""
        if isinstance(value, Tensor):
            yield None, "the memory of a tensor", value.data_ptr
        elif isinstance(value, np.ndarray) and value.size <= _MOST_ENTRIES:
            yield None, "an array", value.tobytes
        elif isinstance(value, list | tuple | dict) and len(value) <= _MOST_ENTRIES:
            yield None, f"the length of a {type(value).__name__}", value.__len__
            for key in value if isinstance(value, dict) else range(len(value)):
                yield (
                    (key,),
                    f"the entry {key!r}",
                    partial(value.get if isinstance(value, dict) else value.__getitem__, key),
                )
        elif isinstance(value, MethodType):
            self._seen |= {id(each): each for each in (value.__self__, value.__func__)}
        elif isinstance(value, partial):
            self._seen |= {id(each): each for each in (value.func, value.args, value.keywords)}
        elif isinstance(value, FunctionType):
            yield from self._variables(value)
        elif isinstance(value, nn.Module) or not _is_library(value):
            yield from self._attributes(value)

    def _variables(self, function: FunctionType) -> Iterator[tuple[Any, str, Callable[[], Any]]]:
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            yield name, name, partial(getattr, cell, "cell_contents")
        if not _is_library(function):
            self._seen |= {id(each): each for each in function.__defaults__ or ()}
            attributes, variables = _names_in(function.__code__)
            self._names |= attributes
            for name in variables & function.__globals__.keys():
                yield name, name, partial(function.__globals__.get, name)

    def _attributes(self, value: Any) -> Iterator[tuple[Any, str, Callable[[], Any]]]:
        """Yield the parts of an object: a module's tensors and children, and the attributes that some code names."""
        own = getattr(value, "__dict__", {})
        tables: list[dict[str, Any]] = (
            [value._parameters, value._buffers, value._modules] if isinstance(value, nn.Module) else []
        )
        if isinstance(value, nn.Sequential | nn.ModuleList):
            yield None, "a list of modules", value._modules.__len__
        for table in tables:
            for name in table:
                yield name, name, partial(table.get, name)
        for name in list(self._names):
            if name in own:
                yield name, name, partial(own.get, name)
            elif (member := inspect.getattr_static(type(value), name, _MISSING)) is not _MISSING:
                if isinstance(member, FunctionType | property):
                    function = member.fget if isinstance(member, property) else member
                    self._seen[id(function)] = function
                elif not hasattr(member, "__get__") or inspect.ismemberdescriptor(member):  # a class's value, or a slot
                    yield name, name, partial(getattr, value, name, None)


def _is_library(value: Any) -> bool:
    if isinstance(value, ModuleType):
        module = value.__name__
    else:
        module = (value if isinstance(value, FunctionType | type) else type(value)).__module__ or ""
    if module.startswith("compaware_control") and isinstance(value, FunctionType):
        return True
    return module.partition(".")[0] in _LIBRARIES and type(value).__name__ not in ("SimpleNamespace", "Namespace")


@cache
def _names_in(code: CodeType) -> tuple[set[str], set[str]]:
    """Return all the names in some code and in the code nested in it, and those that it reads as globals."""
    names = set(code.co_names)
    variables = {each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"}
    for nested in code.co_consts:
        if isinstance(nested, CodeType):
            more, more_variables = _names_in(nested)
            names, variables = names | more, variables | more_variables
    return names, variables
