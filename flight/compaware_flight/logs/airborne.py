"""Finding the parts of a recording in which only thrust and air act on the vehicle.

A vehicle whose motors idle and that does not fall stands on something. Between two such rests it is airborne from
when it clears the first until it comes down to the second. A log that shows no rest is airborne throughout.
"""

import numpy as np

from compaware_flight.geometry import tilt
from compaware_flight.logs.recording import Mask, Recording
from compaware_flight.state import GRAVITY, Array

IDLE = 0.3
"""Thrust below this share of the weight cannot carry the vehicle."""

_HOVERING = 0.85  # of the weight
_SHORTEST = 0.5  # s, of a rest or a flight
_SETTLING = 1.0  # s left out after a reset of the estimator
_CLEARANCE = 0.1  # m
_LONGEST_LIFT_OFF = 3.0  # s at nearly hover thrust
_LONGEST_TOUCHDOWN = 5.0  # s from first contact to idle motors
_LONGEST_FLIP = 2.0  # s upside down


def find_flights(recording: Recording, weight: float) -> tuple[list[slice], list[float]]:
    """Return the airborne stretches and the times of crashes. The weight is in the unit of the thrust."""
    load = recording.thrust / weight
    resting = recording.grounded | _idle_and_not_falling(recording, load)
    flights, crashes = [], []
    rest_began = 0
    for start, stop in _runs(~resting):
        part = recording[start:stop]
        # Thrust that appears at hover level, above where the rest began, was not being logged during the climb.
        aloft = load[start] > _HOVERING and part.position[0, 2] - recording.position[rest_began, 2] > 3 * _CLEARANCE
        first, rest_began = 0 if start == 0 or aloft else _lift_off(part, load[start:stop]), stop
        last = len(part.time) if stop == len(load) or _handed_over(recording, load, stop) else _touchdown(part)
        if (crash := _turn_over(part)) is not None:
            crashes.append(part.time[crash])
            last = min(last, int(np.searchsorted(part.time, part.time[crash] - 1.0)))
        flights += split_epochs(recording, slice(start + first, start + last))
    return flights, crashes


def split_epochs(recording: Recording, rows: slice) -> list[slice]:
    """Cut a gap into a stretch at every reboot or estimator reset, and drop the pieces too short to use."""
    cuts = rows.start + 1 + np.flatnonzero(np.diff(recording.epoch[rows]))
    time = recording.time
    settled = np.searchsorted(time, time[cuts - 1] + _SETTLING)
    return [
        slice(start, stop)
        for start, stop in zip([rows.start, *settled], [*cuts, rows.stop], strict=True)
        if stop > start and time[stop - 1] - time[start] >= _SHORTEST
    ]


def _runs(mask: Mask) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _idle_and_not_falling(recording: Recording, load: Array) -> Mask:
    resting = np.zeros(len(load), dtype=bool)
    for start, stop in _runs(load < IDLE):
        duration = recording.time[stop - 1] - recording.time[start]
        falls = recording.velocity[start, 2] - recording.velocity[stop - 1, 2] > 0.3 * GRAVITY * duration
        resting[start:stop] = start == 0 or stop == len(load) or (duration >= _SHORTEST and not falls)
    return resting


def _lift_off(part: Recording, load: Array) -> int:
    moved = part.position - part.position[0]
    clear = (moved[:, 2] > _CLEARANCE) | (np.linalg.norm(moved, axis=1) > 10 * _CLEARANCE)
    carried = np.cumsum(np.diff(part.time, prepend=part.time[0]) * (load > _HOVERING)) > _LONGEST_LIFT_OFF
    return int(np.append((clear | carried) & (load >= IDLE), True).argmax())


def _handed_over(recording: Recording, load: Array, stop: int) -> bool:
    """Return whether thrust vanishes at hover level and a descent follows: the landing's thrust was not logged."""
    heights = recording.position[stop:, 2][recording.time[stop:] < recording.time[stop] + _LONGEST_TOUCHDOWN]
    return bool(load[stop - 1] > _HOVERING and load[stop] == 0 and heights[0] - heights.min() > 3 * _CLEARANCE)


def _touchdown(part: Recording) -> int:
    """Return where the last descent first nears the height of the rest, so that a bounce is left out too."""
    height = part.position[:, 2] - part.position[-1, 2]
    recent = part.time > part.time[-1] - _LONGEST_TOUCHDOWN
    descent = np.flatnonzero(recent & (height >= min(3 * _CLEARANCE, height[recent].max())))[-1]
    return int(descent + (height[descent:] < _CLEARANCE).argmax())


def _turn_over(part: Recording) -> int | None:
    """Return where the tumble begins that leaves the vehicle on its back."""
    inverted = tilt(part.attitude) > np.pi / 2
    for start, stop in _runs(inverted):
        if part.time[stop - 1] - part.time[start] > _LONGEST_FLIP:
            return int((inverted & (part.time > part.time[start] - _LONGEST_TOUCHDOWN)).argmax())
    return None
