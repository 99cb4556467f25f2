"""Tensors whose entries are linear combinations of a program's atoms, and the arithmetic that extends the program."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate

from compaware_control.enclosure.program import Expression, Operation
from compaware_control.tracing import instances


class ProgramBuilder:
    """A program while it is being written.

    Args:
        inputs: n, the number of entries in the state.
        like: Gives the device and the dtype.
        trusts_roots: Take the argument of every root as not negative, and not only where its form shows that.
    """

    def __init__(self, inputs: int, like: Tensor, *, trusts_roots: bool = False) -> None:
        self.inputs, self.trusts_roots = inputs, trusts_roots
        self._steps: list[Operation] = []
        self._one = like.new_ones(())
        self._non_negative = torch.arange(1 + inputs, device=like.device) == 0  # for each atom

    def state(self) -> "Symbol":
        """Return the `n` state."""
        return Symbol(self._one.expand(1 + self.inputs).diag()[:, 1:], self)

    def lift(self, value: Any) -> "Symbol":
        """Return a value as a symbol.

        Args:
            value: A symbol, which is returned as it is, or a number or tensor, which becomes a constant symbol.
        """
        return value if isinstance(value, Symbol) else Symbol(self.tensor(value).unsqueeze(0), self)

    def tensor(self, value: Tensor | float) -> Tensor:
        """Return a copy of a constant, on the program's device and in its dtype.

        Args:
            value: A number, or a tensor that does not depend on the state. Later writes to it do not reach the copy.
        """
        return torch.as_tensor(value, dtype=self._one.dtype, device=self._one.device).detach().clone()

    def append(self, step: Operation) -> "Symbol":
        """Add a nonlinear step to the program, and return the symbol of the `size` atoms that it makes.

        Args:
            step: Its operands may refer only to atoms that are already in the program.
        """
        fresh = self._one.expand(step.size).diag()
        rows = torch.cat([fresh.new_zeros(len(self._non_negative), step.size), fresh])
        self._non_negative = torch.cat([self._non_negative, self._gives_non_negative(step)])
        self._steps.append(step)
        return Symbol(rows, self)

    def is_non_negative(self, matrix: Tensor) -> Tensor:
        """Return the `size` mask of linear combinations whose form shows that they cannot be negative.

        Args:
            matrix: `atoms × size` coefficients. A column passes if it gives only positive weights, and only to atoms
                that cannot be negative, such as squares.
        """
        return ((matrix == 0) | ((matrix > 0) & self._non_negative[: len(matrix), None])).all(0)

    def program(self, result: "Symbol") -> Expression:
        """Return the program that computes a symbol, without the steps that it does not need.

        Args:
            result: A symbol of this program. The program gives it flattened.
        """
        return Expression(self.inputs, tuple(self._steps), result.matrix).pruned()

    def _gives_non_negative(self, step: Operation) -> Tensor:
        """Return the `size` mask of a step's atoms whose form shows that they cannot be negative."""
        first, last = step.operands[0], step.operands[-1]
        if step.operation == "product":
            return (first == last).all(0) | (self.is_non_negative(first) & self.is_non_negative(last))
        if step.operation == "clamp":
            return (step.constants[0] >= 0) | (self.is_non_negative(first) & (step.constants[1] >= 0))
        if isinstance(step.operation, str):
            always = step.operation in ("abs", "exp", "softplus", "between")
            return first.new_full((step.size,), always, dtype=torch.bool)
        return self.is_non_negative(first) | (step.operation % 2 != 1)


