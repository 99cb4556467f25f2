"""The compiled form of the cone solver. Its source, from `priorities` down, also runs as plain Python."""

import inspect
from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable

from compaware_control.cone import assembly, priorities
from gpytorch_compaware.compiled.jit import inline, loop, subroutine

_SCALARS = {None: "void", bool: "b1", int: "i8", float: "f8"}
_known: set[Callable[..., Any]] = set()


def _declare_callees(function: Callable[..., Any]) -> None:
    """Make the functions that one calls available to compiled code."""
    for callee in map(function.__globals__.get, function.__code__.co_names):
        if inspect.isfunction(callee) and callee not in _known:
            _known.add(callee)
            if callee.__name__ in callee.__globals__.get("INLINED", ()):
                _declare_callees(callee)
                register_jitable(**inline(callee).targetoptions)(callee)
            else:
                _compile(callee, subroutine)


def _compile(function: Callable[..., Any], decorator: Callable[..., Any]) -> Any:
    """Compile a function for the types in its annotations, after the functions that it calls."""
    _declare_callees(function)
    *arguments, result = (_SCALARS.get(kind) or kind.__metadata__[0] for kind in function.__annotations__.values())
    return decorator(f"{result}({', '.join(arguments)})", allocates="np" in function.__code__.co_names)(function)


assemble = _compile(assembly.assemble, loop)
answer = _compile(priorities.answer, loop)
recheck = _compile(priorities.recheck, loop)
