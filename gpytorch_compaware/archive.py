"""Reading `torch.save`'s archives without running anything that they hold.

Before torch 2.6, `torch.load(..., weights_only=True)` can be made to run code (CVE-2025-32434), and a Jetson has such a
torch. This reader never calls `torch.load`. Its unpickler knows dense tensors and plain containers, and nothing else.
"""

import pickle
import sys
import zipfile
from collections import OrderedDict
from os import PathLike
from typing import IO, Any

import torch
from torch import Tensor

_DTYPES = {
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}


def load_archive(file: str | PathLike[str] | IO[bytes], largest: int = 2**32) -> Any:
    """Read what `torch.save` wrote, such as a `state_dict`, safely on every version of torch.

    Args:
        file: A path, or a file opened in binary mode.
        largest: The most bytes that the archive may unpack to.

    Returns:
        The saved dicts, lists, tuples, strings, numbers and dense tensors. The tensors are on the CPU.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, too large, no such archive, or holds any other kind of object.

    Examples:
        >>> import io
        >>> torch.save({"noise": torch.tensor(0.5)}, file := io.BytesIO())
        >>> load_archive(file)
        {'noise': tensor(0.5000)}
    """
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            if size > largest:
                raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {largest:,}")
            return _Unpickler(archive).load()
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:  # A damaged archive can fail in a dozen ways.
        raise ValueError(f"Not an intact archive of tensors and plain values: {error}") from error


class _Unpickler(pickle.Unpickler):
    """Rebuilds the archive's one pickle, taking each tensor's numbers from the record that the pickle names."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        if (damaged := archive.testzip()) is not None:
            raise ValueError(f"the checksum of {damaged} is wrong")
        self._archive, self._folder = archive, archive.namelist()[0].partition("/")[0]
        self._storages: dict[str, Tensor] = {}
        byte_order = f"{self._folder}/byteorder"
        if byte_order in archive.namelist() and archive.read(byte_order).decode() != sys.byteorder:
            raise ValueError("it was written on a machine of the other byte order")
        super().__init__(archive.open(f"{self._folder}/data.pkl"))

    def find_class(self, module: str, name: str) -> Any:
        # A pickle can set attributes on what it is given, so each callable is made anew for it.
        match module, name:
            case "collections", "OrderedDict":
                return lambda *items: OrderedDict(*items)
            case "torch", "Size":
                return lambda sizes: torch.Size(sizes)
            case "torch._utils", "_rebuild_tensor_v2":
                return lambda storage, offset, shape, strides, *_: torch.as_strided(storage, shape, strides, offset)
            case "torch._utils", "_rebuild_parameter":
                return lambda tensor, *_: tensor
            case "torch", _ if name in _DTYPES:
                return _DTYPES[name]
        raise pickle.UnpicklingError(f"it holds a {module}.{name}")

    def persistent_load(self, pid: Any) -> Tensor:
        _, dtype, key, _device, _count = pid
        if key not in self._storages:
            data = bytearray(self._archive.read(f"{self._folder}/data/{key}"))
            self._storages[key] = torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype)
        return self._storages[key]
