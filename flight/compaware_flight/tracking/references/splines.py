"""Piecewise polynomials from a config's rows: through waypoints, or as Crazyswarm gives them."""

import math

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly
from scipy.sparse.linalg import spsolve

from compaware_flight.errors import InputError
from compaware_flight.state import Array
from compaware_flight.tracking.reference_config import ReferenceConfig
from compaware_flight.tracking.references.rounding import is_dense, unrounded
from compaware_flight.tracking.references.smoothing import smooth
from compaware_flight.tracking.trajectory import Curve, Target

_MOST_DISAGREEMENT = 1.25
"""The RMS by which the mean velocity of each leg's ends may differ from the leg's own, over the RMS of the latter.
Stopping at every waypoint gives 1. Swapped axes give √2, and a wrong sign 2."""

_LAST_DIGIT = 1e-6  # Crazyswarm's tools write six decimals
_WIDEST_JOIN = 5e-3, 0.1  # m and m/s; a wider gap between two pieces would be felt as a jolt

_POWERS = np.arange(8)
_FACTORS = np.array([[math.perm(power, order) for power in range(8)] for order in range(5)], dtype=float)
"""What differentiating `order` times multiplies the coefficient of each power by."""


def through_waypoints(config: ReferenceConfig) -> tuple[PPoly, PPoly | None, list[str]]:
    """Return the position and the yaw of a config's waypoints, in the time since the first, and notes on them."""
    rows = np.array(config.waypoints)
    times, columns = unrounded(rows[:, 0] - rows[0, 0], rows[:, 1:]), np.full((3, len(rows), 3), np.nan)
    columns[0] = rows[:, 1:]
    for order, given in ((1, config.velocities), (2, config.accelerations)):
        if given:
            columns[order] = np.array(given, dtype=float)
    yaws = np.array(config.yaws or [None] * len(rows), dtype=float)
    yaw = headings(times, yaws)
    if config.spline == "auto" and is_dense(times):
        position, notes = smooth(times, columns)
        return position, yaw, notes

    notes = []
    legs = np.diff(columns[0], axis=0) / np.diff(times)[:, None]
    errors = (columns[1, 1:] + columns[1, :-1]) / 2 - legs
    if config.spline == "cubic" and np.isfinite(columns[1:]).any():
        notes.append("the waypoints' velocities and accelerations were not used, since reference.spline is cubic")
        columns[1:] = np.nan
    elif np.nansum(errors**2) > _MOST_DISAGREEMENT**2 * np.sum(legs**2):
        leg = np.nansum(errors**2, axis=1).argmax() + 1
        notes.append(
            f"the waypoints' velocities do not match their positions, least of all from waypoint {leg} to {leg + 1}, "
            "so only the positions were used"
        )
        columns[1:] = np.nan
    if config.spline == "minimum_snap" or np.isfinite(columns[1:]).any():
        return _minimum_snap(times, columns), yaw, notes
    return CubicSpline(times, columns[0], bc_type="natural"), yaw, notes


def from_pieces(config: ReferenceConfig) -> tuple[PPoly, PPoly]:
    """Return the position and the yaw of a config's `polynomials`, in the time since the first began.

    Raises:
        InputError: If a piece does not begin where the last one ends, or not at its velocity.
    """
    rows = np.array(config.polynomials)
    durations, terms = rows[:, 0], rows[:, 1:].reshape(-1, 4, 8)
    for piece, duration in enumerate(durations[:-1]):
        ends = _FACTORS[:2] * duration ** np.maximum(_POWERS - [[0], [1]], 0)
        gaps = terms[piece + 1, :3, :2] - terms[piece, :3] @ ends.T
        # The rounding of the highest powers grows to centimetres in a piece of 5 s, so they take up the gap.
        is_rounding = (np.abs(gaps) <= _LAST_DIGIT * ends.sum(axis=1)).all(axis=1)
        terms[piece, :3, 6:] += np.linalg.solve(ends[:, 6:], gaps.T).T * is_rounding[:, None]
        sizes = np.linalg.norm(gaps[~is_rounding], axis=0)
        for size, widest, unit in zip(sizes, _WIDEST_JOIN, ("m", "m/s"), strict=True):
            if size > widest:
                raise InputError(
                    f"reference.polynomials: piece {piece + 2} begins {size:.3g} {unit} from where piece {piece + 1} "
                    "ends; the powers rise from ^0, in the seconds since each piece began"
                )
    breaks, falling = np.append(0.0, np.cumsum(durations)), terms.transpose(2, 0, 1)[::-1]
    return PPoly(falling[:, :, :3], breaks), PPoly(falling[:, :, 3], breaks)


