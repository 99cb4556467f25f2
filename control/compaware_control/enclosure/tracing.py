"""From a torch function to a `Program`: run it once, and repeat each of its operations on symbols.

A trace must pass two allowlists. Below autograd, each operation on the state must have a rule in `operations`.
Above it, each call on the state must return tensors that are still followed, or else be known to read only shapes. So
a Python branch on the state, a detour through NumPy, randomness and memory between calls all end in `UntraceableError`.
"""

import textwrap
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from compaware_control.enclosure.operations import COMPARISONS, LINEAR, RULES, SWITCHES, UntraceableError
from compaware_control.enclosure.program import Program
from compaware_control.enclosure.shadow import Shadow, address
from compaware_control.enclosure.symbols import Tape, instances, linear
from compaware_control.functions import StateFunction

# Calls that may return no followed tensor, since they cannot carry the state's value away.
_HARMLESS = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "stride", "storage_offset"),
    *("dtype", "device", "layout", "get_device", "element_size", "result_type", "is_contiguous", "is_floating_point"),
    *("is_complex", "is_cpu", "is_cuda", "is_meta", "is_nested", "is_sparse", "is_leaf", "requires_grad", "__hash__"),
    *("__setitem__", "grad", "backward"),
}
_SHAPED_BY_SECOND = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
_PYTHON_LOOPS = {"apply_", "map_", "map2_"}  # these change a followed tensor without any operation


def trace(function: StateFunction, example: Tensor, *, energy: bool = False, autograd: bool = False) -> Program:
    """Return the program of a function.

    Args:
        function: Maps `1 × n` states to any tensor.
        example: `1 × n`, the state to run it on. The program does not depend on its value.
        energy: The function is to be differentiated, so refuse comparisons. Its roots are taken to be defined: where
            one is not, or is zero, the gradient has no bound.
        autograd: Also refuse a function of which autograd does not see every part.

    Raises:
        UntraceableError: With the reason.
    """
    with torch.inference_mode(False), torch.set_grad_enabled(autograd):
        state = example.detach().clone().requires_grad_(autograd)
        operations = _Operations(state, energy)
        try:
            with _Calls(operations, autograd), operations:
                result = function(state).clone()  # the result is checked like any other operand
            program = operations.tape.program(operations.tape.lift(operations.shadow.read(result)))
        except Exception as error:
            raise UntraceableError(operations.obstacle or _reason(error)) from error
    if operations.obstacle is not None:  # the function caught the error, and went on in another way
        raise UntraceableError(operations.obstacle)
    if not program.is_finite():
        raise UntraceableError("it computes with a constant that is infinite or NaN")
    return program


