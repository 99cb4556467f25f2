"""A frozen kernel as two arrays, which one compiled loop can evaluate whatever the kernel is.

Every kernel of the fast set is a sum of terms, and a term is a scale times some factors. A factor is a correlation or
a dot product, over some weighted columns. The control-affine kernel's uⱼ u′ⱼ is such a dot product. With δ the
differences of two inputs and s = Σ weight · δ², the correlations are:

    RBF, MATERN_…         functions of 2⁻ˢ or of 2^−√s, as in `kernels.radial`
    RATIONAL_QUADRATIC    (1 + s)^−parameter
    COSINE                cos π√s
    PERIODIC              2^(−weight · sin²(π · parameter · δ)), for one column

`codes` lists each factor as its kind, its number of columns and those columns, and ends each term with `END` and 0.
`weights` has a row for each member of the batch, with a column's weight, and a term's scale, in the same places. A
factor's parameter is in the place of its number of columns. A 1 in the place of an RBF or Matérn kind says that its
columns are consecutive and already scaled.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from gpytorch_compaware.compiled.choice import Array

END, DOT, PERIODIC, COSINE, RATIONAL_QUADRATIC, RBF, MATERN_12, MATERN_32, MATERN_52 = range(9)
MATERN_KINDS = {math.inf: RBF, 0.5: MATERN_12, 1.5: MATERN_32, 2.5: MATERN_52}

LARGEST_EXPONENT = 80.0
"""Correlations stop at 2⁻⁸⁰, since denormal numbers are slow."""

_MOST_TERMS = 64
"""A product of sums can multiply out to so many terms that torch, which does not multiply it out, is faster."""

_REACH = 16.0
"""How far from their centre scaled inputs may lie, in about lengthscales, before rounding them loses digits."""


class Factor(NamedTuple):
    """A kind and its columns, with their `b × columns` weights and its `b × 1` parameter. Any axis may be 1 long."""

    kind: int
    columns: list[int]
    weights: Array
    parameter: Array = np.zeros((1, 1))


Term = tuple[Array, list[Factor]]
"""A scale for each batch member, and the factors that it multiplies."""

ONE = np.ones((1, 1))


class NoProgramError(Exception):
    """A kernel cannot be written as a program."""


class ProgramSource(Protocol):
    """What the compiled loops need of a frozen kernel."""

    def terms(self, columns: list[int]) -> list[Term]:
        """Multiply out the kernel, which sees these columns of the input, or raise `NoProgramError`."""

    def hyperparameters(self) -> list[Tensor]:
        """Return its tensors, each with the batch shape followed by two axes."""

    def as_gains(self) -> "tuple[ProgramSource, int] | None":
        """Return a control-affine kernel as one on rows [x, 1, u], and the length of x. None for any other."""


@dataclass(frozen=True, eq=False)
class Program:
    """A kernel for inputs of one width.

    Attributes:
        codes: `length` integers.
        weights: `b × length`, in float64. b is 1 for a kernel with no batch.
        batch_shape: The kernel's, which has at most one axis.
        has_phases: Whether a factor repeats. Float32 then loses a digit for each tenfold of periods.
    """

    codes: Array
    weights: Array
    batch_shape: tuple[int, ...]
    has_phases: bool

    def prescaled(self, member: int, x1: Array, x2: Array) -> tuple[Array, Array, Array, Array]:
        """Return codes, weights and inputs that give one member's matrix with a multiplication less for each column.

        The inputs get a column for each column of each factor, centred and scaled where that is accurate.

        Args:
            member: Its place in the batch, which an unbatched kernel ignores.
            x1: `m × d`.
            x2: `n × d`, which may be x1 itself.

        Returns:
            The codes, a row of weights, and the `c × m` and `c × n` transposed inputs, in their own dtype.
        """
        codes, weights = self.codes.copy(), self.weights[member % len(self.weights)].copy()
        points = np.ascontiguousarray((x2 if x1 is x2 else np.concatenate([x1, x2])).T)
        table, place = [points[:0]], 0
        while place < len(codes):
            entries = slice(place + 2, place + 2 + codes[place + 1])
            columns = points[codes[entries]]
            if codes[place] >= RBF:
                centre = columns[:, -len(x2) :].mean(1, keepdims=True, dtype=np.float64)
                scaled = columns - centre
                scaled *= np.sqrt(weights[entries, None])
                if max(scaled.max(), -scaled.min()) <= _REACH:
                    columns, weights[place] = scaled, 1.0
            codes[entries] = sum(map(len, table)) + np.arange(len(columns))
            table.append(columns)
            place = entries.stop
        points = np.concatenate(table, dtype=x1.dtype)
        return codes, weights.astype(x1.dtype), points[:, : len(x1)], points[:, -len(x2) :]


_programs: WeakKeyDictionary[ProgramSource, dict[int, Program | None]] = WeakKeyDictionary()


def program_of(kernel: ProgramSource, width: int) -> Program | None:
    """Return a kernel's program, or None if it is outside the fast set or does not suit inputs of this width."""
    known = _programs.setdefault(kernel, {})
    if width not in known:
        known[width] = _translate(kernel, width)
    return known[width]


def _translate(kernel: ProgramSource, width: int) -> Program | None:
    try:
        terms = kernel.terms(list(range(width)))
        batch_shape = np.broadcast_shapes(*(tuple(tensor.shape[:-2]) for tensor in kernel.hyperparameters()))
    except (NoProgramError, IndexError, ValueError):  # the torch form will say what is wrong
        return None
    codes: list[int] = []
    placed = []
    for scale, factors in terms:
        for kind, columns, values, parameter in factors:
            placed += [(len(codes) + 1, 1, parameter), (len(codes) + 2, len(columns), values)]
            codes += [kind, len(columns), *columns]
        placed.append((len(codes), 1, scale))
        codes += [END, 0]
    weights = np.zeros((math.prod(batch_shape), len(codes)))
    for start, count, values in placed:
        weights[:, start : start + count] = values
    has_phases = any(factor.kind in (PERIODIC, COSINE) for _, factors in terms for factor in factors)
    return Program(np.array(codes, dtype=np.int64), weights, batch_shape, has_phases)


def times(left: list[Term], right: list[Term]) -> list[Term]:
    """Multiply out two sums of terms."""
    if len(left) * len(right) > _MOST_TERMS:
        raise NoProgramError
    return [(a * b, first + second) for (a, first), (b, second) in product(left, right)]


def batch_rows(hyperparameter: Tensor, count: int) -> Array:
    """Return a `[b ×] 1 × count` or `[b ×] 1 × 1` hyperparameter as a matrix with a row for each batch member."""
    if not hyperparameter.is_cpu or hyperparameter.ndim > 3 or hyperparameter.shape[-1] not in (1, count):
        raise NoProgramError
    return hyperparameter.detach().to(torch.float64).numpy().reshape(-1, hyperparameter.shape[-1])
