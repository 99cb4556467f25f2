"""Finding the parts of a recording in which only thrust and air act on the vehicle.

A vehicle whose motors cannot carry it and that does not fall stands on something. Between two such rests it is airborne
from when it clears the first until it comes down to the second, but for any contact on the way. A log that shows no
rest and no contact is airborne throughout.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import minimum_filter1d

from compaware_flight.geometry import body_z
from compaware_flight.logs.contact import CLEARANCE, LONGEST_TOUCHDOWN, Forces
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.selection import SHORTEST, Selection
from compaware_flight.logs.timeline import Mask, period, true_runs
from compaware_flight.state import GRAVITY, Array

IDLE = 0.3
"""Thrust below this share of the weight cannot carry the vehicle."""

HOVERING = 0.85
"""Thrust above this share of the weight may be that of a hover, in ground effect or on a fresh battery."""

GROUND, LIFT_OFF, TOUCHDOWN, CRASH = "on the ground or idle", "lift-off", "touchdown", "crash or fall"
IGNORED = "setpoints not flown"

_LONGEST_LIFT_OFF = 3.0  # s at nearly hover thrust
_STILL = 0.3  # m/s


def rough_hover_throttle(recording: Recording) -> float | None:
    """Return the usual throttle of a vehicle in motion, if it moves for long enough. Parameters are often far off.

    Args:
        recording: One whose `thrust` is a throttle.

    Returns:
        The median of the throttle's vertical part while moving off the ground, or `None` with 2 s or less of that.
    """
    lift = recording.thrust * body_z(recording.attitude)[:, 2]
    moving = ~recording.grounded & (lift > 0.02) & (np.linalg.norm(recording.velocity, axis=1) > _STILL)
    # No vehicle lifts three times its weight for seconds on end. If the usual is that much less, it is a drifting idle.
    held = int(np.clip(_LONGEST_LIFT_OFF / period(recording.time), 1, len(lift)))
    idle = IDLE * minimum_filter1d(lift * ~recording.grounded, held).max()
    if moving.any() and np.median(lift[moving]) < idle:
        moving = ~recording.grounded & (lift > idle)
    return float(np.median(lift[moving])) if moving.sum() > 2 / period(recording.time) else None


def keep_airborne(recording: Recording, weight: float, selection: Selection) -> None:
    """Leave out of a selection the samples that are not in free flight.

    Args:
        recording: With increasing times.
        weight: In the unit of the thrust: N, or the hover throttle.
        selection: Is changed in place.
    """
    selection.leave_out(recording.grounded, GROUND)
    for start, stop in true_runs(~recording.ignored):
        part = recording[start:stop]
        for first, last, reason in _not_airborne(part, part.thrust / weight):
            selection.leave_out(slice(start + first, start + last), reason)


def _not_airborne(recording: Recording, load: Array) -> Iterator[tuple[int, int, str]]:
    """Yield the first and last rows of each rest and of each piece to leave out around it, and the reason."""
    resting = recording.grounded | _idle_and_not_falling(recording, load) | _still_on_little_thrust(recording, load)
    resting |= _parked(recording, load)
    yield from ((start, stop, GROUND) for start, stop in true_runs(resting))
    height, rest_began = recording.position[:, 2], 0
    for start, stop in true_runs(~resting):
        # Thrust that appears at hover level, above where the rest began, was not being logged during the climb.
        lifts = start > 0 and not (load[start] > HOVERING and height[start] - height[rest_began] > 3 * CLEARANCE)
        lands, rest_began = stop < len(load) and not _handed_over(recording, load, stop), stop
        if stop - start > 1:
            for first, last, reason in _not_flying(recording[start:stop], load[start:stop], lifts, lands):
                yield start + first, min(start + last, stop), reason


def _not_flying(part: Recording, load: Array, lifts: bool, lands: bool) -> list[tuple[int, int, str]]:
    """Return the first and last rows of each piece to leave out between two rests, and the reason."""
    forces, end = Forces(part, load), len(load)
    supported = forces.supported()
    pieces = [(0, _lift_off(part, load, supported), LIFT_OFF)] if lifts else []
    tumble = forces.tumble()
    impact = forces.impact_before(tumble or end) if lands or tumble is not None else None
    pieces += [(first, end, CRASH) for first in (impact, tumble) if first is not None]
    pieces += [(first, last, CRASH) for first, last in forces.falls()]
    floors = [part.position[0, 2]] * lifts + [part.position[-1, 2]] * lands
    pieces += [(first, last, TOUCHDOWN) for first, last in forces.contacts(floors)]
    return pieces + [(_touchdown(part, supported), end, TOUCHDOWN)] * lands


def _idle_and_not_falling(recording: Recording, load: Array) -> Mask:
    resting = np.zeros(len(load), dtype=bool)
    for start, stop in true_runs(load < IDLE):
        duration = recording.time[stop - 1] - recording.time[start]
        falls = recording.velocity[start, 2] - recording.velocity[stop - 1, 2] > 0.3 * GRAVITY * duration
        resting[start:stop] = start == 0 or stop == len(load) or (duration >= SHORTEST and not falls)
    return resting


def _still_on_little_thrust(recording: Recording, load: Array) -> Mask:
    """Return where the vehicle stands with its motors above idle. The log's own thrust excuses a wrong mass."""
    resting = np.zeros(len(load), dtype=bool)
    weak = load < 0.6 * min(1.0, np.quantile(load, 0.9))
    for start, stop in true_runs(weak & (np.linalg.norm(recording.velocity, axis=1) < _STILL)):
        resting[start:stop] = recording.time[stop - 1] - recording.time[start] >= SHORTEST
    # Once a landing has had time to end, level motion without a fall is only the estimate's drift.
    for start, stop in true_runs(weak & (np.abs(recording.velocity[:, 2]) < _STILL)):
        settled = recording.time[start:stop] - recording.time[start] > LONGEST_TOUCHDOWN
        resting[start:stop] |= settled | (start == 0 and settled.any())
    return resting


