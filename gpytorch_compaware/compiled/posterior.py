"""A posterior's prediction at some inputs: the compiled form of `Belief.mean` and `Belief.variance`."""

import math

from gpytorch_compaware.compiled.blas import copy, dot, inner_products, multiply
from gpytorch_compaware.compiled.covariance import covariance, prior_variance
from gpytorch_compaware.compiled.jacobian import mean_jacobian
from gpytorch_compaware.compiled.jit import Array, inline, loop

_STRIP = 16
"""So many columns fill the widest vector."""


@inline
def remaining_variance(prior: float, explained: float, epsilon: float) -> float:
    """Return `belief.remaining_variance` for numbers, given the precision's machine epsilon. NaN stays NaN."""
    return (0.0 if explained > prior else prior - explained) + 4 * epsilon * prior


@inline
def _project_many(out: Array, flipped: Array, cross: Array, root: Array, transposed: bool) -> None:
    """Fill `m × i` with the product of the `m × n` covariance and one root, a strip of the root's columns at a time.

    An exact root is triangular, and to find that a strip ends in zeros is m times cheaper than to multiply them. A
    transposed root is multiplied into the transposed product, which needs no sum across a vector's lanes.
    """
    n, triangular = cross.shape[1], True
    if transposed:
        copy(flipped[:n], cross.T)
    for start in range(0, out.shape[1], _STRIP):
        stop = start + _STRIP
        below = root[start:stop, stop:] if transposed else root[stop:, start:stop]
        triangular = triangular and dot(below, below) == 0
        used = min(stop, n) if triangular else n
        if transposed:
            multiply(flipped[n + start : n + stop], root[start:], flipped[:used], 1.0, False)
        else:
            multiply(out[:, start:stop], cross, root[:used, start:], 1.0, False)
    if transposed:
        copy(out, flipped[n:].T)


@loop(
    "void(f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, :], f8[:, :], f8[:, :], f8[:, :],"
    " i8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, :], b1, b1, f8)"
)
def predict(  # noqa: C901
    out: Array,
    joint: Array,
    jacobian: Array,
    scratch: Array,
    flipped: Array,
    gradients: Array,
    x: Array,
    codes: Array,
    weights: Array,
    samples: Array,
    solution: Array,
    root: Array,
    transposed: bool,
    triangular: bool,
    epsilon: float,
) -> None:
    """Predict at m inputs.

    Args:
        out: `3 × outputs × m`, filled with the shift of the mean, the variance and the prior variance.
        joint: `outputs × m × m`, filled with the covariance, or empty if that is not wanted.
        jacobian: `outputs × m × d`, filled with the mean's, or empty if that is not wanted.
        scratch: `m × (n + i)`, and any further rows of zeros that make the product with the root faster.
        flipped: `(n + i) × m`, more scratch, or empty if the inputs are too few to gain by matrix products.
        gradients: The scratch of `mean_jacobian`.
        x: `m × d`, in Fortran order if there is a `joint`.
        codes: The kernel's `Program`.
        weights: Its weights, with one row or one for each output.
        samples: `d × n`, the data's inputs.
        solution: `outputs × n`, the belief's weights.
        root: `b × n × i`, or `b × i × n` if `transposed`. b is 1 or `outputs`. Each row is adjacent in memory.
        transposed: Which way round the root is.
        triangular: Whether the root is known to be upper triangular, so that half of it need not be read.
        epsilon: The machine epsilon of the data's precision.
    """
    n = samples.shape[1]
    cross, projection = scratch[: len(x), :n], scratch[: len(x), n:]
    if len(jacobian):
        mean_jacobian(jacobian, gradients, codes, weights, x, samples, solution)
    for output in range(len(solution)):
        own = weights[output % len(weights)]
        if output < len(weights):
            covariance(cross, codes, own, x, samples)
        if output < max(len(weights), len(root)):
            if len(flipped):
                _project_many(projection, flipped, cross, root[output % len(root)], transposed)
            elif transposed:
                inner_products(projection, cross, root[output % len(root)], False)
            elif triangular:
                for start in range(0, projection.shape[1], _STRIP):
                    strip = root[output % len(root), : start + _STRIP, start:]
                    multiply(scratch[:, n + start : n + start + _STRIP], scratch, strip, 1.0, False)
            else:
                multiply(scratch[:, n:], scratch, root[output % len(root)], 1.0, False)
        inner_products(out[0, output : output + 1], solution[output : output + 1], cross, False)
        if output >= max(len(weights), len(root)):  # all outputs share one covariance
            copy(out[1:, output], out[1:, 0])
            if len(joint):
                copy(joint[output], joint[0])
            continue
        if len(joint):
            covariance(joint[output], codes, own, x, x.T)
        for i in range(len(x)):
            prior = out[2, output, i] = prior_variance(codes, own, x[i])
            for j in range(0 if len(joint) else i, i + 1):
                explained = dot(projection[i : i + 1], projection[j : j + 1])
                if j < i:
                    joint[output, i, j] = joint[output, j, i] = joint[output, i, j] - explained
                    continue
                out[1, output, i] = remaining_variance(prior, explained, epsilon)
                if len(joint):
                    joint[output, i, i] = out[1, output, i]


@loop("void(f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1], f8)")
def factorise(factors: Array, joint: Array, prior: Array, epsilon: float) -> None:
    """Fill zeroed `outputs × m × m` factors F, upper triangular, so that FᵀF is at least the joint covariance.

    The covariance may be singular or, by rounding, slightly indefinite. Rounding is relative to the `outputs × m` prior
    variance, so a growing share of that is added to the diagonal until a Cholesky factor exists.
    """
    for output in range(len(joint)):
        factor, lift, i = factors[output], 12 * epsilon, 0
        while i < len(factor):
            pivot = joint[output, i, i] + lift * prior[output, i]
            for k in range(i):
                pivot -= factor[k, i] * factor[k, i]
            if pivot <= 0 and prior[output, i] > 0:
                lift, i = 4 * lift, 0
                continue
            scale = 0.0 if pivot <= 0 else 1 / math.sqrt(pivot)
            factor[i, i] = pivot * scale
            for j in range(i + 1, len(factor)):
                entry = joint[output, i, j]
                for k in range(i):
                    entry -= factor[k, i] * factor[k, j]
                factor[i, j] = entry * scale
            i += 1
