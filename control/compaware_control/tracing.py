"""Tracing a user's torch function: running it once, and repeating each of its operations on symbols.

A proof (`enclosure`) and a control loop (`loop`) both need a function as data. They differ in what a symbol is, and in
their rules for the operations. `Tracer` holds all that they share.

A trace must pass two allowlists. Below autograd, each ATen operation on a followed tensor must have a rule, or
decompose into operations that have. Above it, each call on a followed tensor must return tensors that are still
followed, or else be known to read only shapes. So a detour through NumPy, randomness and memory between calls all end
in `UntraceableError`.

Symbols are kept for storages, and not for tensors. So every view and alias is followed, as is every write through one,
whether or not autograd knows of it.
"""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from operator import methodcaller
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

HARMLESS_CALLS = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "stride", "storage_offset"),
    *("dtype", "device", "layout", "get_device", "element_size", "result_type", "is_contiguous", "is_floating_point"),
    *("is_complex", "is_cpu", "is_cuda", "is_meta", "is_nested", "is_sparse", "is_leaf", "requires_grad", "__hash__"),
    *("__setitem__", "grad", "backward"),
}
"""Calls that need not return a followed tensor, since they cannot carry its value away."""

_SHAPED_BY_SECOND = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
_PYTHON_LOOPS = {"apply_", "map_", "map2_"}  # these change a followed tensor without any operation
_CONSTRUCTORS = {"tensor", "as_tensor", "new_tensor", "asarray"}


class UntraceableError(Exception):
    """A function does something that its trace cannot stand for. The message completes "because …"."""


