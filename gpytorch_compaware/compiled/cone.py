"""The compiled form of the cone solver. Its source, in `projection` and `active_set`, also runs as plain Python."""

import inspect

from numba.extending import register_jitable

from gpytorch_compaware.compiled import active_set, projection
from gpytorch_compaware.compiled.jit import loop

for _module in (active_set, projection):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            _allocates = "np" in _function.__code__.co_names  # the rest are spared reference counting
            register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=_allocates)(_function)

_ROWS, _VECTOR, _MATRIX = "f8[:, ::1], f8[:, :, :, ::1]", "f8[::1]", "f8[:, ::1]"

project = loop(f"i8({_ROWS}, {_VECTOR}, {_VECTOR}, {_MATRIX}, {_VECTOR}, {_VECTOR})", allocates=True)(
    projection.project
)
evaluate = loop(f"void({_ROWS}, {_VECTOR}, {_VECTOR}, {_VECTOR})", allocates=True)(projection.evaluate)
normalise = loop(f"b1({_ROWS}, {_MATRIX}, {_VECTOR}, {_ROWS}, {_VECTOR})", allocates=True)(projection.normalise)
