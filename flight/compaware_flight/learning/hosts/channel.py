"""Messages between the control loop and its own learner process, over a private socket pair.

A posterior is megabytes. Its tensors travel beside the pickle and are read straight into place, so the receiving
thread holds the interpreter's lock only for the small remainder.
"""

import io
import pickle
import socket
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

_COUNT = struct.Struct("Q")


def send(connection: socket.socket, message: object) -> None:
    """Send one message, and wait until the other side has room for it.

    Args:
        connection: One end of the socket pair.
        message: Anything that can be pickled, with its tensors on the CPU.
    """
    body = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    _TensorsAsArrays(body, protocol=5, buffer_callback=buffers.append).dump(message)
    parts = [body.getbuffer(), *(buffer.raw() for buffer in buffers)]
    sizes = [len(parts), *(part.nbytes for part in parts)]
    padded = (chunk for part in parts for chunk in (part, bytes(_aligned(part.nbytes) - part.nbytes)))
    connection.sendall(b"".join([*map(_COUNT.pack, sizes), *padded]))


def receive(connection: socket.socket, before_decoding: Callable[[], None] | None = None) -> Any:
    """Wait for one message.

    Args:
        connection: A blocking socket to our own process at the other end. What it carries is unpickled.
        before_decoding: Called once all its bytes have come, to wait for a good moment for the rest of the work.

    Raises:
        EOFError: If the other side has gone.
    """
    (count,) = _COUNT.unpack(_read(connection, _COUNT.size))
    sizes = [size for (size,) in _COUNT.iter_unpack(_read(connection, count * _COUNT.size))]
    rest, parts = _read(connection, sum(map(_aligned, sizes))), []
    if before_decoding:
        before_decoding()
    for size in sizes:
        parts.append(rest[:size])
        rest = rest[_aligned(size) :]
    return pickle.loads(parts[0], buffers=parts[1:])


class _TensorsAsArrays(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor:  # A parameter is pickled as such, and its data then come this way.
            array = value.detach().numpy()
            order = np.argsort(array.strides, kind="stable")[::-1]  # keeps the layout, on which speed depends
            return _tensor, (array.transpose(order), np.argsort(order).tolist())
        return NotImplemented


def _tensor(array: np.ndarray, axes: list[int]) -> torch.Tensor:
    return torch.from_numpy(array.transpose(axes))


def _aligned(size: int) -> int:
    return -(-size // 8) * 8


def _read(connection: socket.socket, size: int) -> memoryview:
    whole = rest = np.empty(size, np.uint8).data
    while rest:
        count = connection.recv_into(rest, 0, socket.MSG_WAITALL)
        if count == 0:
            raise EOFError("its process ended")
        rest = rest[count:]
    return whole
