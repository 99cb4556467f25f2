"""The torch operations that a proof may contain, each written in the arithmetic of symbols.

A rule takes the arguments of the ATen operation of its name, with every tensor that depends on the state replaced by a
`Symbol`. Truth values are 0 and 1. Among several results, None stands for one that has no rule, such as an index.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from compaware_control.enclosure.curves import SOFTPLUS_THRESHOLD, STAIRS
from compaware_control.enclosure.symbols import Symbol, linear
from compaware_control.tracing import UntraceableError, instances


def _lifted(rule: Callable[..., Any], count: int = 2) -> Callable[..., Any]:
    """Return a rule whose first `count` arguments are made symbols, even those that are constant."""

    def lifted(*arguments: Any, **options: Any) -> Any:
        builder = instances(Symbol, arguments)[0].builder
        return rule(*map(builder.lift, arguments[:count]), *arguments[count:], **options)

    return lifted


def _curve(name: str, x: Symbol) -> Symbol:
    return x.step(name)


def _maximum(a: Symbol, b: Symbol) -> Symbol:
    if b.is_constant:
        return a.clamp(b.rows[0])
    return b.clamp(a.rows[0]) if a.is_constant else (a - b).clamp(0) + b


def _minimum(a: Symbol, b: Symbol) -> Symbol:
    return -_maximum(-a, -b)


def _clamp(x: Symbol, low: Any = None, high: Any = None) -> Symbol:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if instances(Symbol, (low, high)):
        return _minimum(_maximum(x, x.builder.lift(low)), x.builder.lift(high))
    return x.clamp(low, high)


def _extreme(pick: Callable[[Symbol, Symbol], Symbol], x: Symbol, dims: Any = (), keepdim: bool = False) -> Symbol:
    """Reduce some axes, or all of them, by a maximum or a minimum."""
    for dim in dims or range(len(x.shape)):
        x = reduce(pick, (linear(torch.narrow, x, dim, index, 1) for index in range(x.shape[dim])))
    return linear(torch.sum, x, dims or None, keepdim)  # this only drops the axes, which now have one entry


def _extreme_with_index(pick: Callable[[Symbol, Symbol], Symbol]) -> Callable[..., Any]:
    return lambda x, dim=None, keepdim=False: (
        _extreme(pick, x) if dim is None else (_extreme(pick, x, [dim], keepdim), None)
    )


def _norm(x: Symbol, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Symbol:
    if order == math.inf:
        return _extreme(_maximum, x.step("abs"), dim, keepdim)
    if order < 1:
        raise UntraceableError(f"it uses a norm of order {order}")
    return linear(torch.sum, (x if order % 2 == 0 else x.step("abs")) ** order, dim, keepdim) ** (1 / order)


def _power(base: Any, exponent: Any) -> Symbol:
    if isinstance(exponent, Symbol):
        return (exponent * exponent.builder.lift(base).step("log")).step("exp")
    return base ** float(exponent)


def _divide(a: Symbol, b: Any, rounding_mode: str | None = None) -> Symbol:
    return a / b if rounding_mode is None else (a / b).step(rounding_mode)


def _atan2(y: Symbol, x: Symbol) -> Symbol:
    unwrapped = y.step("angle", x)
    return unwrapped - (unwrapped / math.tau).step("round") * math.tau


def _asin(x: Symbol) -> Symbol:
    return (x * (1 - x**2) ** -0.5).step("atan")


def _sigmoid(x: Symbol) -> Symbol:
    return (x * 0.5).step("tanh") * 0.5 + 0.5


def _softplus(x: Symbol, beta: float = 1, threshold: float = SOFTPLUS_THRESHOLD) -> Symbol:
    if threshold < SOFTPLUS_THRESHOLD:
        raise UntraceableError(f"it uses softplus with a threshold below {SOFTPLUS_THRESHOLD}, where that jumps")
    return (x * beta).step("softplus") / beta


def _elu(x: Symbol, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Symbol:
    if input_scale <= 0:
        raise UntraceableError("it uses celu with a negative alpha")
    # The curve is the ELU without a kink. Any other has that curve's lower half, and a ReLU mends the upper one.
    return ((x * input_scale).step("elu") * alpha + x.clamp(0) * (1 - alpha * input_scale)) * scale


def _leaky_relu(x: Symbol, slope: Any = 0.01) -> Symbol:
    return x * slope + x.clamp(0) * (1 - slope)


def _gelu(x: Symbol, approximate: str = "none") -> Symbol:
    if approximate == "none":
        return x * ((x * math.sqrt(0.5)).step("erf") + 1) * 0.5
    return x * _sigmoid((x + x**3 * 0.044715) * math.sqrt(8 / math.pi))


def _softmax(x: Symbol, dim: int, half_to_float: bool) -> Symbol:
    weights = x.step("exp")
    return weights / linear(torch.sum, weights, dim, True)


def _solve(a: Symbol, b: Symbol, *, left: bool = True, check_errors: bool = False) -> tuple[Symbol | None, ...]:
    if len(b.shape) == 1 or b.shape == a.shape[:-1]:  # torch then takes b as a batch of vectors
        solution = linear(torch.sum, a.inverse() * linear(torch.unsqueeze, b, -2), -1)
    else:
        solution = _apply_inverse(a, b, left)
    return solution, None, None, None


def _apply_inverse(a: Symbol, b: Symbol, left: bool = True) -> Symbol:
    inverse = a.builder.lift(torch.linalg.inv(a.rows[0])) if a.is_constant else a.inverse()
    return inverse @ b if left else b @ inverse


def _triangle(a: Symbol, upper: bool) -> Symbol:
    return linear(torch.triu if upper else torch.tril, a)


def _solve_triangular(a: Symbol, b: Symbol, *, upper: bool, left: bool = True, unitriangular: bool = False) -> Symbol:
    identity = torch.ones_like(a.rows[0, ..., 0]).diag_embed()
    return _apply_inverse(_triangle(a * (1 - identity) + identity if unitriangular else a, upper), b, left)


def _cholesky(a: Symbol, *, upper: bool = False, check_errors: bool = False) -> tuple[Symbol, None]:
    """Factorise by outer products, which reads one triangle only, as torch does."""
    rest, columns = a.transposed() if upper else a, []
    for index in range(a.shape[-1]):
        column = linear(torch.narrow, _triangle(rest, False), -1, index, 1)
        columns.append(column * linear(torch.narrow, column, -2, index, 1) ** -0.5)
        rest = rest - columns[-1] * columns[-1].transposed()
    factor = _triangle(linear(torch.cat, columns, -1), False)
    return factor.transposed() if upper else factor, None


def _cholesky_solve(b: Symbol, factor: Symbol, upper: bool = False) -> Symbol:
    lower = _triangle(factor.transposed() if upper else factor, False)
    return _apply_inverse(lower.transposed(), _apply_inverse(lower, b))


def _where(condition: Symbol, a: Any, b: Any) -> Symbol:
    a, b = map(condition.builder.lift, (a, b))
    if condition.is_constant:
        return linear(torch.where, condition.rows[0] != 0, a, b)
    return condition * (a - b) + b


def _index_put(x: Symbol, indices: list[Tensor | Symbol | None], values: Any, accumulate: bool = False) -> Symbol:
    """Assign to entries. They may be chosen by the state only as in `x[mask] = number`."""
    mask, values = indices[0], x.builder.lift(values)
    if not instances(Symbol, indices):
        return linear(torch.ops.aten.index_put, x, indices, values, accumulate)
    if len(indices) > 1 or not isinstance(mask, Symbol) or values.shape or accumulate:
        raise UntraceableError("it selects entries by a mask of the state (use torch.where)")
    return _where(mask.reshape(*mask.shape, *[1] * (len(x.shape) - len(mask.shape))), values, x)


def _above(a: Symbol, b: Symbol) -> Symbol:
    return a.between(b.rows[0]) if b.is_constant else (a - b).between(0)


def _unequal(a: Symbol, b: Symbol) -> Symbol:
    return _above(a, b) + _above(b, a)


LINEAR = {
    *("neg", "sum", "mean", "cumsum", "clone", "cat", "stack", "repeat", "flip", "roll", "tril", "triu", "trace"),
    *("diag_embed", "index", "index_select", "gather", "constant_pad_nd", "select_scatter", "slice_scatter"),
    *("diagonal_scatter", "select_backward", "slice_backward"),
}
"""Operations that only move or add up entries, and so can be run on each atom's coefficients."""