class _Operations(TorchDispatchMode):
    """Repeats each ATen operation on symbols, and remembers the first reason for which that failed."""

    def __init__(self, state: Tensor, energy: bool) -> None:
        super().__init__()
        self.state, self._energy = state, energy
        self.tape = Tape(state.numel(), state.detach(), trusts_roots=energy)
        self.shadow = Shadow(self.tape)
        self.shadow.write(state.detach(), self.tape.state())
        self.obstacle: str | None = None
        self.autograd_is_watched = True
        self._made: dict[int, Tensor] = {}  # by this call, which may therefore write to them

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        try:
            with torch._C.DisableTorchFunction():
                return self._run(func, args, kwargs or {})
        except Exception as error:
            self.obstacle = self.obstacle or _reason(error)
            raise

    def _run(self, func: Any, args: tuple, kwargs: dict) -> Any:
        with self:  # under inference_mode, composite operations arrive whole
            parts = func.decompose(*args, **kwargs)
        if parts is not NotImplemented:
            return parts
        name, tensors = func.overloadpacket.__name__, instances(Tensor, (args, kwargs))
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError(f"it is random ({name})")
        if name == "_linalg_check_errors":  # a matrix that may be singular in a cell leaves that cell undecided
            return None
        followed = any(each in self.shadow for each in tensors) and not _is_factory(name)
        if followed and not self.autograd_is_watched:
            raise UntraceableError(f"it runs {name} outside torch's Python interface, as TorchScript and Variable do")
        if func._schema.is_mutable and torch.Tag.inplace_view not in func.tags:
            return self._run_in_place(func, args, kwargs, followed)

        result = func(*args, **kwargs)
        outputs, given = instances(Tensor, [result]), set(map(address, tensors))
        fresh = {address(each): each for each in outputs if name == "lift_fresh" or address(each) not in given}
        self._made |= fresh
        if followed and (fresh or not outputs):  # anything else is a view
            self._record(name, outputs, self._symbols(func, args, kwargs), tensors)
        return result

    def _run_in_place(self, func: Any, args: tuple, kwargs: dict, followed: bool) -> Any:
        name, options = func.overloadpacket.__name__.rstrip("_"), dict(kwargs)
        target = options.pop("out", args[0])
        if address(target) == address(self.state):
            raise UntraceableError("it changes its argument in place")
        if address(target) not in self._made:
            raise UntraceableError("it writes to a tensor that outlives the call, so it may have a memory")
        if not followed:
            return func(*args, **kwargs)
        # The operands are read before one of them is overwritten, and by the operation's out-of-place form.
        packet, overload = getattr(torch.ops.aten, name, None), func._overloadname.removesuffix("out").rstrip("_")
        symbols = self._symbols(getattr(packet, overload or "default", func), args, options)
        result = func(*args, **kwargs)
        self._record(name, [target], symbols, instances(Tensor, args))
        return result

    def _symbols(self, func: Any, args: tuple, kwargs: dict) -> Any:
        """Return the symbols of an operation's results, by its rule or by torch's decomposition into others."""
        name = func.overloadpacket.__name__.rstrip("_")
        if self._energy and name in SWITCHES:
            raise UntraceableError(f"it uses {name}, so it may jump")
        if func.namespace == "aten" and (name in RULES or name in LINEAR):
            arguments, options = map_aggregate((args, kwargs), self.shadow.read)
            return RULES[name](*arguments, **options) if name in RULES else linear(func, *arguments, **options)
        if name == "_local_scalar_dense":
            raise UntraceableError("it cannot be traced: it turns the state into a Python number, as an `if` does")
        if func._schema.is_mutable or func not in _decompositions():
            raise UntraceableError(f"it uses {name}")
        with self:
            result = _decompositions()[func](*args, **kwargs)
        return map_aggregate(result, self.shadow.read)

    def _record(self, name: str, outputs: list[Tensor], symbols: Any, sources: list[Tensor]) -> None:
        # On truth values, arithmetic on 0 and 1 agrees with torch, but for sums.
        logical = name in COMPARISONS or (name != "add" and all(each.dtype == torch.bool for each in sources))
        for tensor, symbol in zip(outputs, symbols if isinstance(symbols, tuple | list) else [symbols], strict=True):
            if symbol is None:
                self.shadow.forbid(tensor, f"the indices or factors of {name}")
            elif tensor.dtype == self.state.dtype or (tensor.dtype == torch.bool and logical and name != "sum"):
                self.shadow.write(tensor, symbol)
            else:
                raise UntraceableError(f"it converts to {tensor.dtype}")


class _Calls(TorchFunctionMode):
    """Refuses calls through which the state's value could leave the trace or, if asked, escape autograd."""

    def __init__(self, operations: _Operations, autograd: bool) -> None:
        super().__init__()
        self._operations, self._autograd = operations, autograd
        operations.autograd_is_watched = not autograd

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        operations, kwargs = self._operations, kwargs or {}
        name = func.__self__.__name__ if func.__name__ in ("__get__", "__set__") else func.__name__
        read = args[:1] if name in _SHAPED_BY_SECOND else (args[1:] if _is_factory(name) else args, kwargs)
        followed = [each for each in instances(Tensor, read) if each in operations.shadow]
        if self._autograd and followed and (name == "__setitem__" or name not in _HARMLESS):
            tracked = all(each is operations.state or each.grad_fn is not None for each in followed)
            if not (tracked and torch.is_grad_enabled()):
                self._refuse(f"autograd does not follow the state into {name}")

        operations.autograd_is_watched = True
        try:
            result = func(*args, **kwargs)
        finally:
            operations.autograd_is_watched = not self._autograd
        kept = name not in _PYTHON_LOOPS and any(each in operations.shadow for each in instances(Tensor, [result]))
        if followed and not kept and name not in _HARMLESS:
            self._refuse(f"it takes the state's value out of torch, by {name}")
        return result

    def _refuse(self, reason: str) -> None:
        self._operations.obstacle = self._operations.obstacle or reason
        raise UntraceableError(reason)


def _is_factory(name: str) -> bool:
    """Return whether an operation takes only a shape, a dtype and a device from its first argument."""
    return name == "new" or name.startswith("new_") or name.endswith("_like")


def _reason(error: Exception) -> str:
    if isinstance(error, UntraceableError):
        return str(error)
    return f"it cannot be traced ({textwrap.shorten(str(error), 120)})"


@cache
def _decompositions() -> dict[Any, Any]:
    """Return torch's table that rewrites its many operations in terms of a few."""
    from torch._decomp import core_aten_decompositions  # slow to build, and few functions need it

    return core_aten_decompositions()
