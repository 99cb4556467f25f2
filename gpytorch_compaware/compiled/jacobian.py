"""The Jacobian of a posterior mean, from the kernel's `Program`.

A factor's derivative in one of its columns is a slope, which all its columns share, times that column's weight and an
arm: the difference of the inputs for a function of distance, the sample for a dot product, and 1 for a periodic factor,
which has one column. The product rule then gives a term's derivative, with no division by a factor that may be zero.
"""

import math
from typing import Any

from gpytorch_compaware.compiled.blas import inner_products, set_diagonal
from gpytorch_compaware.compiled.covariance import correlation, periodic, rational_quadratic
from gpytorch_compaware.compiled.jit import Array, inline, subroutine
from gpytorch_compaware.compiled.program import (
    COSINE,
    DOT,
    END,
    MATERN_12,
    MATERN_32,
    PERIODIC,
    RATIONAL_QUADRATIC,
    RBF,
)
from gpytorch_compaware.compiled.simd import filled, lanes, load, sin_pi, sqrt, store

_LN2 = math.log(2)

_TINY = 1e-150
"""Added to a distance that divides. Where that is zero so is the arm, and so the derivative, even at a kink."""


@inline
def _radial(kind: int, parameter: float, squared: Any) -> tuple[Any, Any]:
    """Return a function of a weighted squared distance, and twice its derivative in that."""
    if kind == RATIONAL_QUADRATIC:
        value = rational_quadratic(squared, parameter)
        return value, -2 * parameter * value / (1.0 + squared)
    distance = squared if kind == RBF else sqrt(squared) + _TINY
    if kind == COSINE:
        return sin_pi(distance + 0.5), -math.pi * sin_pi(distance) / distance
    decay = correlation(RBF, distance, 1.0)
    if kind == RBF:
        return decay, -2 * _LN2 * decay
    if kind == MATERN_12:
        return decay, -_LN2 * decay / distance
    linear = decay * (1.0 + _LN2 * distance)
    if kind == MATERN_32:
        return linear, -(_LN2**2) * decay
    return linear + _LN2**2 / 3 * squared * decay, -(_LN2**2) / 3 * linear


@subroutine("void(f8[:, :], i8[::1], f8[::1], f8[:], f8[:, :])")
def _factor(out: Array, codes: Array, weights: Array, x: Array, samples: Array) -> None:
    """Fill `2 × n` with the values and the slopes of the factor that the codes and the weights begin with."""
    kind, stop, n = codes[0], 2 + codes[1], out.shape[1]
    for j in range(0, n, lanes(out)):
        value, slope = filled(out, 0.0), filled(out, 1.0)
        if kind == DOT:
            for k in range(2, stop):
                value += weights[k] * x[codes[k]] * load(samples, codes[k], j, n)
        elif kind == PERIODIC:
            periods = (x[codes[2]] - load(samples, codes[2], j, n)) * weights[1]
            value = periodic(periods, weights[2])
            slope = -math.pi * _LN2 * weights[1] * sin_pi(2.0 * periods) * value
        else:
            for k in range(2, stop):
                difference = x[codes[k]] - load(samples, codes[k], j, n)
                value += weights[k] * difference * difference
            value, slope = _radial(kind, weights[1], value)
        store(out, 0, j, n, value)
        store(out, 1, j, n, slope)


@subroutine("void(f8[:, :], f8[:, :], i8[::1], f8[::1], f8[:], f8[:, :])")
def _gradients(out: Array, factors: Array, codes: Array, weights: Array, x: Array, samples: Array) -> None:
    """Fill `d × n` with the derivatives of k(x, samples) in x. `factors` is scratch, with two rows for each."""
    n, place = out.shape[1], 0
    set_diagonal(out, 0.0)
    while place < len(codes):
        end, count = place, 0
        while codes[end] != END:
            _factor(factors[2 * count :], codes[end:], weights[end:], x, samples)
            end, count = end + 2 + codes[end + 1], count + 1
        for factor in range(count):
            kind, first = codes[place], place + 2
            place = first + codes[place + 1]
            own = 0.0 if kind in (DOT, PERIODIC) else 1.0
            other = 1.0 if kind == DOT else -own
            for j in range(0, n, lanes(out)):
                slope = filled(out, weights[end])
                for each in range(count):
                    slope *= load(factors, 2 * each + (each == factor), j, n)
                for k in range(first, place):
                    column = codes[k]
                    arm = (1.0 if kind == PERIODIC else own * x[column]) + other * load(samples, column, j, n)
                    store(out, column, j, n, load(out, column, j, n) + weights[k] * slope * arm)
        place = end + 2


@subroutine("void(f8[:, :, :], f8[:, :], i8[::1], f8[:, ::1], f8[:, :], f8[:, :], f8[:, :])")
def mean_jacobian(
    out: Array, scratch: Array, codes: Array, weights: Array, x: Array, samples: Array, solution: Array
) -> None:
    """Differentiate k(x, samples) · solution in x.

    Args:
        out: `outputs × m × d`, filled with the result.
        scratch: `(d + len(codes)) × n`. A factor has at least three codes, and needs two rows.
        codes: The kernel's `Program`.
        weights: Its weights, with one row or one for each output.
        x: `m × d`.
        samples: `d × n`, with each row adjacent in memory.
        solution: `outputs × n`, likewise.
    """
    width = len(samples)
    gradients, group = scratch[:width], len(solution) // len(weights)
    for member in range(len(weights)):
        outputs = slice(member * group, (member + 1) * group)
        for i in range(len(x)):
            _gradients(gradients, scratch[width:], codes, weights[member], x[i], samples)
            inner_products(out[outputs, i], solution[outputs], gradients, False)
