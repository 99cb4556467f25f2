"""Conjugate gradients on a small stored matrix: the compiled form of `Subspace.extend` under the `CG` policy.

It takes only regular steps. At the first that is not, because a residual is spent or an action adds nothing, it stops,
and the torch form goes on from there. The method is IterGP-CG (Wenger et al. 2022), as `subspace` states it.
"""

import itertools
import math
import operator

import numpy as np
import torch
from numba import float32
from torch import Tensor

from gpytorch_compaware.compiled.blas import inner_products, multiply
from gpytorch_compaware.compiled.jit import Array, loop, subroutine


def cg(
    covariance: Tensor, targets: Tensor, allowance: Tensor, least: Tensor, most: int, *rules: float | bool
) -> list[Tensor]:
    """Take as many steps as are regular for every system of a batch.

    Args:
        covariance: K̂, `... × n × n`, which broadcasts to the batch shape of the targets.
        targets: `... × n`.
        allowance: `... × n`, the magnitude to allow for each observation.
        least: `...`, the length at which a residual is spent.
        most: The most steps.
        rules: The last five arguments of `_steps`.

    Returns:
        The `... × i × n` actions, their images and the `... × n` residual, in the dtype of the targets, and in float64
        the `... × i × i` factor and the `... × i` coordinates.
    """
    *batch, n = targets.shape
    rows, factors = np.zeros((*batch, 3, most + 1, n)), np.zeros((*batch, most, most))
    coordinates, scratch, count = np.empty((*batch, most)), np.empty((1, most)), most
    rows[..., 2, 0, :] = given = targets.numpy(force=True)
    matrices, allowances, leasts = (each.numpy(force=True) for each in (covariance, allowance, least))
    matrices, allowances = np.ascontiguousarray(matrices, np.float64), np.ascontiguousarray(allowances, np.float64)
    for index in itertools.product(*map(range, batch)):
        matrix = matrices[tuple(map(operator.mod, index[len(index) + 2 - matrices.ndim :], matrices.shape))]
        state = rows[index], factors[index], coordinates[index], scratch
        count = _steps(*state, count, matrix, allowances[index], float(leasts[index]), *rules)
    rows = rows.astype(given.dtype, copy=False)
    vectors = rows[..., 0, :count, :], rows[..., 1, :count, :], rows[..., 2, count, :]
    return [torch.from_numpy(each) for each in (*vectors, factors[..., :count, :count], coordinates[..., :count])]


@subroutine("void(f8[::1], f8[:, ::1], i8, b1)")
def _substitute(values: Array, factor: Array, count: int, transposed: bool) -> None:
    """Multiply the first `count` values by the inverse of a lower triangular factor, or of its transpose."""
    for step in range(count):
        i = count - 1 - step if transposed else step
        values[i] /= factor[i, i]
        for j in range(0 if transposed else i + 1, i if transposed else count):
            values[j] -= values[i] * (factor[i, j] if transposed else factor[j, i])


@subroutine("f8(f8[::1], f8[::1], i8)")
def _dot(left: Array, right: Array, count: int) -> float:
    result = 0.0
    for j in range(count):
        result += left[j] * right[j]
    return result


@loop("i8(f8[:, :, ::1], f8[:, ::1], f8[::1], f8[:, ::1], i8, f8[:, ::1], f8[::1], f8, f8, f8, f8, f8, b1)")
def _steps(
    rows: Array,
    factor: Array,
    coordinates: Array,
    scratch: Array,
    most: int,
    covariance: Array,
    allowance: Array,
    least: float,
    negligible: float,
    rounding: float,
    long_sum: float,
    resolved: float,
    single: bool,
) -> int:
    """Take steps for one system, and return how many were regular.

    Args:
        rows: `3 × (i + 1) × n`, filled with the actions, their images, and the residuals. The first residual is given.
        factor: `i × i` zeros, filled with L.
        coordinates: `i`, filled with Dᵀy.
        scratch: `1 × i`.
        most: The most steps, up to i.
        covariance: K̂, `n × n`.
        allowance: `n`, the magnitude to allow for each observation.
        least: The length at which a residual is spent.
        negligible: The share of a residual below which what is new in it counts as nothing.
        rounding: The relative error of a product.
        long_sum: How much more a sum of n terms rounds.
        resolved: How many times its rounding error a useful action adds.
        single: Whether the actions will be stored in float32.
    """
    actions, images, residuals, small, n = rows[0], rows[1], rows[2], scratch[0], len(covariance)
    for i in range(most):
        action, length = actions[i], math.sqrt(_dot(residuals[i], residuals[i], n))
        inner_products(scratch[:, :i], residuals[i:], images, False)
        _substitute(small, factor, i, False)
        _substitute(small, factor, i, True)
        for j in range(n):
            action[j] = residuals[i + 1, j] = residuals[i, j]
        multiply(actions[i : i + 1], scratch, actions[:i], -1.0, True)
        new = math.sqrt(_dot(action, action, n))
        if not (length > least and new > negligible * length):
            return i
        magnitude = 0.0
        for j in range(n):
            action[j] = float32(action[j] / new) if single else action[j] / new
            magnitude += allowance[j] * action[j] * action[j]

        inner_products(images[i : i + 1], actions[i:], covariance, False)
        inner_products(factor[i : i + 1, :i], images[i:], actions, False)
        _substitute(factor[i], factor, i, False)
        energy = _dot(action, images[i], n)
        floor = rounding * (magnitude + long_sum * abs(energy))
        pivot = energy - _dot(factor[i], factor[i], i) + floor
        if not pivot > resolved * floor > 0:
            return i
        factor[i, i] = math.sqrt(pivot)
        coordinates[i] = (_dot(action, residuals[0], n) - _dot(coordinates, factor[i], i)) / factor[i, i]
        for j in range(i + 1):
            small[j] = coordinates[i] if j == i else 0.0
        _substitute(small, factor, i + 1, True)
        multiply(residuals[i + 1 : i + 2], scratch, images[: i + 1], -1.0, True)
    return most
