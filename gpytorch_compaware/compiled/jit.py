"""How a loop is compiled and cached.

A loop states its signatures, so it is compiled when its module is imported, and a call with other types raises a
TypeError instead of compiling in the middle of a control loop. numba keeps the machine code in `NUMBA_CACHE_DIR` if
that is set, else beside the source, else, for a read-only install, in the user's cache folder.
"""

import functools
import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numba
from numba.core.errors import NumbaError

from gpytorch_compaware.compiled.choice import CompilationWarning

# Sums may be reordered and fused, which lets them use vector instructions. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def loop(*signatures: str, allocates: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function now, or reads it from the cache.

    Args:
        signatures: In numba's notation, such as `"void(f8[:, ::1], i8)"`.
        allocates: Whether the function makes arrays. One that does not is spared reference counting, and compiles
            and runs faster.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        # numba would notice a change to this function's file, but not to the file of a function that it calls.
        function.__qualname__ += "_" + _fingerprint(function.__module__)
        build = functools.partial(numba.njit, _nrt=allocates, **_OPTIONS)
        try:
            return build(list(signatures), cache=True)(function)
        except NumbaError:
            raise
        except Exception:  # a damaged cache fails in many ways, and an unwritable one in two
            return _rebuild(build, list(signatures), function)

    return decorate


def inline(function: Callable[..., Any]) -> Any:
    """Make a small function, for any types, callable from loops and only from them. It is cached as part of those."""
    return numba.njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def _rebuild(build: Callable[..., Any], signatures: list[str], function: Callable[..., Any]) -> Any:
    """Compile a function into an emptied cache, or without one if none can be written."""
    try:
        build(cache=True)(function).recompile()  # with no signature yet, this only empties the cache
        return build(signatures, cache=True)(function)
    except (OSError, RuntimeError):
        message = "The compiled loops cannot be cached, so each process compiles them. Set NUMBA_CACHE_DIR to a folder."
        warnings.warn(message, CompilationWarning, stacklevel=1)
        return build(signatures)(function)


@functools.cache
def _fingerprint(module: str) -> str:
    """Return a digest of a module's source, and of that of each module of this package that it imports from."""
    owners = {
        value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
        for value in vars(sys.modules[module]).values()
    }
    imported = sorted(name for name in owners if name and name != module and name.startswith(f"{__package__}."))
    text = inspect.getsource(sys.modules[module]) + "".join(map(_fingerprint, imported))
    return hashlib.sha256(text.encode()).hexdigest()[:8]
