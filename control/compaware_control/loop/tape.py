"""A tape: a function as a straight list of scalar instructions on numbered registers.

While a tape is built, each entry of each tensor is stood for by the number of the register that will hold it. `Symbols`
is an array of such numbers, whose arithmetic appends instructions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from compaware_control.arrays import Array
from compaware_control.loop.instructions import Op
from compaware_control.tracing import UntraceableError

ZERO, ONE, UNKNOWN = 0, 1, -1
"""The registers that hold 0 and 1, and the mark of a value that the tape does not compute."""

_MOST_REGISTERS = 2_000_000  # past this, torch's own vector code is faster


class TapeBuilder:
    """A tape under construction.

    Attributes:
        guards: Registers that hold 1 wherever the function would take the branches that it took when traced.
    """

    def __init__(self) -> None:
        self.guards: list[np.ndarray] = []
        self._count = 2
        self._blocks: list[np.ndarray] = []
        self._constants = {0.0: ZERO, 1.0: ONE}
        self._captured: list[tuple[int, Tensor]] = []
        self._fixed = np.zeros(_MOST_REGISTERS, bool)
        self._fixed[:2] = True

    def allocate(self, count: int) -> np.ndarray:
        """Return the numbers of new, consecutive registers.

        Raises:
            UntraceableError: If the tape would then have more than two million.
        """
        if self._count + count > _MOST_REGISTERS:
            raise UntraceableError(f"it takes more than {_MOST_REGISTERS:,} scalar operations")
        self._count += count
        return np.arange(self._count - count, self._count)

    def constant(self, values: Any) -> "Symbols":
        """Return registers that hold the same values in every run, in the shape of those values.

        Args:
            values: A number or an array. Equal numbers share one register throughout the tape.
        """
        values = np.asarray(values, float)
        distinct, places = np.unique(values, return_inverse=True)
        registers = np.empty(len(distinct), int)
        for index, value in enumerate(distinct.tolist()):
            if value not in self._constants:
                self._constants[value] = int(self.allocate(1)[0])
            registers[index] = self._constants[value]
        self._fixed[registers] = True
        return Symbols(self, np.asarray(registers[places]).reshape(values.shape))

    def capture(self, flat: Tensor) -> np.ndarray:
        """Return the numbers of registers that are filled from a tensor before each run, and so follow changes to it.

        Args:
            flat: A detached tensor with one axis, on the CPU. The tape keeps a view of its memory.
        """
        registers = self.allocate(len(flat))
        self._captured.append((self._count - len(flat), flat))
        return registers

    def is_constant(self, registers: np.ndarray) -> bool:
        """Return whether some registers all hold the same values in every run."""
        return bool(self._fixed[registers].all())

    def emit(self, op: Op, *operands: Any) -> "Symbols":
        """Append one scalar instruction for each entry of the broadcast operands, and return the results.

        An entry whose result is already known, such as a product with 0 or 1, gets no instruction.

        Args:
            op: The scalar operation.
            *operands: Up to three, each `Symbols` or constant numbers.

        Raises:
            UntraceableError: If an operand is a value that the tape does not compute, or the tape grows too long.
        """
        symbols = [each if isinstance(each, Symbols) else self.constant(each) for each in operands]
        a, b, c = np.broadcast_arrays(*(each.registers for each in symbols), *[ZERO] * (3 - len(symbols)))
        if (a == UNKNOWN).any() or (b == UNKNOWN).any():
            raise UntraceableError("it uses a matrix factorisation")
        result = _shortcuts(op, a, b, c)
        needed = result == UNKNOWN
        result[needed] = fresh = self.allocate(int(needed.sum()))
        self._blocks.append(np.stack([np.full(len(fresh), op), fresh, a[needed], b[needed], c[needed]], 1))
        return Symbols(self, result)

    def finish(self, arguments: np.ndarray, results: Sequence[np.ndarray], loops: Any) -> "Tape":
        """Return the finished tape, without the instructions that its results and guards do not need.

        Args:
            arguments: The numbers of the registers that each run fills with its arguments. They must be consecutive.
            results: For each result, the numbers of its registers, in the shape that it should have.
            loops: The module `loop.interpreter`, whose `run` executes the instructions.
        """
        passed = Symbols(self, np.concatenate([[ONE], *self.guards])).reduce(Op.MUL)
        wanted = np.concatenate([passed.registers.ravel(), *(result.ravel() for result in results)])
        needed, kept = np.zeros(self._count, bool), []
        needed[wanted] = True
        for block in reversed(self._blocks):
            kept.append(block[needed[block[:, 1]]])
            needed[kept[-1][:, 2:]] = True
        registers = np.zeros(self._count)
        registers[list(self._constants.values())] = list(self._constants)
        spans = [(slice(first, first + len(flat)), flat.numpy()) for first, flat in self._captured]
        stops = np.cumsum([1, *(result.size for result in results)]).tolist()
        return Tape(
            loops.run,
            np.concatenate([np.zeros((0, 5)), *reversed(kept)]).astype(np.int32),
            registers,
            int(arguments[0]),
            len(arguments),
            wanted.astype(np.int32),
            [_for_copying(registers[span], source) for span, source in spans if needed[span].any()],
            [(slice(*span), result.shape) for *span, result in zip(stops[:-1], stops[1:], results, strict=True)],
        )


def _shortcuts(op: Op, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the register that already holds each result, or `UNKNOWN`. Gradients are mostly zeros, so this is most."""
    cases: dict[Op, list[tuple[Any, Any]]] = {
        Op.ADD: [(a == ZERO, b), (b == ZERO, a)],
        Op.SUB: [(b == ZERO, a)],
        Op.MUL: [((a == ZERO) | (b == ZERO), ZERO), (a == ONE, b), (b == ONE, a)],
        Op.DIV: [((b == ONE) | ((a == ZERO) & (b != ZERO)), a)],
        Op.WHERE: [((a == ONE) | (b == c), b), (a == ZERO, c)],
    }
    result = np.full(a.shape, UNKNOWN)
    for applies, register in cases.get(op, []):
        result = np.where(applies, register, result)
    return result


