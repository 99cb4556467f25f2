"""The one place that chooses between a compiled loop and its torch form."""

import gc
import importlib
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from numpy.typing import NDArray
from torch import Tensor

from gpytorch_compaware.utils.modes import numpy_may_serve

Array = NDArray[Any]

_groups = {name: f"{__package__}.{name}" for name in ("exact_stream", "posterior", "product", "solve", "stream")}
"""The module of each group of loops. Other packages `register` theirs."""

_OTHER_PACKAGE = "compaware_control"
"""The other package of this distribution that has loops. It is imported only to find a group that is not yet known."""

_loaded: dict[str, Any] = {}
_disabled = ContextVar("disabled", default=os.environ.get("COMPAWARE_COMPILED") == "0")
_timed = ContextVar("timed", default=False)


class CompilationWarning(UserWarning):
    """The compiled loops cannot be used, or cannot be cached. Results are the same, and come more slowly."""


def register(name: str, module: str) -> None:
    """Offer another package's loops through `choose` and `warm_up`. Nothing is imported yet.

    Args:
        name: What the group is called.
        module: The full name of the module that compiles them, with the decorators of `compiled.jit`.
    """
    _groups[name] = module


def groups() -> list[str]:
    """Return the names of all groups of loops, the control package's included."""
    importlib.import_module(_OTHER_PACKAGE)
    return sorted(_groups)


def choose(name: str, *tensors: Tensor) -> Any:
    """Return a module of compiled loops if it may work on these tensors, and None if torch must.

    Torch is needed for a tensor that is not on the CPU, for gradients, and while anything traces or transforms torch's
    operations, since a compiled loop is invisible to it. The first call for a module loads it, unless in `no_loading`.

    Args:
        name: One of `groups()`.
        tensors: Those that the loops would read.

    Warns:
        CompilationWarning: Once, if the module cannot be loaded.
    """
    if not may_compile(*tensors):
        return None
    if name not in _loaded and not _timed.get():
        _loaded[name] = _load(name)
    return _loaded.get(name)


def loaded(name: str) -> Any:
    """Return a module of compiled loops, for an object that has no torch form, loading it whatever the context says.

    Raises:
        RuntimeError: If it cannot be loaded.
    """
    if name not in _loaded:
        _loaded[name] = _load(name)
    if _loaded[name] is None:
        raise RuntimeError(f"This object needs the compiled loops {name!r}, which cannot be loaded here.")
    return _loaded[name]


def may_compile(*tensors: Tensor) -> bool:
    """Return whether `choose` would offer loops for these tensors, without loading any."""
    return not _disabled.get() and numpy_may_serve(*tensors)


def warm_up(*names: str) -> float:
    """Compile the loops now, or read them from the disk cache, so that no later call has to.

    Args:
        names: Some of `groups()`. All of them if none is given.

    Returns:
        The seconds that it took.

    Raises:
        ValueError: If a name is unknown.

    Examples:
        >>> seconds = warm_up("posterior")
    """
    start = time.perf_counter()
    for name in names or groups():
        if name not in _loaded and not _disabled.get():
            _loaded[name] = _load(name)
    return time.perf_counter() - start


def no_loading(active: bool = True) -> AbstractContextManager[None]:
    """Return a context for work under a deadline. In it, torch stands in for any loops that are not yet loaded.

    Args:
        active: False makes the context do nothing, as for a `time_budget` of None.
    """
    return _switched_on(_timed) if active else nullcontext()


def disabled() -> AbstractContextManager[None]:
    """Return a context in which this thread uses only torch. `COMPAWARE_COMPILED=0` does so for a whole process."""
    return _switched_on(_disabled)


@contextmanager
def _switched_on(switch: ContextVar[bool]) -> Iterator[None]:
    token = switch.set(True)
    try:
        yield
    finally:
        switch.reset(token)


def _load(name: str) -> Any:
    if name not in _groups and name not in groups():
        raise ValueError(f"There are no compiled loops called {name!r}; choose from {', '.join(groups())}.")
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and each full collection would go through all of torch's
    try:
        numba = importlib.import_module("numba")
        return None if numba.config.DISABLE_JIT else importlib.import_module(_groups[name])
    except Exception as error:  # as when NumPy is newer than numba allows, or LLVM fails on some processor
        message = f"The compiled loops {name!r} cannot be loaded, so slower code runs instead: {error!r}"
        warnings.warn(message, CompilationWarning, stacklevel=1)
        return None
    finally:
        if collecting:
            gc.enable()
