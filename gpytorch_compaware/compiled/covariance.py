"""The entries of a kernel's matrix, from its `Program`.

Distances are sums of squared differences, so they are accurate however far the inputs are from the origin. The weights
include `radial.gain`, which makes a squared distance the base-2 exponent (RBF) or its square (Matérn).
"""

import math
from typing import Any

from gpytorch_compaware.compiled.jit import Array, inline, subroutine, unsigned
from gpytorch_compaware.compiled.program import COSINE, DOT, END, LARGEST_EXPONENT, MATERN_12, MATERN_32, PERIODIC, RBF
from gpytorch_compaware.compiled.simd import (
    at_most,
    decay,
    log2_1p,
    sin_pi,
    sqrt,
    store,
    wide_filled,
    wide_lanes,
    wide_load,
)

_LN2 = math.log(2)


@inline
def correlation(kind: int, distance: Any, scale: float) -> Any:
    """Return a scale times a correlation at a vector of scaled distances, which for the RBF kernel are squared."""
    exponent = at_most(distance, LARGEST_EXPONENT)
    value = decay(exponent)
    if kind == MATERN_32:
        return value * (scale + scale * _LN2 * exponent)
    if kind > MATERN_12:
        return value * (scale + exponent * (scale * _LN2 + scale * _LN2**2 / 3 * exponent))
    return value * scale


@inline
def periodic(periods: Any, weight: float) -> Any:
    """Return one column's factor of the periodic kernel, at a vector of differences in periods."""
    sine = sin_pi(periods)
    return correlation(RBF, weight * sine * sine, 1.0)


@inline
def rational_quadratic(squared: Any, alpha: float) -> Any:
    """Return (1 + s)^−α at a vector of squared distances s, whose weights include 1 / 2α."""
    return correlation(RBF, alpha * log2_1p(squared), 1.0)


@subroutine("void(f8[:, :], i8[::1], f8[::1], f8[:, :], f8[:, :])")
def covariance(out: Array, codes: Array, weights: Array, x: Array, samples: Array) -> None:  # noqa: C901
    """Fill an `m × n` matrix, given one row of a program's weights, `m × d` inputs and `d × n` samples."""
    m, n = out.shape
    for i in range(m):
        for j in range(0, n, wide_lanes(out)):
            result, term, place = wide_filled(out, 0.0), wide_filled(out, 1.0), 0
            while place < len(codes):
                kind, first = codes[place], place + 2
                place = first + codes[place + 1]
                value = wide_filled(out, 0.0)
                if kind == END:
                    result += weights[first - 2] * term
                    term = wide_filled(out, 1.0)
                    continue
                if kind == DOT:
                    for k in range(first, place):
                        value += weights[k] * x[i, codes[k]] * wide_load(samples, codes[k], j, n)
                    term *= value
                    continue
                if kind == PERIODIC:
                    difference = wide_load(samples, codes[first], j, n) - x[i, codes[first]]
                    term *= periodic(difference * weights[first - 1], weights[first])
                    continue
                if weights[first - 2]:
                    for k in range(unsigned(codes[first]), unsigned(codes[first] + place - first)):
                        difference = wide_load(samples, k, j, n) - x[i, k]
                        value += difference * difference
                else:
                    for k in range(unsigned(first), unsigned(place)):
                        difference = wide_load(samples, codes[k], j, n) - x[i, unsigned(codes[k])]
                        value += weights[k] * difference * difference
                if kind >= RBF:
                    term *= correlation(kind, value if kind == RBF else sqrt(value), 1.0)
                elif kind == COSINE:
                    term *= sin_pi(sqrt(value) + 0.5)
                else:
                    term *= rational_quadratic(value, weights[first - 1])
            store(out, i, j, n, result)


@subroutine("f8(i8[::1], f8[::1], f8[:])")
def prior_variance(codes: Array, weights: Array, x: Array) -> float:
    """Return k(x, x) for one input. Every correlation is 1 there."""
    result, term, place = 0.0, 1.0, 0
    while place < len(codes):
        kind, first = codes[place], place + 2
        place = first + codes[place + 1]
        if kind == END:
            result += weights[first - 2] * term
            term = 1.0
        elif kind == DOT:
            value = 0.0
            for k in range(first, place):
                value += weights[k] * x[codes[k]] * x[codes[k]]
            term *= value
    return result