@dataclass(frozen=True, eq=False)
class Symbols:
    """An array of values on a tape under construction, as the numbers of their registers."""

    builder: TapeBuilder
    registers: np.ndarray

    def apply(self, op: Op, *others: Any) -> "Symbols":
        """Append an elementwise instruction with these values as its first operand, and return its result.

        Args:
            op: The scalar operation.
            *others: Its further operands, as `Symbols` or constant numbers, which are broadcast with these.
        """
        return self.builder.emit(op, self, *others)

    def moved(self, function: Any, *arguments: Any) -> "Symbols":
        """Return the same values rearranged, which needs no instruction.

        Args:
            function: A NumPy function that only moves entries, such as `np.moveaxis`.
            *arguments: What it takes after the array.
        """
        return Symbols(self.builder, np.asarray(function(self.registers, *arguments)))

    def reduce(self, op: Op, axes: int | Sequence[int] | None = None) -> "Symbols":
        """Return the values combined in pairs along some axes, which are dropped.

        Args:
            op: An associative and commutative operation. With no values, a product is 1 and any other result is 0.
            axes: Which axes to reduce. None, or an empty sequence, is all of them.
        """
        rest = self.registers
        axes = [axes] if isinstance(axes, int) else list(axes or range(rest.ndim))
        rest = np.moveaxis(rest, axes, range(len(axes))) if rest.ndim else rest
        rest = rest.reshape(int(np.prod(rest.shape[: len(axes)])), *rest.shape[len(axes) :])
        while len(rest) > 1:
            half = len(rest) // 2
            pairs = self.builder.emit(
                op, Symbols(self.builder, rest[:half]), Symbols(self.builder, rest[half : 2 * half])
            )
            rest = np.concatenate([pairs.registers, rest[2 * half :]])
        return Symbols(self.builder, np.asarray(rest[0]) if len(rest) else np.full(rest.shape[1:], int(op == Op.MUL)))

    def __getitem__(self, index: Any) -> "Symbols":
        return Symbols(self.builder, np.asarray(self.registers[index]))

    def __add__(self, other: Any) -> "Symbols":
        return self.apply(Op.ADD, other)

    def __sub__(self, other: Any) -> "Symbols":
        return self.apply(Op.SUB, other)

    def __rsub__(self, other: Any) -> "Symbols":
        return self.builder.emit(Op.SUB, other, self)

    def __mul__(self, other: Any) -> "Symbols":
        return self.apply(Op.MUL, other)

    def __truediv__(self, other: Any) -> "Symbols":
        return self.apply(Op.DIV, other)

    def __rtruediv__(self, other: Any) -> "Symbols":
        return self.builder.emit(Op.DIV, other, self)

    def __lt__(self, other: Any) -> "Symbols":
        return self.apply(Op.LT, other)

    def __gt__(self, other: Any) -> "Symbols":
        return self.builder.emit(Op.LT, other, self)


def _for_copying(target: Array, source: np.ndarray) -> tuple[Any, Any]:
    """Return views for `target[:] = source`. Python's own are several times quicker, but convert nothing."""
    return (target.data, source.data) if source.dtype == target.dtype else (target, source)


class BranchError(Exception):
    """These arguments would take another branch of the function than the one on the tape."""


@dataclass(frozen=True, eq=False)
class Tape:
    """A finished tape, made by `TapeBuilder.finish`. It has one set of registers, so it serves one thread at a time.

    Attributes:
        run: The compiled interpreter.
        program: `instructions × 5`: the operation, the register of its result, and those of three operands.
        registers: Their values, with the constants already in place.
        first_argument: The first of the consecutive registers that hold the arguments.
        argument_count: How many of those there are.
        wanted: The registers to read after a run: the product of the guards, and then the flattened results.
        captured: Pairs of a view of some registers and the tensor's memory that fills them before each run.
        layout: For each result, its place in `wanted` and its shape.
    """

    run: Any
    program: np.ndarray
    registers: Array
    first_argument: int
    argument_count: int
    wanted: np.ndarray
    captured: list[tuple[Any, Any]]
    layout: list[tuple[slice, tuple[int, ...]]]

    def __call__(self, arguments: Array) -> list[Array]:
        """Return each result, with a leading axis `runs`, for `runs × a` arguments that are flattened and joined.

        Raises:
            BranchError: If a guard fails.
        """
        results = self._results(arguments)
        return [results[:, span].reshape(len(results), *shape) for span, shape in self.layout]

    def one(self, arguments: Array) -> list[Array]:
        """Return the results of one run, as a call does but without the axis `runs`."""
        results = self._results(arguments[None])
        return [np.ndarray(shape, float, results, 8 * span.start) for span, shape in self.layout]  # the quickest view

    def flat(self, arguments: Array) -> Array:
        """Return a row for each run, with its results flattened and joined."""
        return self._results(arguments)[:, 1:]

    def _results(self, arguments: Array) -> Array:
        runs, count = arguments.shape
        if count != self.argument_count:
            raise ValueError(f"The tape takes {self.argument_count} numbers, got {count}.")
        for registers, source in self.captured:
            registers[:] = source
        results = np.empty((runs, len(self.wanted)))
        if not self.run(self.program, self.registers, self.first_argument, arguments, self.wanted, results):
            raise BranchError
        return results
