"""A vector of floats as a numba type, so that a loop can say which values stay in the processor's vector registers.

numba vectorises only the simplest loops by itself, and no exponential. A `Vector` is plain LLVM, which turns it into
AVX-512, AVX2 or NEON instructions, whichever the processor has. It supports `+ - * /` with a vector or a number.

`load` and `store` check no bounds, and take the entries of a row to be adjacent in memory.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

intrinsic: Any = extending.intrinsic  # whose first argument, the typing context, callers do not give

_CHOSEN_FEATURES = vars(config)["CPU_FEATURES"]
_FEATURES = get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES
_BITS = 1024 if "+avx512f" in _FEATURES else 512
"""A vector spans at least two registers, so that one instruction need not wait for the last."""

_FREE_MASKS = "+avx512f" in _FEATURES
"""Whether a load or a store of part of a vector costs no more than of a whole one. If so it needs no branch."""

_FLAGS = ("contract",)  # and no reordering, which would undo the rounding in `_rounded`
_INDEX = ir.IntType(32)


class Vector(types.Type):
    """As many floats of one precision as fit in so many bits."""

    def __init__(self, dtype: types.Float, bits: int) -> None:
        self.dtype, self.lanes = dtype, bits // dtype.bitwidth
        super().__init__(f"Vector({dtype} x {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _sources(bits: int) -> tuple[Any, Any, Any]:
    """Return the three functions that begin work on vectors of some size."""

    @intrinsic
    def lanes(_: Any, like: Any) -> Any:
        """Return how many entries of an array make a vector."""
        return types.intp(like), lambda context, *_: context.get_constant(types.intp, Vector(like.dtype, bits).lanes)

    @intrinsic
    def filled(_: Any, like: Any, value: Any) -> Any:
        """Return a vector in the precision of an array, with one value in every lane."""
        vector = Vector(like.dtype, bits)
        return vector(like, value), lambda context, builder, _, args: _as_vector(
            context, builder, args[1], value, vector
        )

    @intrinsic
    def load(_: Any, matrix: Any, row: Any, start: Any, stop: Any) -> Any:
        """Return the vector that begins at `matrix[row, start]`, with zeros from column `stop` on."""
        return Vector(matrix.dtype, bits)(matrix, types.intp, types.intp, types.intp), _access

    return lanes, filled, load


lanes, filled, load = _sources(_BITS)
wide_lanes, wide_filled, wide_load = _sources(2 * _BITS)  # for a long chain of steps that each wait for the last


@intrinsic
def store(_: Any, matrix: Any, row: Any, start: Any, stop: Any, vector: Any) -> Any:
    """Write a vector from `matrix[row, start]` on, but nothing from column `stop` on."""
    return types.void(matrix, types.intp, types.intp, types.intp, vector), _access


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while (half := value.type.count // 2) > 0:
            parts = (builder.shuffle_vector(value, value, _indices(range(i, i + half))) for i in (0, half))
            value = builder.fadd(*parts, flags=_FLAGS)
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), build


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    """Return the square root of each lane."""
    return vector(vector), lambda _, builder, __, args: _call(builder, "sqrt", args[0].type, args[0].type, args)


@intrinsic
def at_most(_: Any, vector: Any, limit: Any) -> Any:
    """Return each lane or a limit, whichever is less. NaN stays NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        most = _as_vector(context, builder, args[1], limit, vector)
        return builder.select(builder.fcmp_ordered(">", args[0], most, flags=_FLAGS), most, args[0])

    return vector(vector, limit), build


@intrinsic
def decay(_: Any, vector: Any) -> Any:
    """Return 2⁻ᵗ for each lane t from 0 to 126, to about one unit in the last place.

    With −t = n + f for a whole n and |f| ≤ ½, 2ⁿ is written straight into the exponent's bits, and 2ᶠ is a polynomial:
    1, plus f times the Chebyshev series of the rest, cut where it falls below the rounding error.
    """
    terms = [math.log(2) ** k / math.factorial(k) for k in range(1, 20)]
    polynomial = [1.0, *_economised(terms, (-0.5, 0.5), {32: 6, 64: 11}[vector.dtype.bitwidth])]

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, bits, mantissa = _layout(vector, args[0])
        whole, fraction = _rounded(builder, vector, builder.fneg(args[0]))
        power = builder.add(builder.shl(whole, bits(mantissa)), builder.bitcast(kind(1.0), bits))
        return builder.fmul(_horner(builder, polynomial, fraction), builder.bitcast(power, kind), flags=_FLAGS)

    return vector(vector), build


@intrinsic
def sin_pi(_: Any, vector: Any) -> Any:
    """Return sin πt for each lane t that is small enough to have a fraction, to about two units in the last place.

    With t = n + f as in `decay`, it is (−1)ⁿ f times a polynomial in f².
    """
    terms = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(15)]
    polynomial = _economised(terms, (0.0, 0.25), {32: 5, 64: 9}[vector.dtype.bitwidth])

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, bits, _ = _layout(vector, args[0])
        whole, fraction = _rounded(builder, vector, args[0])
        sine = builder.fmul(fraction, _horner(builder, polynomial, builder.fmul(fraction, fraction)))
        sign = builder.shl(whole, bits(vector.dtype.bitwidth - 1))
        return builder.bitcast(builder.xor(builder.bitcast(sine, bits), sign), kind)

    return vector(vector), build


