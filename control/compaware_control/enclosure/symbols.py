"""Tensors whose entries are linear combinations of a program's atoms, and the arithmetic that extends the program."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate

from compaware_control.enclosure.program import Step


@dataclass(frozen=True, eq=False)
class Symbol:
    """A value that depends on the state.

    Attributes:
        rows: `atoms × ...`, the coefficient of each atom. The first atom is the constant 1.
        steps: The program so far, shared by all its symbols.
        inputs: The number of entries in the state.
    """

    rows: Tensor
    steps: list[Step]
    inputs: int

    @classmethod
    def of_state(cls, example: Tensor) -> "Symbol":
        """Return the symbol of a `1 × n` state, which starts a program."""
        size = example.numel()
        return cls(torch.eye(1 + size, dtype=example.dtype, device=example.device)[:, None, 1:], [], size)

    def __add__(self, other: Any) -> "Symbol":
        return linear(torch.add, self, other)

    def __neg__(self) -> "Symbol":
        return self * -1

    def __sub__(self, other: Any) -> "Symbol":
        return self + -other

    def __rsub__(self, other: Any) -> "Symbol":
        return -self + other

    def __mul__(self, other: Any) -> "Symbol":
        if not isinstance(other, Symbol):
            return linear(torch.mul, self, other)
        return self._step("product", *linear(torch.broadcast_tensors, self, other))

    def __pow__(self, exponent: float) -> "Symbol":
        if exponent in (0, 1):
            return self if exponent else self * 0 + 1
        return self._step(float(exponent), self)

    __radd__ = __add__
    __rmul__ = __mul__

    def curve(self, name: str) -> "Symbol":
        """Return an elementary function of this."""
        return self._step(name, self)

    def _step(self, operation: str | float, *operands: "Symbol") -> "Symbol":
        known = 1 + self.inputs + sum(step.operands[0].shape[1] for step in self.steps)
        self.steps.append(Step(operation, tuple(each.rows.reshape(len(each.rows), -1) for each in operands)))
        shape = operands[0].rows.shape[1:]
        fresh = self.rows.new_ones(shape.numel()).diag().view(shape.numel(), *shape)
        return Symbol(torch.cat([fresh.new_zeros(known, *shape), fresh]), self.steps, self.inputs)


def symbols_in(arguments: Any) -> list[Symbol]:
    """Return the symbols among nested arguments."""
    found: list[Symbol] = []
    map_aggregate(arguments, lambda each: found.append(each) if isinstance(each, Symbol) else None)
    return found


def linear(operation: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Apply a torch operation that is affine in its symbols, by running it on the coefficients of each atom."""
    symbols = symbols_in(arguments)

    def run(atom: int) -> Any:
        def coefficient(each: Any) -> Any:
            if not isinstance(each, Symbol):
                return each
            return each.rows[atom] if atom < len(each.rows) else torch.zeros_like(each.rows[0])

        return operation(*map_aggregate(arguments, coefficient), **options)

    def gather(*results: Tensor) -> Symbol:
        rows = torch.stack(results[:-1])
        rows[1:] -= results[-1]  # what constant arguments add belongs to the first atom alone
        return Symbol(rows, symbols[0].steps, symbols[0].inputs)

    results = [run(atom) for atom in range(1 + max(len(symbol.rows) for symbol in symbols))]
    return (
        gather(*results) if isinstance(results[0], Tensor) else [gather(*each) for each in zip(*results, strict=True)]
    )
