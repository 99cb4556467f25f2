"""What the loops of an exact window and of a compressed one share. `streaming.compiled_window` describes the arrays.

Most of those loops take a tuple of the arrays that every window has, and then arguments of their own. `member` counts
the b distinct covariances, and g outputs share each.
"""

import math

from gpytorch_compaware.compiled.blas import dot
from gpytorch_compaware.compiled.jit import Array, loop, subroutine
from gpytorch_compaware.compiled.posterior import remaining_variance

WINDOW = "Tuple((i8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1]))"
"""The codes, weights, noise, samples, directions, table and scratch."""

Arrays = tuple[Array, ...]
EPSILON = 2.0**-52


@loop("b1(f8[:, :], f8[:, :])")
def are_finite(x: Array, y: Array) -> bool:
    """Return whether the squares of two matrices have a finite sum."""
    squares = 0.0
    for matrix in (x, y):
        for i in range(len(matrix)):
            for j in range(matrix.shape[1]):
                squares += matrix[i, j] * matrix[i, j]
    return math.isfinite(squares)


@subroutine("void(f8[:, ::1], i8, f8[:, :], f8[:, :], i8)")
def write_sample(samples: Array, place: int, x: Array, y: Array, index: int) -> None:
    """Write `x[index]`, and under it `y[:, index]`, into a column of the samples."""
    width = x.shape[1]
    for k in range(len(samples)):
        samples[k, place] = x[index, k] if k < width else y[k - width, index]


@subroutine("void(f8[:, :], f8[:, :], f8[:, :], f8)")
def write_prediction(out: Array, projection: Array, coordinates: Array, prior: float) -> None:
    """Fill `2 × g` with the means and variances, from the `1 × i` k(x, X) D, the `i × g` Dᵀy and the prior variance."""
    variance = remaining_variance(prior, dot(projection, projection), EPSILON)
    for k in range(out.shape[1]):
        mean = 0.0
        for j in range(projection.shape[1]):
            mean += projection[0, j] * coordinates[j, k]
        out[0, k], out[1, k] = mean, variance
