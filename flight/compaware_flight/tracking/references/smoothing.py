"""The smoothest path that a dense table allows, given the precision of its numbers.

A spline through every row would differentiate the rounding: at 50 Hz, 0.05 mm becomes a jerk of 30 m/s³. So each axis
is a penalised quintic spline f (Eilers and Marx, "Flexible Smoothing with B-splines and Penalties", 1996), minimising

    ∫ Σ_k w_k (f⁽ᵏ⁾ − column_k)² + λ(t) (f⁽⁴⁾)² dt

over the columns of position, velocity and acceleration. That is a low-pass filter whose cut-off λ sets. The cut-off
starts low, and is raised only around the rows that the spline misses by more than their precision, so that one sharp
corner does not let the rounding through everywhere.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline, CubicSpline, PPoly
from scipy.linalg import solveh_banded

from compaware_flight.state import Array
from compaware_flight.tracking.references.rounding import precision

_DEGREE, _PENALISED = 5, 4
_LOWEST, _HIGHEST = 3.0, 30.0
"""The cut-offs, in rad/s. The first turns a millimetre into 0.01 m/s³, and no attitude loop follows the second."""
_KNOT_SPACING = 0.04  # s, five to a period at the highest cut-off
_RISE = 1.2  # of the cut-off in one round, which divides the bias by 1.2⁸ ≈ 4
_LONGEST_GAP = 0.6  # s. The penalty bridges a shorter one well, and swings wide over a longer one.

# For positions, velocities and accelerations, in m, m/s and m/s²:
_FINEST = 1e-6, 1e-4, 1e-3  # a precision beyond this changes no flight
_COARSEST = 0.01, 0.1, 0.1  # rounder numbers than this are meant as they stand
_DISAGREEMENT = (0.0, 0.0), (0.05, 0.02), (0.25, 0.2)
"""By what share of its RMS, and by how much more, a column may differ from the derivative of the positions. These are
twice the errors of the derivatives of a brisk path in whole centimetres."""
_PULL = 1e-3  # m beyond their precision by which the other columns may move the positions


def smooth(times: Array, columns: Array) -> tuple[PPoly, list[str]]:
    """Return the path of a dense table, and a note for each thing that it could not honour.

    Args:
        times: `n`, increasing from 0, in s.
        columns: `3 × n × 3`: positions in m, velocities in m/s and accelerations in m/s². NaN is a missing derivative.
    """
    tolerances = np.empty_like(columns)
    for order, axis in np.ndindex(3, 3):
        found = precision(times, columns[order, :, axis], _COARSEST[order])
        tolerances[order, :, axis] = np.maximum(found, _FINEST[order])
    times, columns, tolerances = _with_gaps_filled(times, columns, tolerances)
    fit, notes = _Fit(times), []

    def fitted(used: list[int]) -> BSpline:
        given = [{k: (columns[k, :, axis], tolerances[k, :, axis]) for k in used} for axis in range(3)]
        return BSpline(fit.knots, np.column_stack([fit.coefficients(each) for each in given]), _DEGREE)

    spline = alone = fitted(used := [0])
    for order, name in ((1, "velocities"), (2, "accelerations")):
        if np.isnan(columns[order]).all():
            continue
        derived, (share, floor) = alone(times, order), _DISAGREEMENT[order]
        errors = np.nan_to_num(columns[order] - derived)
        if _rms(errors) <= share * _rms(derived) + floor:
            joint = fitted([*used, order])
            if (np.abs(joint(times) - alone(times)) <= 2 * tolerances[0] + _PULL).all():
                spline, used = joint, [*used, order]
                continue
        row, axis = np.unravel_index(np.abs(errors).argmax(), errors.shape)
        notes.append(
            f"the table's {name} do not match its positions, and were not used: at {times[row]:.2f} s "
            f"{' va'[order]}{'xyz'[axis]} is {columns[order, row, axis]:.3g}, and the positions give "
            f"{derived[row, axis]:.3g}"
        )
    misses = np.abs(spline(times) - columns[0])
    if (misses > _COARSEST[0]).any():
        row = misses.max(axis=1).argmax()
        notes.append(f"the table is not smooth; the path is {1e3 * misses.max():.0f} mm from it at {times[row]:.2f} s")
    breaks = fit.knots[_DEGREE:-_DEGREE]
    terms = [spline(breaks[:-1], order) / math.factorial(order) for order in range(_DEGREE, -1, -1)]
    return PPoly(np.array(terms), breaks), notes


class _Fit:
    """Penalised splines on even knots, for rows at the given `n` times."""

    def __init__(self, times: Array) -> None:
        pieces = math.ceil(times[-1] / _KNOT_SPACING)
        self._times, self._step, self._size = times, times[-1] / pieces, pieces + _DEGREE
        self.knots = self._step * np.arange(-_DEGREE, pieces + _DEGREE + 1)
        inside = np.minimum(times, self.knots[-_DEGREE - 1])  # The last knot may be short of the last time by rounding.
        self._design = [
            BSpline.design_matrix(inside, self.knots[k : len(self.knots) - k], _DEGREE - k) @ self._differences(k)
            for k in range(3)
        ]
        self._snap = self._differences(_PENALISED)

    def coefficients(self, columns: Mapping[int, tuple[Array, Array]]) -> Array:
        """Return the B-spline of one axis, given the `n` values and tolerances of each order of derivative."""
        centre, spans = columns[0][0].mean(), np.gradient(self._times)  # Small numbers keep the solve accurate.
        gram, moments, weights, data = 0.0, 0.0, {}, {}
        for order, (values, tolerance) in columns.items():
            if (known := np.isfinite(values)).any():
                weights[order] = np.median(tolerance[known]) ** -2
                data[order] = values - centre * (order == 0)
                weighted = self._design[order].T @ sparse.diags(weights[order] * spans * known)
                gram, moments = gram + weighted @ self._design[order], moments + weighted @ np.nan_to_num(data[order])

        def solved(cutoff: Array) -> Array:
            penalty = sum(weight * cutoff ** (2 * (order - _PENALISED)) for order, weight in weights.items())
            matrix = gram + self._snap.T @ sparse.diags(self._step * penalty) @ self._snap
            return solveh_banded([np.pad(matrix.diagonal(k), (0, k)) for k in range(_DEGREE + 1)], moments, lower=True)

        cutoff = np.full(self._size - _PENALISED, _LOWEST)
        nearest = np.minimum(np.round(self._times / self._step).astype(int), len(cutoff) - 1)
        while True:
            found, missed = solved(cutoff), np.zeros(len(cutoff), dtype=bool)
            for order, values in data.items():
                misses = np.nan_to_num((self._design[order] @ found - values) / columns[order][1])
                missed[nearest[ndimage.uniform_filter1d(misses**2, 5) > 1]] = True
            if not (missed := missed & (cutoff < _HIGHEST)).any():
                break
            # A miss comes from the penalty within about half a period of it, at the lowest cut-off among them.
            reach = math.ceil(math.pi / cutoff[missed].min() / self._step)
            around = ndimage.maximum_filter1d(missed, 2 * reach + 1)
            cutoff[around] = np.minimum(_RISE * cutoff[around], _HIGHEST)
        # The bias is at the tolerance. One more round takes it well below, and still lets little noise through.
        return solved(np.minimum(_RISE * cutoff, _HIGHEST)) + centre

    def _differences(self, order: int) -> sparse.spmatrix:
        """Return the matrix from a spline's coefficients to those of a derivative."""
        stencil = [(-1) ** (order - k) * math.comb(order, k) / self._step**order for k in range(order + 1)]
        return sparse.diags(stencil, range(order + 1), (self._size - order, self._size), format="csr")


