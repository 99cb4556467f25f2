"""What a whole flight shows of the vehicle and the air: drag, wind, hover thrust and lags, each with a 95 % interval.

With s the specific force Δv/Δt + g, v the velocity and w the wind, all in the body frame, and u the thrust:

    s_xy = −k (v − w)_xy + b                  rotor drag (Faessler, Franchi and Scaramuzza 2018), and a trim b
    u − ū (s_z − g) / g = hover + drift t + c₁ v_z + c₂ |v_xy|²

Both are fitted by least squares to means over half a second. Gusts make the residuals correlated, so their variance is
multiplied by their integrated autocorrelation time. A vehicle that never turns cannot tell wind from trim, so the trim
has a prior, which widens the wind's interval.

A lag is the shift that best correlates the changes of a command with those of the response, so it is the sum of the
delay and the time constant. Its interval is the jackknife's over blocks of the flight.

These use hindsight, and no forecast depends on them. A figure is left out unless the flight determines it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import stdtrit

from compaware_flight.geometry import body_z, rotation_matrix
from compaware_flight.logs.formats import RUN_FOLDER
from compaware_flight.logs.tracks import Log, LoggedTrack
from compaware_flight.state import GRAVITY, HOVER, Array

Figure = dict[str, Any]
"""A `value` and the half-width of its 95 % interval, `error`."""

_WINDOW = 0.5  # s
_LEAST_WINDOWS = 12
_TRIM = 0.1  # m/s², the prior deviation of b: a tilt of 0.6°
_LEAST_RELATIVE_ERROR = 0.005  # of the hover thrust, for what the model leaves out
_LAG_WINDOW = 0.1  # s
_SHIFTS = np.arange(-0.1, 0.6, 0.005)  # s
_BLOCKS = 8
_LEAST_CORRELATION = 0.6


def identify(log: Log, mass: float) -> dict[str, Figure]:
    """Return the figures that a flight determines.

    Args:
        log: The flight.
        mass: In kg.

    Returns:
        Any of `drag` in 1/s; `wind`, its x and y in m/s; `hover_thrust` in N or `hover_throttle`, at mid-flight;
        `hover_drift`, as a share of that for each minute; and `thrust_lag` and `attitude_lag` in s.
    """
    windows = [_window_means(track) for track in log.tracks]
    time, force, velocity, axes, thrust = (np.concatenate(parts) for parts in zip(*windows, strict=True))
    figures: dict[str, Figure | None] = {}
    if len(time) >= _LEAST_WINDOWS:
        figures |= _drag_and_wind(force, velocity, axes)
        name = "hover_thrust" if log.tracks[0].throttle is None else "hover_throttle"
        figures[name], figures["hover_drift"] = _hover(time, force, velocity, thrust)
    if log.format != RUN_FOLDER:  # a flight records its thrust after its own model of the lag
        figures["thrust_lag"] = _lag(log, lambda track: _thrust_response(track, mass), log.ages[0])
    figures["attitude_lag"] = _lag(log, _attitude_response, log.ages[1])
    return {name: figure for name, figure in figures.items() if figure is not None}


def _edges(time: Array, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last samples of successive windows of about a length in s, without those at a gap."""
    edges = np.unique(time.searchsorted(np.arange(time[0], time[-1], length) - length / 4))
    whole = np.diff(time[edges]) < max(2.5 * length, 1.5 * np.median(np.diff(time)))
    return edges[:-1][whole], edges[1:][whole]


def _body_impulse(track: LoggedTrack) -> Array:
    """Return the `n × 3` integral of the specific force in the body frame, in m/s."""
    rotation = rotation_matrix(track.attitude)
    change = np.diff(track.velocity, axis=0) + np.outer(np.diff(track.time), HOVER)
    in_body = np.einsum("nji,nj->ni", rotation[1:] + rotation[:-1], change / 2)
    return np.vstack([np.zeros(3), np.cumsum(in_body, axis=0)])


def _integral(time: Array, values: Array) -> Array:
    return cumulative_trapezoid(values, time, axis=0, initial=0)


def _window_means(track: LoggedTrack) -> list[Array]:
    """Return the times, and the means of s, of v, of the body's x and y axes in the world's x and y, and of u."""
    time, rotation = track.time, rotation_matrix(track.attitude)
    first, last = _edges(time, _WINDOW)
    velocity = np.einsum("nji,nj->ni", rotation, track.velocity)
    thrust = track.thrust if track.throttle is None else track.throttle
    series = (velocity, rotation[:, :2, :2].swapaxes(1, 2).reshape(-1, 4), thrust[:, None])
    integrals = [_body_impulse(track), *(_integral(time, values) for values in series)]
    seconds = (time[last] - time[first])[:, None]
    return [time[first] + seconds[:, 0] / 2, *((each[last] - each[first]) / seconds for each in integrals)]


def _drag_and_wind(force: Array, velocity: Array, axes: Array) -> dict[str, Figure]:
    trim = np.broadcast_to(np.eye(2), (len(force), 2, 2))
    design = np.concatenate([-velocity[:, :2, None], axes.reshape(-1, 2, 2), trim], axis=2)
    (drag, *push), spread = _least_squares(design, force[:, :2], [10, 100, 100, _TRIM, _TRIM])
    if not np.sqrt(spread[0, 0]) < drag / 2:
        return {}
    figures: dict[str, Figure] = {"drag": {"value": drag, "error": np.sqrt(spread[0, 0])}}
    # The fit gives k w, so the interval of w follows by the delta method.
    wind = np.array(push[:2]) / drag
    slopes = np.column_stack([-wind, np.eye(2)]) / drag
    error = np.sqrt(np.diag(slopes @ spread[:3, :3] @ slopes.T))
    if error.max() < max(1.0, np.linalg.norm(wind) / 2):
        figures["wind"] = {"value": wind, "error": error}
    return figures


