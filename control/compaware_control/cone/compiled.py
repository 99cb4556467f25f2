"""The compiled form of the cone solver. Its source, in `projection` and `active_set`, also runs as plain Python."""

import inspect
from collections.abc import Callable
from typing import Any

from compaware_control.cone import assembly, projection
from gpytorch_compaware.compiled.jit import loop, subroutine

_SCALARS = {None: "void", bool: "b1", int: "i8", float: "f8"}
_subroutines: set[Callable[..., Any]] = set()


def _compile(function: Callable[..., Any], decorator: Callable[..., Any]) -> Any:
    """Compile a function for the types in its annotations, after the functions that it calls."""
    names = function.__code__.co_names
    for callee in map(function.__globals__.get, names):
        if inspect.isfunction(callee) and callee not in _subroutines:
            _subroutines.add(_compile(callee, subroutine))
    *arguments, result = (_SCALARS.get(kind) or kind.__metadata__[0] for kind in function.__annotations__.values())
    return decorator(f"{result}({', '.join(arguments)})", allocates="np" in names)(function)


assemble = _compile(assembly.assemble, loop)
project = _compile(projection.project, loop)
evaluate = _compile(projection.evaluate, loop)
normalise = _compile(projection.normalise, loop)