def _parked(recording: Recording, load: Array) -> Mask:
    """Return where the vehicle keeps still below its flight, on less thrust than it needs up there."""
    parked, height = np.zeros(len(load), dtype=bool), recording.position[:, 2]
    lift = load * body_z(recording.attitude)[:, 2]
    aloft = (height > height.min() + 3 * CLEARANCE) & (load > IDLE)
    if aloft.sum() < _LONGEST_LIFT_OFF / period(recording.time):
        return parked
    weak = ~aloft & (lift < HOVERING * np.median(lift[aloft]))
    for start, stop in true_runs(weak & (np.linalg.norm(recording.velocity, axis=1) < _STILL)):
        stays = np.ptp(np.quantile(height[start:stop], [0.1, 0.9])) < CLEARANCE
        parked[start:stop] = stays and recording.time[stop - 1] - recording.time[start] >= SHORTEST
    return parked


def _lift_off(part: Recording, load: Array, supported: Mask) -> int:
    moved = part.position - part.position[0]
    clear = (moved[:, 2] > CLEARANCE) | (np.linalg.norm(moved, axis=1) > 10 * CLEARANCE)
    carried = np.cumsum(np.diff(part.time, prepend=part.time[0]) * (load > HOVERING)) > _LONGEST_LIFT_OFF
    return int(np.append((clear | carried) & (load >= IDLE) & ~supported, True).argmax())


def _handed_over(recording: Recording, load: Array, stop: int) -> bool:
    """Return whether thrust vanishes at hover level and a descent follows: the landing's thrust was not logged."""
    end = recording.time.searchsorted(recording.time[stop] + LONGEST_TOUCHDOWN)
    # By the velocity, since ArduPilot resets its height after a landing.
    sunk = -np.cumsum(recording.velocity[stop:end, 2] * np.diff(recording.time[stop - 1 : end]))
    return bool(load[stop - 1] > HOVERING and load[stop] == 0 and sunk.max(initial=0) > 3 * CLEARANCE)


def _touchdown(part: Recording, supported: Mask) -> int:
    """Return where the last descent first nears the height of the rest, so that a bounce is left out too.

    The estimate of the height may sink on after the contact, so the ground's support ends the flight as well.
    """
    height = part.position[:, 2] - part.position[-1, 2]
    recent = part.time >= part.time[-1] - LONGEST_TOUCHDOWN
    descent = np.flatnonzero(recent & (height >= min(3 * CLEARANCE, height[recent].max())))[-1]
    nears = int(descent + (height[descent:] < CLEARANCE).argmax())
    # The last row has no force, since that is measured from a row onwards.
    free = np.flatnonzero(~supported[:-1])
    if not (supported[-2] and len(free)):
        return nears
    return min(nears, int(part.time.searchsorted(part.time[free[-1]] - SHORTEST)))
