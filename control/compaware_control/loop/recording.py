"""From a torch function to a `Tape`, by a `Tracer` whose symbols are the registers of a tensor's entries.

The tape includes whatever autograd does inside the function. A tensor that the function did not make is followed like
an argument, and read again before each run. A Python branch on a followed tensor becomes a guard.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.utils._pytree import tree_map_only

from compaware_control.loop.instructions import Op
from compaware_control.loop.rules import MOVES, RULES, truncate, truth
from compaware_control.loop.tape import Symbols, Tape, TapeBuilder
from compaware_control.tracing import Tracer, address, instances, positions, whole_storage


def record(function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor], loops: Any) -> Tape:
    """Return the tape of a function.

    Args:
        function: From tensors to tensors.
        arguments: Examples, contiguous and on the CPU, that share no memory. The tape is for their shapes.
        loops: The module `loop.interpreter`.

    Raises:
        UntraceableError: If the function does something that a tape cannot repeat.
    """
    tracer = _TapeTracer(arguments)
    with torch.inference_mode(False), torch.enable_grad():
        results = tracer.trace(function, *arguments)
    return tracer.builder.finish(tracer.arguments, [each.registers for each in results], loops)


class _TapeTracer(Tracer):
    """Records instructions.

    Attributes:
        builder: The tape so far.
        arguments: The registers of all the arguments, flattened and joined.
    """

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.builder = TapeBuilder()
        self._storages: dict[int, np.ndarray] = {}  # the register of each entry
        sizes = [argument.numel() for argument in arguments]
        self.arguments = self.builder.allocate(sum(sizes))
        for argument, registers in zip(arguments, np.split(self.arguments, np.cumsum(sizes)), strict=False):
            self.made[address(argument)] = argument
            self._assign(argument, registers)

    def follows(self, tensor: Tensor) -> bool:
        return address(tensor) in self._storages or address(tensor) not in self.made

    def read(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if not value.is_cpu:
            self.refuse(f"it uses a tensor on {value.device}")
        if not self.follows(value):
            return self.builder.constant(value.numpy(force=True))
        if address(value) not in self._storages:
            self._storages[address(value)] = self.builder.capture(whole_storage(value.detach()))
        return Symbols(self.builder, np.asarray(self._storages[address(value)][positions(value).numpy()]))

    def apply_rule(self, operation: Any, name: str, args: tuple, kwargs: dict) -> Any:
        if name == "_local_scalar_dense":
            self._guard(args[0])
            self.scalars_read += 1
            return None
        sources = instances(Tensor, (args, kwargs))
        if not operation._schema.is_mutable and all(self.builder.is_constant(self.read(x).registers) for x in sources):
            results = operation(*args, **kwargs)  # as for a gradient that is zero everywhere
            self.scalars_read += not instances(Tensor, [results])
            return tree_map_only(Tensor, lambda each: self.builder.constant(each.numpy(force=True)), results)
        if name in MOVES:
            return self._move(operation, name, args, kwargs)
        if name not in RULES:
            return NotImplemented
        arguments, options = map_aggregate((args, kwargs), self.read)
        return RULES[name](*arguments, **options)

    def write(self, tensor: Tensor, symbol: Any, name: str, sources: list[Tensor]) -> None:
        if tensor.dtype == torch.bool:
            symbol = truth(symbol)
        elif name in ("_to_copy", "copy") and not tensor.is_floating_point():
            symbol = truncate(symbol)
        self._assign(tensor, symbol.registers)

    def decompositions(self) -> dict[Any, Any]:
        return _all_decompositions()

    def _assign(self, tensor: Tensor, registers: np.ndarray) -> None:
        """Say which registers hold a tensor's entries. They have its size, or broadcast to its shape."""
        if address(tensor) not in self._storages:
            whole = whole_storage(tensor)
            is_part = tensor.numel() < len(whole)  # the rest then holds constants
            self._storages[address(tensor)] = self.read(whole).registers if is_part else np.zeros(len(whole), int)
        fits = registers.size == tensor.numel()
        self._storages[address(tensor)][positions(tensor).numpy()] = (
            registers.reshape(tensor.shape) if fits else registers
        )

    def _move(self, operation: Any, name: str, args: tuple, kwargs: dict) -> Symbols:
        """Rearrange registers as an operation rearranges entries. Its indices must stay what they are now."""
        named = dict(zip((each.name for each in operation._schema.arguments), args, strict=False)) | kwargs
        for key, value in named.items():
            if key in ("index", "indices"):
                for index in instances(Tensor, [value]):
                    self._guard(index)
            else:
                named[key] = tree_map_only(Tensor, lambda each: torch.from_numpy(self.read(each).registers), value)
        if "value" in named:
            named["value"] = int(self.builder.constant(named["value"]).registers)
        if name == "index_put" and named.get("accumulate"):
            return self._accumulate(named["self"], named["indices"], named["values"])
        ordered = [named.pop(key) for key in list(named)[: len(args)]]
        return Symbols(self.builder, operation(*ordered, **named).numpy())

    def _accumulate(self, target: Tensor, indices: Sequence[Tensor | None], values: Tensor) -> Symbols:
        """Add values at indices that may repeat, as the gradient of indexing does."""
        places = torch.ops.aten.index(torch.from_numpy(np.arange(target.numel())).view(target.shape), indices)
        addends, places, total = (
            values.expand_as(places).numpy().ravel(),
            places.numpy().ravel(),
            target.numpy().flatten(),
        )
        while len(places):
            distinct, first = np.unique(places, return_index=True)
            total[distinct] = (Symbols(self.builder, total[distinct]) + Symbols(self.builder, addends[first])).registers
            places, addends = np.delete(places, first), np.delete(addends, first)
        return Symbols(self.builder, total)

    def _guard(self, tensor: Tensor) -> None:
        """Let the tape run only where a tensor has the values that it has now."""
        symbols = self.read(tensor)
        if not self.builder.is_constant(symbols.registers):
            self.builder.guards.append(symbols.apply(Op.EQ, tensor.numpy(force=True)).registers.ravel())


@cache
def _all_decompositions() -> dict[Any, Any]:
    """Return all of torch's decompositions, since a tape also needs those of the backward operations."""
    from torch._decomp import core_aten_decompositions, decomposition_table

    return decomposition_table | dict(core_aten_decompositions())