@intrinsic
def log2_1p(_: Any, vector: Any) -> Any:
    """Return log₂(1 + u) for each lane u ≥ 0, to a few units in the last place however small u is. NaN stays NaN.

    With 1 + u = 2ⁿ (1 + f) and √½ ≤ 1 + f < √2, it is n + 2 artanh(s) / ln 2 for s = f / (2 + f), which is under 0.18.
    """
    terms = [2 / math.log(2) / (2 * k + 1) for k in range(15)]
    polynomial = _economised(terms, (0.0, 0.18**2), {32: 4, 64: 8}[vector.dtype.bitwidth])

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, bits, mantissa = _layout(vector, args[0])
        raw = builder.bitcast(builder.fadd(args[0], kind(1.0)), bits)
        whole = builder.ashr(builder.sub(raw, builder.bitcast(kind(0.5**0.5), bits)), bits(mantissa))
        fraction = builder.fsub(builder.bitcast(builder.sub(raw, builder.shl(whole, bits(mantissa))), kind), kind(1.0))
        fraction = builder.select(builder.fcmp_unordered("<", args[0], kind(0.4)), args[0], fraction)  # there n is 0
        ratio = builder.fdiv(fraction, builder.fadd(fraction, kind(2.0)))
        rest = builder.fmul(ratio, _horner(builder, polynomial, builder.fmul(ratio, ratio)), flags=_FLAGS)
        return builder.fadd(builder.sitofp(whole, kind), rest, flags=_FLAGS)

    return vector(vector), build


def _economised(series: list[float], domain: tuple[float, float], length: int) -> list[float]:
    """Return the coefficients of a power series whose Chebyshev series on a domain is cut to some length."""
    cut = Polynomial(series).convert(domain, Chebyshev).truncate(length).convert(kind=Polynomial)
    return cut.coef.astype(float).tolist()


def _layout(vector: Vector, value: Any) -> tuple[Any, Any, int]:
    """Return a vector's LLVM type, that of as many integers of the same size, and the bits of a lane's mantissa."""
    width = vector.dtype.bitwidth
    return value.type, ir.VectorType(ir.IntType(width), vector.lanes), {32: 23, 64: 52}[width]


def _rounded(builder: Any, vector: Vector, value: Any) -> tuple[Any, Any]:
    """Build integers whose low bits are those of the nearest whole numbers, and the fractions that are left."""
    kind, bits, mantissa = _layout(vector, value)
    shifter = kind(1.5 * 2.0**mantissa)  # adding this rounds to a whole number, and leaves it in the lowest bits
    shifted = builder.fadd(shifter, value, flags=_FLAGS)
    fraction = builder.fadd(builder.fsub(shifter, shifted, flags=_FLAGS), value, flags=_FLAGS)
    return builder.bitcast(shifted, bits), fraction


def _horner(builder: Any, polynomial: list[float], value: Any) -> Any:
    result, *coefficients = map(value.type, reversed(polynomial))
    for coefficient in coefficients:
        result = builder.fadd(builder.fmul(result, value, flags=_FLAGS), coefficient, flags=_FLAGS)
    return result


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    """Teach numba an arithmetic operator and its in-place form."""

    def result(left: Any, right: Any) -> Any:
        return left if isinstance(left, Vector) else right if isinstance(right, Vector) else None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        operands = (_as_vector(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    for each in operators:
        type_callable(each)(lambda _: result)
        for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(each, *operands)(build)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


def _access(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Build a `load`, or a `store` if there is a vector among the arguments."""
    matrix, row, start, stop, *stored = args
    vector = signature.args[-1] if stored else signature.return_type
    kind, alignment = context.get_value_type(vector), vector.dtype.bitwidth // 8
    model = context.data_model_manager[signature.args[0]]
    data, stride = model.get(builder, matrix, "data"), builder.extract_value(model.get(builder, matrix, "strides"), 0)
    first = builder.gep(builder.bitcast(data, cgutils.voidptr_t), [builder.mul(row, stride)])
    address = builder.bitcast(builder.gep(builder.bitcast(first, data.type), [start]), kind.as_pointer())
    left = builder.sub(stop, start)

    def masked() -> Any:
        place = [address, _INDEX(alignment), _first_lanes(builder, left, vector.lanes)]
        if stored:
            return _call(builder, "masked.store", kind, ir.VoidType(), [*stored, *place])
        return _call(builder, "masked.load", kind, kind, [*place, kind(0.0)])

    if _FREE_MASKS:
        result = masked()
        return context.get_dummy_value() if stored else result
    with builder.if_else(builder.icmp_signed(">=", left, left.type(vector.lanes)), likely=True) as branches:
        with branches[0]:
            plain = builder.store(*stored, address, alignment) if stored else builder.load(address, align=alignment)
            whole = builder.block
        with branches[1]:
            partial, part = masked(), builder.block
    if stored:
        return context.get_dummy_value()
    result = builder.phi(kind)
    result.add_incoming(plain, whole)
    result.add_incoming(partial, part)
    return result


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    """Build the mask of the first so many lanes. The count may be negative, or more than there are."""
    count = builder.select(builder.icmp_signed("<", count, count.type(0)), count.type(0), count)
    bits = builder.sub(builder.shl(count.type(1), count), count.type(1))
    bits = builder.select(builder.icmp_signed("<", count, count.type(lanes)), bits, count.type(-1))
    return builder.bitcast(builder.trunc(bits, ir.IntType(lanes)), ir.VectorType(ir.IntType(1), lanes))


def _call(builder: Any, name: str, kind: Any, result: Any, args: Any) -> Any:
    """Call the LLVM intrinsic of some name for a kind of vector."""
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, full_name), args)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    return _broadcast(builder, context.cast(builder, value, given, vector.dtype), vector.lanes)


def _broadcast(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, _indices([0] * count))


def _indices(values: Any) -> Any:
    return ir.VectorType(_INDEX, len(values))(list(values))
