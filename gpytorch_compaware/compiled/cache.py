"""numba's disk cache, with every file verified before it is read.

numba runs whatever machine code it finds, so a block that a power cut has zeroed would crash the interpreter at each
start. Here each file ends with a digest of its contents, which unpickling ignores. A file that does not match its
digest counts as missing, and is written again.
"""

import functools
import hashlib
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from gpytorch_compaware.compiled.choice import CompilationWarning

_Files: Any = caching.IndexDataCacheFile  # whose methods have no annotations
_DIGEST_BYTES = hashlib.sha256().digest_size


def enable_caching(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give the dispatcher of a function that is not yet compiled a verified cache, if any folder can be written."""
    try:
        dispatcher._cache = _VerifiedCache(function)
    except RuntimeError:  # numba found no such folder
        _warn_uncached()


class _VerifiedCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _VerifiedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:  # as on a full disk
            _warn_uncached()


class _VerifiedFiles(_Files):
    """The index and the data files of one function.

    Data are stored with their key, since two processes that compile at once can give two signatures one file's name.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((key, numba.__version__), data))

    def load(self, key: Any) -> Any:
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == (key, numba.__version__) else None

    def _load_index(self) -> Any:
        return super()._load_index() if _is_intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        buffer = io.BytesIO()
        yield buffer
        with super()._open_for_write(filepath) as file:
            file.write(buffer.getvalue() + _digest(filepath, buffer.getvalue()))


def _is_intact(path: str) -> bool:
    try:
        contents = Path(path).read_bytes()
    except OSError:
        return False
    return contents[-_DIGEST_BYTES:] == _digest(path, contents[:-_DIGEST_BYTES])


def _digest(path: str, contents: bytes) -> bytes:
    """The name counts too, so that one file's contents cannot pass for another's."""
    return hashlib.sha256(Path(path).name.encode() + contents).digest()


@functools.cache
def _warn_uncached() -> None:
    message = "The compiled loops cannot be cached, so each process compiles them. Set NUMBA_CACHE_DIR to a folder."
    warnings.warn(message, CompilationWarning, stacklevel=1)