def _with_gaps_filled(times: Array, columns: Array, tolerances: Array) -> tuple[Array, Array, Array]:
    """Add rows in each long gap: those of a pause if it ends where it began, and otherwise of a cubic spline."""
    gaps = np.flatnonzero(np.diff(times) > _LONGEST_GAP)
    if not len(gaps):
        return times, columns, tolerances
    spacing = _LONGEST_GAP / 6
    # Rows that are close together would give the spline the slope of their rounding.
    kept = np.union1d(np.unique(times // spacing, return_index=True)[1], gaps)
    added = np.concatenate([np.arange(times[gap] + spacing, times[gap + 1] - spacing / 2, spacing) for gap in gaps])
    after = np.searchsorted(times, added)
    rows = np.full((3, len(added), 3), np.nan)
    is_pause = (np.abs(columns[0, after] - columns[0, after - 1]) <= 2 * tolerances[0, after]).all(axis=1)
    moving = CubicSpline(times[kept], columns[0, kept], bc_type="natural")(added)
    rows[0] = np.where(is_pause[:, None], columns[0, after], moving)
    return (
        np.insert(times, after, added),
        np.insert(columns, after, rows, axis=1),
        np.insert(tolerances, after, tolerances[:, after], axis=1),
    )


def _rms(vectors: Array) -> float:
    return math.sqrt(np.mean(np.sum(vectors**2, axis=1)))
