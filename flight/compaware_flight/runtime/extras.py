"""Optional dependencies."""

import importlib
from types import ModuleType

from compaware_flight.errors import InputError

_PACKAGES = {"mocap": "motioncapture", "cluster": "dask[distributed]", "ros": "rosbags", "rotorpy": "rotorpy"}


def import_extra(module: str, extra: str) -> ModuleType:
    """Import and return a module that comes with an optional dependency.

    Args:
        module: Its dotted name.
        extra: The extra of this project that installs it: `"mocap"`, `"cluster"`, `"ros"` or `"rotorpy"`.

    Raises:
        InputError: If it cannot be imported. The message gives the command that installs it.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'this needs the {extra} extra ({error}): run pip install ".[{extra}]" in a clone of gpytorch-compaware, '
            f'or pip install "{_PACKAGES[extra]}"'
        ) from error
