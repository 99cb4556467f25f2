"""Finding the jumps of an estimate that the log does not mark.

A reset of the estimator changes the state between two samples and moves nothing. A real jolt changes the velocity too,
but an accelerometer feels it, the position follows it, and it takes time. So a step is a reset if:

- the position or the attitude leaps; or
- the velocity steps and the accelerometer did not feel it; or, without an accelerometer,
- the velocity steps and the position carries on as before; or
- the velocity changes, within one sample, by more than a jolt in the air plausibly could.

Each step is compared with its neighbours and with the noise around it, so nothing depends on the vehicle. A flight
cannot wait for the samples after a step, and has `link.jumps` instead.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import percentile_filter

from compaware_flight.geometry import rotation_matrix
from compaware_flight.logs.recording import RESET, Recording
from compaware_flight.logs.timeline import Event, Mask
from compaware_flight.state import GRAVITY, HOVER, Array

_LONGEST_STEP = 0.5  # s; nothing can be said across a longer one
_NOISE_MARGIN = 6.0  # times the 80th percentile of the steps nearby
LEAST_LEAP = 0.25  # m
_LEAST_TURN = 0.3  # rad
LEAST_STEP = 0.15  # m/s
_HARDEST_JOLT = 4 * GRAVITY  # m/s²
_IMPLAUSIBLE_STEP = (0.3, 1.0)  # m/s, the range to which the hardest jolt over one sample is clipped
_WITNESS = 0.5  # s on each side of a step in which the position is watched


def find_jumps(recording: Recording) -> list[Event]:
    """Find where the estimator's position, velocity or attitude jumps.

    Args:
        recording: With increasing times.

    Returns:
        A reset at the first sample after each jump; none with fewer than six samples.
    """
    if len(recording.time) < 6:
        return []
    steps = np.diff(recording.time)
    change = np.diff(recording.velocity, axis=0)
    slip = np.diff(recording.position, axis=0) - (recording.velocity[1:] + recording.velocity[:-1]) / 2 * steps[:, None]
    # A jolt at either end of a step moves the vehicle by up to half the change of velocity times the step.
    leaps = _stands_out(_size(_excess(slip, steps)), LEAST_LEAP + _size(change) * steps / 2)
    cosines = np.abs((recording.attitude[1:] * recording.attitude[:-1]).sum(axis=1, keepdims=True))
    angles = 2 * np.arccos(np.minimum(cosines, 1))
    turns = _stands_out(_excess(angles, steps)[:, 0], _LEAST_TURN) & _is_lone(angles)
    jumps = (leaps | turns | _velocity_jumps(recording, change, slip, steps)) & (steps <= _LONGEST_STEP)
    return [Event(time, RESET) for time in recording.time[1:][jumps].tolist()]


def unfelt_change(recording: Recording) -> Array:
    """Return the `(n − 1) × 3` changes of velocity less what the accelerometer and gravity explain, in m/s.

    Args:
        recording: `n` samples. A step whose `mean_specific_force` is NaN gives NaN.
    """
    rotation = rotation_matrix(recording.attitude)
    felt = np.einsum("nij,nj->ni", rotation[1:] + rotation[:-1], recording.mean_specific_force[1:] / 2)
    return np.diff(recording.velocity, axis=0) - (felt - HOVER) * np.diff(recording.time)[:, None]


def _velocity_jumps(recording: Recording, change: Array, slip: Array, steps: Array) -> Mask:
    step = _excess(change, steps)
    sudden = _stands_out(_size(step), LEAST_STEP)
    sensed = np.isfinite(recording.specific_force[1:, 0] + recording.specific_force[:-1, 0])
    unfelt = _size(_excess(np.where(sensed[:, None], np.nan_to_num(unfelt_change(recording)), 0.0), steps))
    # In a manoeuvre the acceleration varies too much for a reset to stand out of it, but not what goes unfelt.
    jumps = sensed & _stands_out(unfelt, LEAST_STEP) & (unfelt > _size(step) / 2) & (_size(step) > unfelt / 2)

    implausible = _is_lone(step) & (_size(step) > np.clip(_HARDEST_JOLT * steps, *_IMPLAUSIBLE_STEP))
    for i in np.flatnonzero(sudden & ~sensed):
        first, last = recording.time.searchsorted([recording.time[i] - _WITNESS, recording.time[i + 1] + _WITNESS])
        before, after = slice(first, i), slice(i + 1, last)
        if implausible[i]:
            jumps[i] = True
        elif len(steps[before]) and len(steps[after]):
            drift = slip[after].sum(axis=0) / steps[after].sum() - slip[before].sum(axis=0) / steps[before].sum()
            jumps[i] = _size(drift + step[i]) < _size(step[i]) / 2
    return jumps


def _excess(changes: Array, steps: Array) -> Array:
    """Return each of `n × k` changes less what the median rate of its four neighbours would give."""
    rates = np.pad(changes / steps[:, None], [(2, 2), (0, 0)], mode="reflect")
    neighbours = sliding_window_view(rates, 5, axis=0)[..., [0, 1, 3, 4]]
    return changes - np.median(neighbours, axis=-1) * steps[:, None]


def _stands_out(sizes: Array, least: float | Array) -> Mask:
    return (sizes > least) & (sizes > _NOISE_MARGIN * percentile_filter(np.abs(sizes), 80, size=41))


def _is_lone(changes: Array) -> Mask:
    """Return where neither neighbour of one of `n × k` changes goes a third as far the same way."""
    padded = np.pad(changes, [(1, 1), (0, 0)])
    along = np.maximum((padded[2:] * changes).sum(axis=1), (padded[:-2] * changes).sum(axis=1))
    return along < (changes**2).sum(axis=1) / 3


def _size(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)