@dataclass(frozen=True, eq=False)
class Symbol:
    """A value that depends on the state. It supports +, −, ·, /, @ and constant powers, broadcast as in torch.

    Attributes:
        rows: `atoms × ...`, the coefficient of each atom. The first atom is the constant 1.
        builder: The program so far, shared by all its symbols.
    """

    rows: Tensor
    builder: ProgramBuilder

    @property
    def shape(self) -> torch.Size:
        """The axes `...`."""
        return self.rows.shape[1:]

    @property
    def matrix(self) -> Tensor:
        """The `atoms × size` coefficients of the flattened value."""
        return self.rows.reshape(len(self.rows), self.shape.numel())

    @property
    def is_constant(self) -> bool:
        """Whether no entry depends on the state."""
        return not self.rows[1:].any()

    def __add__(self, other: Any) -> "Symbol":
        first, second = self._aligned(other)
        return Symbol(first.rows + second.rows, self.builder)

    def __neg__(self) -> "Symbol":
        return Symbol(-self.rows, self.builder)

    def __sub__(self, other: Any) -> "Symbol":
        return self + -self.builder.lift(other)

    def __rsub__(self, other: Any) -> "Symbol":
        return -self + other

    def __mul__(self, other: Any) -> "Symbol":
        first, second = self._aligned(other)
        if second.is_constant:
            return Symbol(first.rows * second.rows[0], self.builder)
        return second * first if first.is_constant else self.step("product", other)

    def __truediv__(self, other: Any) -> "Symbol":
        return self * (other**-1 if isinstance(other, Symbol) else 1 / self.builder.tensor(other))

    def __matmul__(self, other: "Symbol") -> "Symbol":
        if other.is_constant:
            return linear(torch.matmul, self, other.rows[0])
        if self.is_constant:
            return linear(torch.matmul, self.rows[0], other)
        products = Symbol(self.rows.unsqueeze(-1), self.builder) * Symbol(other.rows.unsqueeze(-3), self.builder)
        return Symbol(products.rows.sum(-2), self.builder)

    def __pow__(self, exponent: float) -> "Symbol":
        if exponent in (0, 1):
            return self if exponent else self * 0 + 1
        defined = self.builder.is_non_negative(self.matrix) | self.builder.trusts_roots
        return self.builder.append(Operation(float(exponent), (self.matrix,), (defined,))).reshape(*self.shape)

    __radd__ = __add__
    __rmul__ = __mul__

    def reshape(self, *shape: int) -> "Symbol":
        """Return the same entries in another shape."""
        return Symbol(self.rows.reshape(len(self.rows), *shape), self.builder)

    def transposed(self) -> "Symbol":
        """Return the value with its last two axes swapped."""
        return Symbol(self.rows.mT, self.builder)

    def padded(self, atoms: int) -> Tensor:
        """Return a copy of `rows`, `atoms × ...`, with zeros for the atoms that were made after this symbol.

        Args:
            atoms: How many rows the result has. It must be at least `len(rows)`.
        """
        return torch.cat([self.rows, self.rows.new_zeros(atoms - len(self.rows), *self.shape)])

    def step(self, operation: str, other: Any = None) -> "Symbol":
        """Append an elementwise operation on this symbol to the program, and return its result.

        Args:
            operation: A name that `Operation` knows and that needs no constants, such as `"sin"` or `"product"`.
            other: The second operand of `"product"` or `"angle"`, which is broadcast with this one.
        """
        operands = [self] if other is None else self._aligned(other)
        return self.builder.append(Operation(operation, tuple(each.matrix for each in operands))).reshape(
            *operands[0].shape
        )

    def clamp(self, floor: Tensor | float = -math.inf, ceiling: Tensor | float = math.inf) -> "Symbol":
        """Return this value held between constant limits, which are broadcast with it.

        Args:
            floor: The lower limit.
            ceiling: The upper limit. As in torch, it wins if the two cross.
        """
        return self._limited("clamp", self.builder.tensor(floor).minimum(self.builder.tensor(ceiling)), ceiling)

    def between(self, floor: Tensor | float, ceiling: Tensor | float = math.inf) -> "Symbol":
        """Return 1 where this value is strictly between constant limits, which are broadcast with it, and 0 elsewhere.

        Args:
            floor: The lower limit.
            ceiling: The upper limit. By default there is none, so the result is the comparison `self > floor`.
        """
        return self._limited("between", floor, ceiling)

    def inverse(self) -> "Symbol":
        """Return the inverse of `... × k × k` matrices."""
        matrices = self.matrix.split(self.shape[-1] ** 2, 1)
        return linear(torch.cat, [self.builder.append(Operation("inverse", (each,))) for each in matrices]).reshape(
            *self.shape
        )

    def _limited(self, operation: str, *limits: Tensor | float) -> "Symbol":
        value, *bounds = self._aligned(*limits)
        step = Operation(operation, (value.matrix,), tuple(each.matrix[0] for each in bounds))
        return self.builder.append(step).reshape(*value.shape)

    def _aligned(self, *others: Any) -> list["Symbol"]:
        """Return this and other values as symbols with one shape and one number of atoms."""
        symbols = [self, *map(self.builder.lift, others)]
        atoms = max(len(each.rows) for each in symbols)
        spread = torch.broadcast_tensors(*(each.padded(atoms).movedim(0, -1) for each in symbols))
        return [Symbol(each.movedim(-1, 0), self.builder) for each in spread]


def linear(operation: Callable[..., Tensor], *arguments: Any, **options: Any) -> Symbol:
    """Apply a torch operation that is affine in its symbols, by running it on the coefficients of each atom.

    An entry of the result must not add a constant argument to a symbol, since that would round the coefficients.

    Args:
        operation: One that moves, adds up or scales entries, such as `torch.cat`, `torch.sum` or a product with a
            constant matrix.
        *arguments: Its positional arguments, with at least one symbol among them at any depth.
        **options: Its keyword arguments, which may hold no symbol.

    Returns:
        The result. No step is added to the program.
    """
    symbols = instances(Symbol, arguments)

    def run(atom: int) -> Tensor:
        def coefficient(each: Any) -> Any:
            if not isinstance(each, Symbol):
                return each
            return each.rows[atom] if atom < len(each.rows) else torch.zeros_like(each.rows[0])

        return operation(*map_aggregate(arguments, coefficient), **options)

    first, *others, offset = (run(atom) for atom in range(1 + max(len(symbol.rows) for symbol in symbols)))
    # The last run is on zeros. It shows what constant arguments put in, which belongs to the first atom alone.
    return Symbol(torch.stack([first, *(each - offset for each in others)]), symbols[0].builder)
