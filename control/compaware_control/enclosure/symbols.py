"""Tensors whose entries are linear combinations of a program's atoms, and the arithmetic that extends the program."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate

from compaware_control.enclosure.program import Program, Step


class Tape:
    """A program while it is being written.

    Args:
        inputs: n, the number of entries in the state.
        like: Gives the device and the dtype.
        trusts_roots: Take the argument of every root as not negative, and not only where its form shows that.
    """

    def __init__(self, inputs: int, like: Tensor, *, trusts_roots: bool = False) -> None:
        self.inputs, self.trusts_roots = inputs, trusts_roots
        self._steps: list[Step] = []
        self._one = like.new_ones(())
        self._non_negative = torch.arange(1 + inputs, device=like.device) == 0  # for each atom

    def state(self) -> "Symbol":
        """Return the `n` state."""
        return Symbol(self._one.expand(1 + self.inputs).diag()[:, 1:], self)

    def lift(self, value: Any) -> "Symbol":
        """Return a symbol as it is, and a number or tensor as a constant symbol."""
        return value if isinstance(value, Symbol) else Symbol(self.tensor(value).unsqueeze(0), self)

    def tensor(self, value: Tensor | float) -> Tensor:
        """Return a copy of a constant, on the tape's device and in its dtype."""
        return torch.as_tensor(value, dtype=self._one.dtype, device=self._one.device).detach().clone()

    def append(self, step: Step) -> "Symbol":
        """Add a step, and return its `size` atoms."""
        fresh = self._one.expand(step.size).diag()
        rows = torch.cat([fresh.new_zeros(len(self._non_negative), step.size), fresh])
        self._non_negative = torch.cat([self._non_negative, self._gives_non_negative(step)])
        self._steps.append(step)
        return Symbol(rows, self)

    def is_non_negative(self, matrix: Tensor) -> Tensor:
        """Return which columns of an `atoms × size` matrix only add up atoms that cannot be negative."""
        return ((matrix == 0) | ((matrix > 0) & self._non_negative[: len(matrix), None])).all(0)

    def program(self, result: "Symbol") -> Program:
        """Return the program that computes a symbol."""
        return Program(self.inputs, tuple(self._steps), result.matrix).pruned()

    def _gives_non_negative(self, step: Step) -> Tensor:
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
        tape: The program so far, shared by all its symbols.
    """

    rows: Tensor
    tape: Tape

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
        return Symbol(first.rows + second.rows, self.tape)

    def __neg__(self) -> "Symbol":
        return Symbol(-self.rows, self.tape)

    def __sub__(self, other: Any) -> "Symbol":
        return self + -self.tape.lift(other)

    def __rsub__(self, other: Any) -> "Symbol":
        return -self + other

    def __mul__(self, other: Any) -> "Symbol":
        first, second = self._aligned(other)
        if second.is_constant:
            return Symbol(first.rows * second.rows[0], self.tape)
        return second * first if first.is_constant else self.step("product", other)

    def __truediv__(self, other: Any) -> "Symbol":
        return self * (other**-1 if isinstance(other, Symbol) else 1 / self.tape.tensor(other))

    def __matmul__(self, other: "Symbol") -> "Symbol":
        if other.is_constant:
            return linear(torch.matmul, self, other.rows[0])
        if self.is_constant:
            return linear(torch.matmul, self.rows[0], other)
        products = Symbol(self.rows.unsqueeze(-1), self.tape) * Symbol(other.rows.unsqueeze(-3), self.tape)
        return Symbol(products.rows.sum(-2), self.tape)

    def __pow__(self, exponent: float) -> "Symbol":
        if exponent in (0, 1):
            return self if exponent else self * 0 + 1
        defined = self.tape.is_non_negative(self.matrix) | self.tape.trusts_roots
        return self.tape.append(Step(float(exponent), (self.matrix,), (defined,))).reshape(*self.shape)

    __radd__ = __add__
    __rmul__ = __mul__

    def reshape(self, *shape: int) -> "Symbol":
        """Return the same entries in another shape."""
        return Symbol(self.rows.reshape(len(self.rows), *shape), self.tape)

    def transposed(self) -> "Symbol":
        """Return the value with its last two axes swapped."""
        return Symbol(self.rows.mT, self.tape)

    def padded(self, atoms: int) -> Tensor:
        """Return the rows, with zeros added for later atoms up to a total of `atoms`."""
        return torch.cat([self.rows, self.rows.new_zeros(atoms - len(self.rows), *self.shape)])

    def step(self, operation: str, other: Any = None) -> "Symbol":
        """Return an elementwise operation of `Step` on this, and on a second operand if it takes one."""
        operands = [self] if other is None else self._aligned(other)
        return self.tape.append(Step(operation, tuple(each.matrix for each in operands))).reshape(*operands[0].shape)

    def clamp(self, floor: Tensor | float = -math.inf, ceiling: Tensor | float = math.inf) -> "Symbol":
        """Return this value held between constant limits. As in torch, the ceiling wins if they cross."""
        return self._limited("clamp", self.tape.tensor(floor).minimum(self.tape.tensor(ceiling)), ceiling)

    def between(self, floor: Tensor | float, ceiling: Tensor | float = math.inf) -> "Symbol":
        """Return 1 where this value is strictly between constant limits, and 0 elsewhere."""
        return self._limited("between", floor, ceiling)

    def inverse(self) -> "Symbol":
        """Return the inverse of `... × k × k` matrices."""
        matrices = self.matrix.split(self.shape[-1] ** 2, 1)
        return linear(torch.cat, [self.tape.append(Step("inverse", (each,))) for each in matrices]).reshape(*self.shape)

    def _limited(self, operation: str, *limits: Tensor | float) -> "Symbol":
        value, *bounds = self._aligned(*limits)
        step = Step(operation, (value.matrix,), tuple(each.matrix[0] for each in bounds))
        return self.tape.append(step).reshape(*value.shape)

    def _aligned(self, *others: Any) -> list["Symbol"]:
        """Return this and other values as symbols with one shape and one number of atoms."""
        symbols = [self, *map(self.tape.lift, others)]
        atoms = max(len(each.rows) for each in symbols)
        spread = torch.broadcast_tensors(*(each.padded(atoms).movedim(0, -1) for each in symbols))
        return [Symbol(each.movedim(-1, 0), self.tape) for each in spread]


def instances(kind: type, arguments: Any) -> list[Any]:
    """Return the values of one type among nested arguments."""
    found: list[Any] = []
    map_aggregate(arguments, lambda each: found.append(each) if isinstance(each, kind) else None)
    return found


def linear(operation: Callable[..., Tensor], *arguments: Any, **options: Any) -> Symbol:
    """Apply a torch operation that is affine in its symbols, by running it on the coefficients of each atom.

    An entry of the result must not add a constant argument to a symbol, since that would round the coefficients.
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
    return Symbol(torch.stack([first, *(each - offset for each in others)]), symbols[0].tape)