class Tracer(TorchDispatchMode, ABC):
    """Repeats the operations of one call on symbols. A subclass says which tensors it follows, and what a symbol is.

    Attributes:
        made: The storages that the call has made, and may therefore write to, by their `address`. Each entry holds a
            tensor, so that no other storage can take its address.
        scalars_read: How many times the subclass has let a followed tensor become a Python number.
        inside_call: Whether the present operation comes from a call of torch's Python interface.
    """

    def __init__(self) -> None:
        super().__init__()
        self.made: dict[int, Tensor] = {}
        self.scalars_read, self.inside_call = 0, False
        self._obstacle: str | None = None

    def trace(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        """Call a function, and return its results with each tensor replaced by what `read` gives.

        Args:
            function: From tensors to any nesting of them.
            *arguments: What to call it on.

        Raises:
            UntraceableError: With the first reason that arose, even if the function caught that and went on.
        """
        try:
            with _Calls(self), self:
                # Copying the results checks them like any other operand.
                results = map_aggregate(function(*arguments), methodcaller("clone"))
            symbols = map_aggregate(results, self.read)
        except Exception as error:
            raise UntraceableError(self._obstacle or _reason(error)) from error
        if self._obstacle is not None:
            raise UntraceableError(self._obstacle)
        return symbols

    @abstractmethod
    def follows(self, tensor: Tensor) -> bool:
        """Return whether a tensor needs a symbol. Any other is a constant of the trace."""

    @abstractmethod
    def read(self, value: Any) -> Any:
        """Return an argument of an operation in the form that the rules take.

        Args:
            value: A tensor, followed or not. Anything else is returned as it is.
        """

    @abstractmethod
    def apply_rule(self, operation: Any, name: str, args: tuple, kwargs: dict) -> Any:
        """Return the symbol or symbols of an operation's results, or `NotImplemented` if it has no rule.

        Args:
            operation: The ATen operation, in its out-of-place form if it has one.
            name: Its name, without an overload or a trailing underscore.
            args: Its arguments, of which some are followed.
            kwargs: Its keyword arguments.
        """

    @abstractmethod
    def write(self, tensor: Tensor, symbol: Any, name: str, sources: list[Tensor]) -> None:
        """Record what a tensor now holds. The rest of its storage keeps what it held.

        Args:
            tensor: A result of an operation, or the view that it wrote to.
            symbol: What the rule gave for it.
            name: The operation's name.
            sources: Its tensor arguments.
        """

    def decompositions(self) -> dict[Any, Any]:
        """Return the table that rewrites operations without a rule in terms of others."""
        return _core_decompositions()

    def check_call(self, name: str, followed: list[Tensor]) -> None:
        """Let a subclass `refuse` a call of torch's Python interface before it runs.

        Args:
            name: That of the function, method or attribute.
            followed: The followed tensors whose values it may read. There is at least one.
        """

    def check_operation(self, name: str) -> None:
        """Let a subclass `refuse` an ATen operation on a followed tensor before it runs."""

    def check_target(self, tensor: Tensor) -> None:
        """Refuse a write to a tensor that the call did not make."""
        if address(tensor) not in self.made:
            self.refuse("it writes to a tensor that outlives the call, so it may have a memory")

    def refuse(self, reason: str) -> NoReturn:
        """End the trace by raising `UntraceableError`.

        Args:
            reason: Completes "because …".
        """
        self._obstacle = self._obstacle or reason
        raise UntraceableError(reason)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        try:
            with torch._C.DisableTorchFunction():
                return self._run(func, args, kwargs or {})
        except Exception as error:
            self._obstacle = self._obstacle or _reason(error)
            raise

    def _run(self, func: Any, args: tuple, kwargs: dict) -> Any:
        """Run one ATen operation on the real tensors and, if it reads a followed one, on their symbols too."""
        with self:  # under inference_mode, composite operations arrive whole
            parts = func.decompose(*args, **kwargs)
        if parts is not NotImplemented:
            return parts
        name, tensors = func.overloadpacket.__name__, instances(Tensor, (args, kwargs))
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refuse(f"it is random ({name})")
        if name == "_linalg_check_errors":  # a singular matrix shows as a result that is not finite
            return None
        if name == "lift_fresh":  # a new tensor from Python's numbers
            self.made[address(args[0])] = args[0]
        followed = not _is_factory(name) and any(map(self.follows, tensors))
        if followed:
            self.check_operation(name)
        if func._schema.is_mutable and torch.Tag.inplace_view not in func.tags:
            return self._run_in_place(func, args, kwargs, followed)

        result = func(*args, **kwargs)
        outputs, given = instances(Tensor, [result]), set(map(address, tensors))
        fresh = {address(each): each for each in outputs if address(each) not in given}
        self.made |= fresh
        if any(each.is_meta for each in outputs):  # only a shape, as torch finds for a gradient that is all zeros
            return result
        if followed and (fresh or not outputs):  # anything else is a view
            self._write_all(result, self._symbols(func, args, kwargs), name, tensors)
        return result

    def _run_in_place(self, func: Any, args: tuple, kwargs: dict, followed: bool) -> Any:
        name, options = func.overloadpacket.__name__.rstrip("_"), dict(kwargs)
        if name == func.overloadpacket.__name__ and "out" not in options and func in self.decompositions():
            with self:  # it may write to any argument, as batch normalisation does, and its parts show which
                return self.decompositions()[func](*args, **kwargs)
        target = options.pop("out", args[0])
        self.check_target(target)
        if not followed:
            return func(*args, **kwargs)
        # The operands are read before one of them is overwritten, and by the operation's out-of-place form.
        packet, overload = getattr(torch.ops.aten, name, None), func._overloadname.removesuffix("out").rstrip("_")
        symbols = self._symbols(getattr(packet, overload or "default", func), args, options)
        result = func(*args, **kwargs)
        self._write_all(target, symbols, name, instances(Tensor, args))
        return result

    def _symbols(self, func: Any, args: tuple, kwargs: dict) -> Any:
        """Return the symbols of an operation's results, by its rule or by torch's decomposition into others."""
        name = func.overloadpacket.__name__.rstrip("_")
        symbols = self.apply_rule(func, name, args, kwargs)
        if symbols is not NotImplemented:
            return symbols
        if func._schema.is_mutable or func not in self.decompositions():
            self.refuse(f"it uses {name}")
        with self:
            result = self.decompositions()[func](*args, **kwargs)
        if result is NotImplemented:
            self.refuse(f"it uses {name}")
        return map_aggregate(result, self.read)

    def _write_all(self, results: Any, symbols: Any, name: str, sources: list[Tensor]) -> None:
        several = isinstance(results, tuple | list)
        for result, symbol in zip(results, symbols, strict=True) if several else [(results, symbols)]:
            if isinstance(result, Tensor):  # and no Python number, or a gradient that was not asked for
                self.write(result, symbol, name, sources)


class _Calls(TorchFunctionMode):
    """Refuses calls through which the value of a followed tensor could leave the trace."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        tracer, kwargs = self._tracer, kwargs or {}
        name = func.__self__.__name__ if func.__name__ in ("__get__", "__set__") else func.__name__
        read = args[:1] if name in _SHAPED_BY_SECOND else (args[1:] if _is_factory(name) else args, kwargs)
        followed = [each for each in instances(Tensor, read) if tracer.follows(each)]
        if followed:
            tracer.check_call(name, followed)

        scalars_before, tracer.inside_call = tracer.scalars_read, True
        try:
            result = func(*args, **kwargs)
        finally:
            tracer.inside_call = False
        if not followed or name in HARMLESS_CALLS or tracer.scalars_read > scalars_before:
            return result
        if name in _PYTHON_LOOPS or not any(map(tracer.follows, instances(Tensor, [result]))):
            hint = " (for a list of tensors, use torch.stack)" * (name in _CONSTRUCTORS)
            tracer.refuse(f"it takes a value out of torch, by {name}{hint}")
        return result


def instances(kind: type, arguments: Any) -> list[Any]:
    """Return the values of one type among nested arguments, in order."""
    found: list[Any] = []
    map_aggregate(arguments, lambda each: found.append(each) if isinstance(each, kind) else None)
    return found


def address(tensor: Tensor) -> int:
    """Return a number that tensors share if, and only if, they share a storage.

    Args:
        tensor: Any dense tensor. Once its storage is freed, another may get the same number.
    """
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):  # inside vmap or torch.func.grad
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()._cdata


def whole_storage(tensor: Tensor) -> Tensor:
    """Return all of a tensor's storage as a view with one axis."""
    return tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)


def positions(tensor: Tensor) -> Tensor:
    """Return the index of each entry of a tensor in its `whole_storage`, in the tensor's shape."""
    everywhere = torch.arange(len(whole_storage(tensor)), device=tensor.device)
    return everywhere.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


def _is_factory(name: str) -> bool:
    """Return whether an operation takes only a shape, a dtype and a device from its first argument."""
    return name == "new" or name.startswith("new_") or name.endswith("_like")


def _reason(error: Exception) -> str:
    if isinstance(error, UntraceableError):
        return str(error)
    return f"it cannot be traced ({textwrap.shorten(str(error), 120)})"


@cache
def _core_decompositions() -> dict[Any, Any]:
    from torch._decomp import core_aten_decompositions  # slow to build, and few functions need it

    return core_aten_decompositions()
