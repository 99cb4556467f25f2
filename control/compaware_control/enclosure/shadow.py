"""Which memory depends on the state while a function is traced, and how.

Symbols are kept for storages, not for tensors. So every view and alias is followed, as is every write through one,
whether or not autograd knows of it.
"""

from typing import Any

import torch
from torch import Tensor

from compaware_control.enclosure.operations import UntraceableError
from compaware_control.enclosure.symbols import Symbol, Tape


class Shadow:
    """A symbol for each storage that depends on the state.

    Args:
        tape: The program being written.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        # Each entry holds its tensor, so that no other storage can take its address.
        self._entries: dict[int, tuple[Tensor, Symbol | str]] = {}

    def __contains__(self, tensor: Tensor) -> bool:
        return address(tensor) in self._entries

    def read(self, value: Any) -> Any:
        """Return the symbol of a tensor that depends on the state.

        Args:
            value: Any argument of an operation. Any other tensor is returned detached, and a non-tensor unchanged.

        Raises:
            UntraceableError: If the tensor was passed to `forbid`, or views its storage as another dtype.
        """
        if not isinstance(value, Tensor):
            return value
        if value not in self:
            return value.detach()
        owner, symbol = self._entries[address(value)]
        if isinstance(symbol, str):
            raise UntraceableError(f"it uses {symbol}")
        if owner.dtype != value.dtype or value.is_neg():
            raise UntraceableError(f"it reinterprets memory of {owner.dtype}")
        return Symbol(symbol.rows[:, _positions(value).flatten()], self._tape).reshape(*value.shape)

    def write(self, tensor: Tensor, value: Symbol | Tensor | float) -> None:
        """Record that a tensor now holds a value. The rest of its storage keeps what it held.

        Args:
            tensor: The result of an operation, or the view that it wrote to.
            value: What the tensor holds, which is broadcast to its shape.
        """
        symbol = self._tape.lift(value) + self._tape.tensor(torch.zeros_like(tensor))
        whole = self._tape.lift(self.read(tensor.as_strided((_length(tensor),), (1,), 0)))
        atoms = max(len(whole.rows), len(symbol.rows))
        rows = whole.padded(atoms)
        rows[:, _positions(tensor).flatten()] = symbol.padded(atoms).reshape(atoms, tensor.numel())
        self._entries[address(tensor)] = tensor, Symbol(rows, self._tape)

    def forbid(self, tensor: Tensor, description: str) -> None:
        """Record that a tensor depends on the state in a way that has no symbol, so that reading it ends the trace.

        Args:
            tensor: Such a result, as the indices of a maximum are. Its whole storage is affected.
            description: Completes "it uses …" in the error that `read` then raises.
        """
        self._entries[address(tensor)] = tensor, description


def address(tensor: Tensor) -> int:
    """Return a number that tensors share if, and only if, they share a storage.

    Args:
        tensor: Any dense tensor. Once its storage is freed, another may get the same number.
    """
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):  # inside vmap or torch.func.grad
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()._cdata


def _length(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _positions(tensor: Tensor) -> Tensor:
    """Return where each entry lies in its storage."""
    everywhere = torch.arange(_length(tensor), device=tensor.device)
    return everywhere.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
