"""From a torch function to an `Expression`, by a `Tracer` that follows all that depends on the state.

Any other tensor is a constant of the program. A Python branch on the state ends the trace, since a proof must hold on
both of its sides.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate

from compaware_control.enclosure.operations import COMPARISONS, LINEAR, RULES, SWITCHES
from compaware_control.enclosure.program import Expression
from compaware_control.enclosure.symbols import ProgramBuilder, Symbol, linear
from compaware_control.functions import StateFunction
from compaware_control.tracing import HARMLESS_CALLS, Tracer, UntraceableError, address, positions, whole_storage


def trace(function: StateFunction, example: Tensor, *, energy: bool = False, autograd: bool = False) -> Expression:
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
        tracer = _ProgramTracer(state, energy, autograd)
        program = tracer.builder.program(tracer.builder.lift(tracer.trace(function, state)))
    if not program.is_finite():
        raise UntraceableError("it computes with a constant that is infinite or NaN")
    return program


class _ProgramTracer(Tracer):
    """Writes a program. Its arguments are the example state, and the two options of `trace`."""

    def __init__(self, state: Tensor, energy: bool, autograd: bool) -> None:
        super().__init__()
        self._state, self._energy, self._autograd = state, energy, autograd
        self.builder = ProgramBuilder(state.numel(), state.detach(), trusts_roots=energy)
        # For each followed storage its dtype, and its symbol or else what to call it in the error of reading it.
        self._storages: dict[int, tuple[torch.dtype, Symbol | str]] = {}
        self._assign(state.detach(), self.builder.state())

    def follows(self, tensor: Tensor) -> bool:
        return address(tensor) in self._storages

    def read(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if not self.follows(value):
            return value.detach()
        dtype, symbol = self._storages[address(value)]
        if isinstance(symbol, str):
            self.refuse(f"it uses {symbol}")
        if dtype != value.dtype or value.is_neg():
            self.refuse(f"it reinterprets memory of {dtype}")
        return Symbol(symbol.rows[:, positions(value).flatten()], self.builder).reshape(*value.shape)

    def apply_rule(self, operation: Any, name: str, args: tuple, kwargs: dict) -> Any:
        if self._energy and name in SWITCHES:
            self.refuse(f"it uses {name}, so it may jump")
        if name == "_local_scalar_dense":
            self.refuse("it cannot be traced: it turns the state into a Python number, as an `if` does")
        if operation.namespace != "aten" or (name not in RULES and name not in LINEAR):
            return NotImplemented
        arguments, options = map_aggregate((args, kwargs), self.read)
        return RULES[name](*arguments, **options) if name in RULES else linear(operation, *arguments, **options)

    def write(self, tensor: Tensor, symbol: Any, name: str, sources: list[Tensor]) -> None:
        # On truth values, arithmetic on 0 and 1 agrees with torch, but for sums.
        logical = name in COMPARISONS or (name != "add" and all(each.dtype == torch.bool for each in sources))
        if symbol is None:
            self._storages[address(tensor)] = tensor.dtype, f"the indices or factors of {name}"
        elif tensor.dtype == self._state.dtype or (tensor.dtype == torch.bool and logical and name != "sum"):
            self._assign(tensor, symbol)
        else:
            self.refuse(f"it converts to {tensor.dtype}")

    def check_call(self, name: str, followed: list[Tensor]) -> None:
        if self._autograd and (name == "__setitem__" or name not in HARMLESS_CALLS):
            tracked = all(each is self._state or each.grad_fn is not None for each in followed)
            if not (tracked and torch.is_grad_enabled()):
                self.refuse(f"autograd does not follow the state into {name}")

    def check_operation(self, name: str) -> None:
        if self._autograd and not self.inside_call:
            self.refuse(f"it runs {name} outside torch's Python interface, as TorchScript and Variable do")

    def check_target(self, tensor: Tensor) -> None:
        if address(tensor) == address(self._state):
            self.refuse("it changes its argument in place")
        super().check_target(tensor)

    def _assign(self, tensor: Tensor, value: Symbol | Tensor | float) -> None:
        """Put a value, broadcast to a tensor's shape, at that tensor's places in the symbol of its storage."""
        symbol = self.builder.lift(value) + self.builder.tensor(torch.zeros_like(tensor))
        whole = self.builder.lift(self.read(whole_storage(tensor)))
        atoms = max(len(whole.rows), len(symbol.rows))
        rows = whole.padded(atoms)
        rows[:, positions(tensor).flatten()] = symbol.padded(atoms).reshape(atoms, tensor.numel())
        self._storages[address(tensor)] = tensor.dtype, Symbol(rows, self.builder)