COMPARISONS: dict[str, Callable[..., Any]] = {
    "gt": _lifted(_above),
    "lt": _lifted(lambda a, b: _above(b, a)),
    "ge": _lifted(lambda a, b: 1 - _above(b, a)),
    "le": _lifted(lambda a, b: 1 - _above(a, b)),
    "eq": _lifted(lambda a, b: 1 - _unequal(a, b)),
    "ne": _lifted(_unequal),
}
"""Operations from numbers to truth values."""

SWITCHES = {*COMPARISONS, "sign", "sgn"}
"""Operations by which a function switches between pieces that need not meet."""

RULES: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **{name: partial(_curve, name) for name in ("abs", "sin", "cos", "exp", "log", "tanh", "atan", "erf", *STAIRS)},
    # Copies and arithmetic
    "_to_copy": lambda x, **_: x,
    "copy": lambda _, source, non_blocking=False: source,
    "fill": lambda _, value: value,
    "zero": lambda _: 0.0,
    "index_put": _lifted(_index_put, 1),
    "add": _lifted(lambda a, b, *, alpha=1: a + b * alpha),
    "sub": _lifted(lambda a, b, *, alpha=1: a - b * alpha),
    "rsub": _lifted(lambda a, b, alpha=1: b - a * alpha),
    "mul": _lifted(operator.mul),
    "div": _lifted(_divide, 1),
    "pow": _power,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "reciprocal": lambda x: x**-1,
    "hypot": _lifted(lambda a, b: (a**2 + b**2) ** 0.5),
    "linalg_vector_norm": _norm,
    # Matrices
    **dict.fromkeys(("mm", "bmm"), _lifted(operator.matmul)),
    **dict.fromkeys(("mv", "dot"), _lifted(lambda a, b: linear(torch.sum, a * b, -1))),
    **dict.fromkeys(("addmm", "baddbmm"), _lifted(lambda c, a, b, *, beta=1, alpha=1: c * beta + a @ b * alpha, 3)),
    "_linalg_solve_ex": _lifted(_solve),
    "linalg_inv_ex": lambda a, *, check_errors=False: (a.inverse(), None),
    "linalg_solve_triangular": _lifted(_solve_triangular),
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _lifted(_cholesky_solve),
    # Angles
    "tan": lambda x: x.step("sin") / x.step("cos"),
    "asin": _asin,
    "acos": lambda x: math.pi / 2 - _asin(x),
    "atan2": _lifted(_atan2),
    "remainder": _lifted(lambda a, b: a - _divide(a, b, "floor") * b, 1),
    "fmod": _lifted(lambda a, b: a - _divide(a, b, "trunc") * b, 1),
    "floor_divide": _lifted(lambda a, b: _divide(a, b, "floor"), 1),
    # Exponentials
    "sinh": lambda x: (x.step("exp") - (-x).step("exp")) * 0.5,
    "cosh": lambda x: (x.step("exp") + (-x).step("exp")) * 0.5,
    "expm1": lambda x: x.step("exp") - 1,
    "log1p": lambda x: (x + 1).step("log"),
    "logaddexp": _lifted(lambda a, b: (a - b).step("softplus") + b),
    "logsumexp": lambda x, dim, keepdim=False: linear(torch.sum, x.step("exp"), dim, keepdim).step("log"),
    # Activations
    "relu": lambda x: x.clamp(0),
    "leaky_relu": _leaky_relu,
    "_prelu_kernel": _leaky_relu,
    "elu": _elu,
    "celu": lambda x, alpha=1.0: _elu(x, alpha, 1, 1 / alpha),
    "softplus": _softplus,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "gelu": _gelu,
    "mish": lambda x: x * _softplus(x).step("tanh"),
    "_softmax": _softmax,
    # Kinks
    "maximum": _lifted(_maximum),
    "minimum": _lifted(_minimum),
    "amax": partial(_extreme, _maximum),
    "amin": partial(_extreme, _minimum),
    "max": _extreme_with_index(_maximum),
    "min": _extreme_with_index(_minimum),
    **dict.fromkeys(("clamp", "clamp_min"), _lifted(_clamp, 1)),
    "clamp_max": _lifted(lambda x, high: _clamp(x, None, high), 1),
    "hardtanh": lambda x, low=-1.0, high=1.0: x.clamp(low, high),
    # Jumps and logic
    **dict.fromkeys(("sign", "sgn"), lambda x: x.between(0) - (-x).between(0)),
    "where": _lifted(_where, 1),
    "masked_fill": _lifted(lambda x, mask, value: _where(mask, value, x)),
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda x: 1 - x),
    **dict.fromkeys(("bitwise_and", "logical_and"), _lifted(operator.mul)),
    **dict.fromkeys(("bitwise_or", "logical_or"), _lifted(lambda a, b: 1 - (1 - a) * (1 - b))),
}
