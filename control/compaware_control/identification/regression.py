"""Polynomial least squares, for rough questions about data that must not depend on their units."""

import itertools
import math

import numpy as np

_ROWS_PER_FEATURE = 6
_MOST_FEATURES = 120


def polynomials(states: np.ndarray, degree: int, factors: int = 1) -> np.ndarray:
    """Return the `rows × features` monomials of standardised states.

    Args:
        states: `rows × n`.
        degree: The highest degree wanted. It is lowered, though not below 1, until the rows far outnumber the features.
        factors: By how many times the caller will multiply the number of features.
    """
    rows, dim = states.shape
    while degree > 1 and factors * math.comb(dim + degree, dim) > min(rows / _ROWS_PER_FEATURE, _MOST_FEATURES):
        degree -= 1
    columns = np.column_stack([np.ones(rows), standardised(states)])
    choices = list(itertools.combinations_with_replacement(range(1 + dim), degree))
    return columns[:, choices].prod(-1)


def unexplained(features: np.ndarray, targets: np.ndarray, fitted: np.ndarray | slice = np.s_[:]) -> np.ndarray:
    """Return what least squares leaves of the targets, in every row.

    Args:
        features: `rows × features`.
        targets: `rows × ...`.
        fitted: The rows to fit to.
    """
    return targets - features @ np.linalg.lstsq(features[fitted], targets[fitted], rcond=1e-10)[0]


def standardised(values: np.ndarray) -> np.ndarray:
    """Return values with each column shifted to a mean of 0 and scaled to a standard deviation of 1.

    Args:
        values: `rows × columns`. A constant column becomes 0.
    """
    return (values - values.mean(0)) / np.where(varies(values), values.std(0), np.inf)


def varies(values: np.ndarray) -> np.ndarray:
    """Return the `columns` mask of the columns that are not constant.

    Args:
        values: `rows × columns`. A standard deviation of at most 10⁻¹² of a column's largest size counts as rounding.
    """
    return values.std(0) > 1e-12 * np.abs(values).max(0)


def spread_out(count: int, most: int) -> np.ndarray:
    """Return the sorted indices of a random subset of rows, which is the same at every call.

    Args:
        count: How many rows there are.
        most: How many to choose. If there are no more than this, all are chosen.
    """
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))
