"""Optional dependencies."""

import importlib
from types import ModuleType

from compaware_flight.errors import InputError

_PACKAGES = {"mocap": "motioncapture", "cluster": "dask[distributed]", "ros": "rosbags", "rotorpy": "rotorpy"}


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'this needs the {extra} extra ({error}): run pip install ".[{extra}]" in a clone of gpytorch-compaware, '
            f'or pip install "{_PACKAGES[extra]}"'
        ) from error
