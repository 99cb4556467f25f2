"""Polynomial least squares, for rough questions about data that must not depend on their units."""

import itertools
import math

import numpy as np

_ROWS_PER_FEATURE = 6  # least squares then fits about a sixth of the noise's variance
_MOST_FEATURES = 120  # a fit to a thousand rows then takes some 10 ms
_STRETCHES = 8  # long enough that neighbours in a log do not predict each other, and each half still spans the log
_LEAST_EXCITATION = 0.05  # the share of an input's deviation that the states must leave unexplained
_LEAST_UNSATURATED = 30  # rows, which are `_ROWS_PER_FEATURE` for a linear law of four states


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


def affine_features(states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the `rows × features` terms of f(x) + g(x) u, where f and g are at most cubic."""
    weights = np.column_stack([np.ones(len(inputs)), standardised(inputs)])
    return (polynomials(states, 3, weights.shape[1])[:, None] * weights[..., None]).reshape(len(states), -1)


def is_excited(states: np.ndarray, inputs: np.ndarray, column: int) -> bool:
    """Return whether an input varies in a way that no polynomial of the states, with the other inputs, predicts."""
    signal, others = inputs[:, column], np.delete(inputs, column, 1)
    # A saturated feedback law is far from any polynomial, but its unsaturated part is not.
    free = (signal > signal.min()) & (signal < signal.max())
    if free.sum() >= max(_LEAST_UNSATURATED, len(signal) / 4):
        states, others, signal = states[free], others[free], signal[free]
    if not varies(signal[:, None])[0]:
        return False
    for degree in (1, 3, 5):
        misses = unexplained_elsewhere(np.column_stack([polynomials(states, degree), standardised(others)]), signal)
        if np.sqrt(np.mean(misses**2)) < _LEAST_EXCITATION * signal.std():
            return False
    return True


def unexplained_elsewhere(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the errors of least squares in stretches of rows that it was not fitted to, in no particular order.

    Within one stretch of a log, a polynomial can follow any signal.
    """
    fold = np.arange(len(targets)) * _STRETCHES // len(targets) % 2 == 0
    return np.concatenate([unexplained(features, targets, fitted)[~fitted] for fitted in (fold, ~fold)])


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