def headings(times: Array, yaws: Array) -> PPoly | None:
    """Return a yaw that turns the shorter way between `n` headings in rad, and never overshoots. NaN is no heading."""
    if not (known := np.isfinite(yaws)).any():
        return None
    turned = np.unwrap(yaws[known])
    # One more second at each end keeps the nearest heading there, and starts and ends each turn at rest.
    return PchipInterpolator(np.r_[times[0] - 1, times[known], times[-1] + 1], np.r_[turned[0], turned, turned[-1]])


def as_curve(position: PPoly) -> Curve:
    """Return a piecewise polynomial with `3` values as a `Curve`, which evaluates all four derivatives in one call."""
    terms = [position.derivative(order).c for order in range(4)]
    padded = [np.pad(each, ((len(terms[0]) - len(each), 0), (0, 0), (0, 0))) for each in terms]
    rows = PPoly(np.stack(padded, axis=2), position.x)
    return lambda time: Target(*rows(time))


def _minimum_snap(times: Array, columns: Array) -> PPoly:
    """Return the path of least ∫ snap² through `3 × n × 3` positions, velocities and accelerations. NaN is free.

    Each leg is the polynomial of degree 7 that its ends' first four derivatives fix, and the free ones are solved for
    (Richter, Bry and Roy, "Polynomial Trajectory Planning for Aggressive Quadrotor Flight", 2016). An end of the path
    is at rest unless its velocity is given.
    """
    durations, count = np.diff(times), len(times)
    to_terms = np.linalg.inv(np.vstack([_FACTORS[:4] * np.eye(4, 8), _FACTORS[:4]]))  # for a leg of unit length
    snap = np.outer(_FACTORS[4], _FACTORS[4]) / np.maximum(_POWERS[:, None] + _POWERS - 7, 1)
    scales = durations[:, None] ** (_POWERS % 4)
    blocks = (to_terms.T @ snap @ to_terms) * scales[:, :, None] * scales[:, None, :] / durations[:, None, None] ** 7
    ends = 4 * np.arange(count - 1)[:, None] + _POWERS
    cost = sparse.csr_matrix((blocks.ravel(), (np.repeat(ends, 8, axis=1).ravel(), np.tile(ends, 8).ravel())))

    derivatives = np.concatenate([columns, np.full((1, count, 3), np.nan)]).transpose(1, 0, 2)
    for end in (derivatives[0], derivatives[-1]):
        if not np.nan_to_num(end[1]).any():
            end[:] = np.nan_to_num(end)
    values = derivatives.reshape(-1, 3)
    for axis in values.T:
        if (free := np.isnan(axis)).any():
            # A trace of damping settles what too few rows leave open, such as the jerk of a single leg.
            matrix = cost[free][:, free]
            matrix = matrix + 1e-12 * sparse.diags(matrix.diagonal())
            axis[free] = spsolve(matrix.tocsc(), -cost[free][:, ~free] @ axis[~free])
    terms = to_terms @ (values[ends] * scales[:, :, None]) / (durations[:, None] ** _POWERS)[:, :, None]
    return PPoly(terms.transpose(1, 0, 2)[::-1], times)
