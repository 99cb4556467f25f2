"""How a loop is compiled and cached.

A loop states its signatures, so it is compiled when its module is imported, and a call with other types raises a
TypeError instead of compiling in the middle of a control loop. numba keeps the machine code in `NUMBA_CACHE_DIR` if
that is set, else beside the source, else, for a read-only install, in the user's cache folder.
"""

import functools
import hashlib
import inspect
import logging
import sys
from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.core.itanium_mangler import mangle_args
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import lower_builtin

from gpytorch_compaware.compiled import choice
from gpytorch_compaware.compiled.cache import enable_caching
from gpytorch_compaware.compiled.choice import Array

__all__ = ["Array", "inline", "loop", "subroutine", "unsigned"]

unsigned: Any = numba.uint64
"""Casts an index in an inner loop, which spares numba's test for a negative one."""

# Sums may be reordered and fused, which lets them use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # they fuse array expressions, of which there are none
}

_templates: dict[Callable[..., Any], Any] = {}
"""The signatures of each subroutine."""

_subroutines: list[Any] = []
"""Keeps their machine code alive."""


def loop(*signatures: str, allocates: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function for Python to call, now, or reads it from the cache.

    Args:
        signatures: In numba's notation, such as `"void(f8[:, ::1], i8)"`.
        allocates: Whether the function makes arrays. One that does not is spared reference counting, and compiles
            and runs faster.
    """
    return lambda function: _compile(function, list(signatures), _nrt=allocates)


def subroutine(*signatures: str, allocates: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like `loop`'s, for a function that only other compiled functions call.

    numba would copy such a function into each caller, and optimise it again there, which more than doubles the time
    that compiling takes. A subroutine is compiled once, and linked by name as a function of a C library is.
    Decorating it again adds signatures.

    Args:
        signatures: In numba's notation.
        allocates: Whether the function makes arrays. One that does not must raise no error, since none is looked for.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        results = _compile(function, list(signatures), _nrt=allocates, no_cpython_wrapper=True).overloads.values()
        if function not in _templates:
            _templates[function] = make_concrete_template(function.__name__, function, [])
            infer_global(function, numba.types.Function(_templates[function]))
        for result in results:
            name = f"{function.__module__}.{function.__name__}.{mangle_args(result.signature.args)}"
            _templates[function].cases.append(result.signature)
            add_symbol(name, result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
            lower_builtin(function, *result.signature.args)(_caller(name, may_raise=allocates))
        _subroutines.append(results)
        return function

    return decorate


def inline(function: Callable[..., Any]) -> Any:
    """Make a small function, for any types, callable from loops and only from them. It is cached as part of those."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return numba.njit(**options)(function)


def _caller(name: str, may_raise: bool) -> Callable[..., Any]:
    """Return the function that builds a call to a subroutine."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds = signature.return_type, signature.args
        callee = cgutils.get_or_insert_function(builder.module, context.call_conv.get_function_type(*kinds), name)
        status, result = context.call_conv.call_function(builder, callee, *kinds, args)
        if may_raise:
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
        return result

    return build


def _compile(function: Callable[..., Any], signatures: list[str], **options: Any) -> Any:
    # numba would notice a change to this function's file, but not to the file of a function that it calls.
    function.__qualname__ = f"{function.__name__}_{_fingerprint(function.__module__)}_{_fingerprint(__name__)}"
    dispatcher = numba.njit(**options, **_OPTIONS)(function)
    enable_caching(dispatcher, function)
    for signature in signatures:
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    if dispatcher.stats.cache_misses:
        _announce()
    return dispatcher


@functools.cache
def _announce() -> None:
    """Say, once in a process, why it is slow to start."""
    logging.getLogger(__package__).info("Compiling the inner loops for this processor.")


@functools.cache
def _fingerprint(module: str) -> str:
    """Return a digest of a module's source and constants, and of those that it imports from, however indirectly.

    Imports are followed into this package, and into the top-level package of the module itself.
    """
    followed = f"{__package__}.", f"{module.partition('.')[0]}."
    digest, found = hashlib.sha256(), [module]
    for name in found:  # which grows
        values = list(vars(sys.modules[name]).values())
        constants = [value for value in values if isinstance(value, int | float)]
        digest.update((inspect.getsource(sys.modules[name]) + repr(constants)).encode())
        owners = {each.__name__ if inspect.ismodule(each) else str(getattr(each, "__module__", "")) for each in values}
        owners -= {*found, choice.__name__}  # the last holds nothing that is compiled
        found += sorted(owner for owner in owners if owner.startswith(followed) and _is_source(owner))
    return digest.hexdigest()[:8]


def _is_source(module: str) -> bool:
    """A package is none, since its attributes depend on which of its modules have been imported so far."""
    return module in sys.modules and not hasattr(sys.modules[module], "__path__")
