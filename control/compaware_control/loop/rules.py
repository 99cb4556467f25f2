"""What each of torch's ATen operations does, on `Symbols`. Others are first decomposed into these by torch itself.

A rule takes the operation's own arguments. Its result may have any shape whose entries are in the right order.
"""

import math
from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np

from compaware_control.loop.instructions import Op
from compaware_control.loop.tape import UNKNOWN, Symbols
from compaware_control.tracing import UntraceableError

MOVES = {
    *("cat", "stack", "clone", "flip", "roll", "repeat", "index", "index_select", "index_copy", "index_put"),
    *("constant_pad_nd", "diag_embed", "tril", "triu", "select_scatter", "slice_scatter", "diagonal_scatter"),
    *("select_backward", "slice_backward", "diagonal_backward"),
}
"""Operations that only rearrange entries, or fill with zeros. Torch does them on the numbers of the registers."""


def _where(condition: Symbols, a: Any, b: Any) -> Symbols:
    return condition.apply(Op.WHERE, a, b)


def _equal(a: Symbols, b: Any) -> Symbols:
    return a.apply(Op.EQ, b)


def truth(x: Symbols) -> Symbols:
    """Return the conversion of values to truth values: 0 where one is zero, and 1 elsewhere."""
    return 1 - _equal(x, 0)


def truncate(x: Symbols) -> Symbols:
    """Return values rounded towards zero, as a conversion to an integer dtype does."""
    return _where(x < 0, 0 - (0 - x).apply(Op.FLOOR), x.apply(Op.FLOOR))


def _divide(a: Symbols, b: Any, rounding_mode: str | None = None) -> Symbols:
    ratio = a / b
    return ratio if rounding_mode is None else ratio.apply(Op.FLOOR) if rounding_mode == "floor" else truncate(ratio)


def _power(base: Any, exponent: Any) -> Symbols:
    if isinstance(exponent, Symbols):
        return exponent.builder.emit(Op.POW, base, exponent)
    return base if exponent == 1 else base * base if exponent == 2 else base.apply(Op.POW, exponent)


def _clamp(x: Symbols, low: Any = None, high: Any = None) -> Symbols:
    x = x if low is None else x.apply(Op.MAXIMUM, low)
    return x if high is None else x.apply(Op.MINIMUM, high)


def _reduction(op: Op, prepare: Callable[[Symbols], Symbols] = lambda x: x) -> Callable[..., Symbols]:
    return lambda x, dim=None, keepdim=False, dtype=None: prepare(x).reduce(op, dim)


