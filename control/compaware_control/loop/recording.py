"""Recording a torch function on a tape, with whatever autograd does inside it.

The function runs once on real tensors. Each block of memory that it touches has a shadow, which holds the register of
each entry. Views and in-place writes therefore need no rules of their own. A tensor that the function did not make is
read again before each run. A Python branch on a tensor becomes a guard.
"""

import textwrap
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from compaware_control.loop.rules import MOVES, RULES, truncate, truth
from compaware_control.loop.tape import Builder, Symbols, Tape, UntraceableError
from gpytorch_compaware.compiled.instructions import Op

_LEAKS = {"numpy", "__array__", "__dlpack__", "tolist", "data_ptr", "untyped_storage"}
_CONSTRUCTORS = {"tensor", "as_tensor", "new_tensor", "asarray"}
_SOURCES = ("new_", "lift_fresh", "full_like", "zeros_like", "ones_like", "empty_like")  # they read no tensor's values


def record(
    function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor], loops: Any
) -> tuple[Tape, list[Tensor]]:
    """Return the tape of a function, and the tensors that it reads from elsewhere.

    Args:
        function: From tensors to tensors.
        arguments: Examples, contiguous and on the CPU, that share no memory. The tape is for their shapes.
        loops: The module `compiled.tape`.

    Raises:
        UntraceableError: If the function does something that a tape cannot repeat.
    """
    recorder = _Recorder()
    registers = recorder.builder.allocate(sum(argument.numel() for argument in arguments))
    for argument, part in zip(
        arguments, np.split(registers, np.cumsum([each.numel() for each in arguments])), strict=False
    ):
        recorder.write(argument, part)
    try:
        with torch.inference_mode(False), torch.enable_grad(), _RefuseLeaks(), recorder:
            results = function(*arguments)
    except UntraceableError:
        raise
    except Exception as error:
        raise UntraceableError(f"tracing raised {textwrap.shorten(repr(error), 120)}") from error
    return recorder.builder.finish(
        registers, [recorder.read(each).registers for each in results], loops
    ), recorder.captured