def _hover(time: Array, force: Array, velocity: Array, thrust: Array) -> tuple[Figure | None, Figure | None]:
    if not (usual := thrust.mean()) > 0:
        return None, None
    target = thrust / usual - (force[:, 2:] - GRAVITY) / GRAVITY
    minutes = (time - time.mean()) / 60
    design = np.column_stack([np.ones_like(time), minutes, velocity[:, 2], (velocity[:, :2] ** 2).sum(axis=1)])
    (hover, drift, _, _), spread = _least_squares(design[:, None], target, [100, 10, 0.05, 0.005])
    error, drift_error = np.hypot(np.sqrt(np.diag(spread)[:2]), [_LEAST_RELATIVE_ERROR, 0])
    return (
        {"value": usual * hover, "error": usual * error} if error < 0.1 * hover else None,
        {"value": drift, "error": drift_error} if drift_error < abs(drift) / 2 and np.ptp(minutes) > 0.5 else None,
    )


def _least_squares(design: Array, target: Array, deviations: Sequence[float]) -> tuple[Array, Array]:
    """Fit `n × m × k` regressors to `n × m` targets, under a zero-mean prior with the given deviations.

    Returns:
        The `k` coefficients, and their covariance scaled so that its diagonal holds the squared 95 % half-widths.
    """
    gram, moment = np.einsum("nmi,nmj->ij", design, design), np.einsum("nmi,nm->i", design, target)
    prior, variance, independent = np.diag(1 / np.square(deviations)), 1e-4, float(len(target))
    for _ in range(2):  # the first pass gives the residuals
        covariance = np.linalg.inv(gram / variance + prior)
        coefficients = covariance @ moment / variance
        residuals = target - design @ coefficients
        independent = len(target) / _autocorrelation_time(residuals)
        variance = max(np.mean(residuals**2) * len(target) / independent, 1e-10)
    return coefficients, covariance * stdtrit(max(independent - len(gram), 1), 0.975) ** 2


def _autocorrelation_time(residuals: Array) -> float:
    """Return 1 + 2 Σ ρ of `n × m` residuals, summed until the autocorrelation ρ first turns negative."""
    total, power = 1.0, (residuals**2).sum()
    for lag in range(1, min(len(residuals) // 2, 200)):
        product = (residuals[lag:] * residuals[:-lag]).sum()
        if product <= 0:
            break
        total += 2 * product / power
    return total


def _thrust_response(track: LoggedTrack, mass: float) -> tuple[Array, Array]:
    return _integral(track.time, track.thrust[:, None] / mass), _body_impulse(track)[:, 2:]


def _attitude_response(track: LoggedTrack) -> tuple[Array, Array] | None:
    if track.commanded_axis is None:
        return None
    known = np.abs(track.commanded_axis).max(axis=1) <= 1.001
    if known.mean() < 0.9:
        return None
    command = np.column_stack(
        [np.interp(track.time, track.time[known], track.commanded_axis[known, i]) for i in (0, 1)]
    )
    return _integral(track.time, command), _integral(track.time, body_z(track.attitude)[:, :2])


def _lag(log: Log, integrals: Callable[[LoggedTrack], tuple[Array, Array] | None], age: float) -> Figure | None:
    """Return the lag between a command and its response, given their `n × k` integrals and the command's age in s."""
    parts = [_products(track.time, *pair) for track in log.tracks if (pair := integrals(track)) is not None]
    products = np.concatenate([np.empty((0, 3, len(_SHIFTS))), *parts])
    if len(products) < 5 * _BLOCKS:
        return None
    blocks = np.array([block.sum(axis=0) for block in np.array_split(products, _BLOCKS)])
    whole = blocks.sum(axis=0)
    cross, command, response = np.concatenate([[whole], whole - blocks]).swapaxes(0, 1)
    correlations = cross / np.sqrt(np.maximum(command * response, 1e-24))
    best, *jackknife = correlations.argmax(axis=1)
    spread = stdtrit(_BLOCKS - 1, 0.975) * np.sqrt(_BLOCKS - 1) * _SHIFTS[jackknife].std()
    # The samples do not show when, between two of them, a command changed.
    value, error = _SHIFTS[best] + age, np.hypot(spread, 0.01 + 0.25 / log.rate)
    inside = 0 < best < len(_SHIFTS) - 1 and value > error
    plain = correlations[0, best] > _LEAST_CORRELATION and error < max(0.04, value / 2)
    return {"value": value, "error": error} if inside and plain else None


def _products(time: Array, command: Array, response: Array) -> Array:
    """Return `windows × 3 × shifts`: xy, xx and yy for the changes x of the command and y of the response."""
    first, last = _edges(time, _LAG_WINDOW)
    inside = (time[first] - _SHIFTS[-1] >= time[0]) & (time[last] - _SHIFTS[0] <= time[-1])
    first, last = first[inside], last[inside]
    seconds = (time[last] - time[first])[:, None]
    products = np.zeros((max(len(first) - 2, 0), 3, len(_SHIFTS)))
    for commanded, measured in zip(command.T, response.T, strict=True):
        start, end = (np.interp(time[edge, None] - _SHIFTS, time, commanded) for edge in (first, last))
        means = (end - start) / seconds, (measured[last] - measured[first])[:, None] / seconds
        # Windows two apart share no sample, and their difference is free of slow disturbances.
        x, y = (each[2:] - each[:-2] for each in means)
        products += np.stack(np.broadcast_arrays(x * y, x * x, y * y), axis=1)
    return products