def _mean(x: Symbols, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Symbols:
    total = x.reduce(Op.ADD, dim)
    return total / (x.registers.size / max(total.registers.size, 1))


def _norm(x: Symbols, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Symbols:
    if order == 2:
        return (x * x).reduce(Op.ADD, dim).apply(Op.SQRT)
    if order in (0, -math.inf):
        raise UntraceableError(f"it uses a norm of order {order}")
    size = x.apply(Op.ABS)
    return (
        size.reduce(Op.MAXIMUM, dim)
        if order == math.inf
        else _power(_power(size, order).reduce(Op.ADD, dim), 1 / order)
    )


def _extreme(op: Op) -> Callable[..., Any]:
    """Return the rule of `max` or `min`, which along an axis also give the first index of the extreme."""

    def rule(x: Symbols, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return x.reduce(op)
        best, entries = x.reduce(op, dim), x.moved(np.moveaxis, dim, -1)
        count = entries.registers.shape[-1]
        return best, _where(_equal(entries, best[..., None]), np.arange(count), count).reduce(Op.MINIMUM, -1)

    return rule


def _scatter(x: Symbols, dim: int, index: Symbols, source: Any) -> Symbols:
    """Write entries at indices that may depend on the state, as the gradient of `max` does."""
    if not isinstance(source, Symbols) or source.registers.shape != index.registers.shape:
        raise UntraceableError("it uses scatter")
    x, index, source = (each.moved(np.moveaxis, dim, -1) for each in (x, index, source))
    for j in range(index.registers.shape[-1]):
        x = _where(_equal(index[..., j, None], np.arange(x.registers.shape[-1])), source[..., j, None], x)
    return x.moved(np.moveaxis, -1, dim)


def _gather(x: Symbols, dim: int, index: Symbols, sparse_grad: bool = False) -> Symbols:
    x, index = (each.moved(np.moveaxis, dim, -1) for each in (x, index))
    x = x[tuple(slice(size) for size in index.registers.shape[:-1])]
    chosen = _equal(index[..., None], np.arange(x.registers.shape[-1]))
    return _where(chosen, x[..., None, :], 0).reduce(Op.ADD, -1).moved(np.moveaxis, -1, dim)


def _cumulative_sum(x: Symbols, dim: int, dtype: Any = None) -> Symbols:
    entries = x.moved(np.moveaxis, dim, -1)
    return (entries[..., None, :] * np.tri(entries.registers.shape[-1])).reduce(Op.ADD, -1).moved(np.moveaxis, -1, dim)


def _matmul(a: Symbols, b: Symbols) -> Symbols:
    return (a[..., None] * b[..., None, :, :]).reduce(Op.ADD, -2)


def _solve(matrix: Symbols, rhs: Symbols, left: bool = True, check_errors: bool = False) -> tuple[Symbols, ...]:
    """Solve small systems, as with a mass matrix, by Gauss-Jordan elimination with partial pivoting."""
    if not left:
        raise UntraceableError("it solves a system from the right")
    shape, builder = matrix.registers.shape, matrix.builder
    columns = rhs[..., None] if rhs.registers.ndim == 1 or rhs.registers.shape == shape[:-1] else rhs
    batch = np.broadcast_shapes(shape[:-2], columns.registers.shape[:-2])
    parts = [np.broadcast_to(each.registers, batch + each.registers.shape[-2:]) for each in (matrix, columns)]
    rows = [Symbols(builder, row) for row in np.moveaxis(np.concatenate(parts, -1), -2, 0)]
    for i in range(len(rows)):
        for k in range(i + 1, len(rows)):
            swap = rows[k][..., i, None].apply(Op.ABS) > rows[i][..., i, None].apply(Op.ABS)
            rows[i], rows[k] = _where(swap, rows[k], rows[i]), _where(swap, rows[i], rows[k])
        pivot = rows[i] / rows[i][..., i, None]
        rows = [pivot if k == i else row - pivot * row[..., i, None] for k, row in enumerate(rows)]
    solution = np.stack([row.registers[..., len(rows) :] for row in rows], -2)
    return Symbols(builder, solution), *[Symbols(builder, np.array(UNKNOWN))] * 2, builder.constant(0)


_DIRECT = ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "asin", "acos", "atan", "sinh", "cosh", "erf")
RULES: dict[str, Callable[..., Any]] = {
    **{name: methodcaller("apply", Op[name.upper()]) for name in (*_DIRECT, "log1p", "expm1", "floor")},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "neg": lambda x: 0 - x,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: a - _divide(a, b, "floor") * b,
    "fmod": lambda a, b: a - _divide(a, b, "trunc") * b,
    "trunc": truncate,
    "ceil": lambda x: 0 - (0 - x).apply(Op.FLOOR),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply(Op.SQRT),
    "pow": _power,
    "atan2": lambda a, b: a.apply(Op.ATAN2, b),
    "hypot": lambda a, b: (a * a + b * b).apply(Op.SQRT),
    "sigmoid": lambda x: 1 / ((0 - x).apply(Op.EXP) + 1),
    "relu": lambda x: _clamp(x, 0),
    "elu": lambda x, alpha=1, scale=1, slope=1: _where(x > 0, x, (x * slope).apply(Op.EXPM1) * alpha) * scale,
    "leaky_relu": lambda x, slope=0.01: _where(x > 0, x, x * slope),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "maximum": lambda a, b: a.apply(Op.MAXIMUM, b),
    "minimum": lambda a, b: a.apply(Op.MINIMUM, b),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "where": _where,
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": lambda a, b: a.apply(Op.LE, b),
    "ge": lambda a, b: a.builder.emit(Op.LE, b, a),
    "eq": _equal,
    "ne": lambda a, b: 1 - _equal(a, b),
    "isnan": lambda x: 1 - _equal(x, x),
    "isinf": lambda x: _equal(x.apply(Op.ABS), math.inf),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: _equal(x, 0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: truth(a) * b),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _where(a, 1, b)),
    "sum": _reduction(Op.ADD),
    "prod": _reduction(Op.MUL),
    "amax": _reduction(Op.MAXIMUM),
    "amin": _reduction(Op.MINIMUM),
    "any": _reduction(Op.ADD, truth),
    "all": _reduction(Op.MUL, truth),
    "max": _extreme(Op.MAXIMUM),
    "min": _extreme(Op.MINIMUM),
    "mean": _mean,
    "cumsum": _cumulative_sum,
    "linalg_vector_norm": _norm,
    "scatter": _scatter,
    "gather": _gather,
    **dict.fromkeys(("mm", "bmm"), _matmul),
    **dict.fromkeys(("mv", "dot"), lambda a, b: (a * b).reduce(Op.ADD, -1)),
    "addmm": lambda c, a, b, beta=1, alpha=1: c * beta + _matmul(a, b) * alpha,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda a, **_: _solve(a, a.builder.constant(np.eye(a.registers.shape[-1]) + 0 * a.registers))[::3],
    "_to_copy": lambda x, **_: x,
    "copy": lambda x, source, non_blocking=False: source,
    "fill": lambda x, value: value if isinstance(value, Symbols) else x.builder.constant(value),
    "zero": lambda x: x.builder.constant(0),
}