class _RefuseLeaks(TorchFunctionMode):
    """Stops at calls by which a value would leave torch unseen, and be recorded as a constant."""

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _LEAKS and torch._C._len_torch_dispatch_stack():  # the recorder's own calls are outside its mode
            raise UntraceableError(f"it uses {name}")
        lists = [each for each in args if isinstance(each, list | tuple)] if name in _CONSTRUCTORS else []
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(lists)):
            raise UntraceableError(f"it calls {name} on a list of tensors, where torch.stack would do")
        return func(*args, **(kwargs or {}))


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.builder = Builder()
        self.captured: list[Tensor] = []
        self._shadows: dict[int, tuple[Any, Tensor]] = {}  # each keeps its memory alive, so that no key is used twice

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Spare torch the seconds that it takes to import its compiler, which has no part in this."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError(f"it is random ({name})")
        if name != "lift_fresh" and (func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags):
            return func(*args, **kwargs)
        in_place, name = name.endswith("_"), name.removesuffix("_")
        if in_place and not self._is_own(args[0]):
            raise UntraceableError("it changes a tensor that it did not make")
        sources = [] if name.startswith(_SOURCES) else _tensors((args, kwargs))
        if all(self.builder.is_constant(self.read(each).registers) for each in sources):
            result = func(*args, **kwargs)
            for each in _tensors(result):
                self.write(each, self.builder.constant(_values(each)).registers)
            return result
        if name in RULES or name in MOVES:
            return self._follow(func, name, args, kwargs)
        return self._without_rule(func, name, in_place, args, kwargs)

    def read(self, tensor: Tensor) -> Symbols:
        """Return the registers of a tensor. One that is not known yet comes from outside the function."""
        if _key(tensor) not in self._shadows:
            if not tensor.is_cpu:
                raise UntraceableError(f"it uses a tensor on {tensor.device}")
            whole = tensor.detach().as_strided([_capacity(tensor)], [1], 0)
            self._shadows[_key(tensor)] = tensor.untyped_storage(), torch.from_numpy(self.builder.capture(whole))
            self.captured.append(tensor)
        return Symbols(self.builder, self._shadow(tensor).numpy().copy())

    def write(self, tensor: Tensor, registers: np.ndarray) -> None:
        """Say which registers hold a tensor's entries."""
        if _key(tensor) not in self._shadows:
            self._shadows[_key(tensor)] = tensor.untyped_storage(), torch.from_numpy(np.zeros(_capacity(tensor), int))
        fits = registers.size == tensor.numel()
        self._shadow(tensor).numpy()[...] = registers.reshape(tensor.shape) if fits else registers

    def _shadow(self, tensor: Tensor) -> Tensor:
        return self._shadows[_key(tensor)][1].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _is_own(self, tensor: Tensor) -> bool:
        return _key(tensor) in self._shadows and _key(tensor) not in map(_key, self.captured)

    def _follow(self, func: Any, name: str, args: tuple, kwargs: dict) -> Any:
        """Run an operation that has a rule, on the real tensors and on their registers."""
        if name in MOVES:
            found = self._move(func, name, args, kwargs)
        else:
            found = RULES[name](*tree_map_only(Tensor, self.read, args), **tree_map_only(Tensor, self.read, kwargs))
        result = func(*args, **kwargs)
        for tensor, symbols in zip(_tensors(result), found if isinstance(found, tuple) else [found], strict=True):
            if tensor.dtype == torch.bool:
                symbols = truth(symbols)
            elif name in ("_to_copy", "copy") and not tensor.is_floating_point():
                symbols = truncate(symbols)
            self.write(tensor, symbols.registers)
        return result

    def _move(self, func: Any, name: str, args: tuple, kwargs: dict) -> Symbols:
        """Rearrange registers as an operation rearranges entries. Its indices must stay what they are now."""
        named = dict(zip((each.name for each in func._schema.arguments), args, strict=False)) | kwargs
        for key, value in named.items():
            if key in ("index", "indices"):
                for index in _tensors(value):
                    self._guard(index)
            else:
                named[key] = tree_map_only(Tensor, lambda each: torch.from_numpy(self.read(each).registers), value)
        if "value" in named:
            named["value"] = int(self.builder.constant(named["value"]).registers)
        if name == "index_put" and named.get("accumulate"):
            return self._accumulate(named["self"], named["indices"], named["values"])
        ordered = [named.pop(key) for key in list(named)[: len(args)]]
        return Symbols(self.builder, func(*ordered, **named).numpy())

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

    def _without_rule(self, func: Any, name: str, in_place: bool, args: tuple, kwargs: dict) -> Any:
        if name == "_local_scalar_dense":
            self._guard(args[0])
        if name in ("_local_scalar_dense", "_linalg_check_errors"):
            return func(*args, **kwargs)
        with self:
            if in_place:
                return args[0].copy_(getattr(torch.ops.aten, name)(*args, **kwargs))
            result = (
                _decompositions()[func](*args, **kwargs)
                if func in _decompositions()
                else func.decompose(*args, **kwargs)
            )
        if result is NotImplemented:
            raise UntraceableError(f"it uses {name}")
        return result

    def _guard(self, tensor: Tensor) -> None:
        """Let the tape run only where a tensor has the values that it has now."""
        symbols = self.read(tensor)
        if not self.builder.is_constant(symbols.registers):
            self.builder.guards.append(symbols.apply(Op.EQ, _values(tensor)).registers.ravel())


@cache
def _decompositions() -> dict[Any, Any]:
    """Return torch's table that rewrites its many operations in terms of a few."""
    from torch._decomp import core_aten_decompositions, decomposition_table

    return decomposition_table | dict(core_aten_decompositions())


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _values(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()
