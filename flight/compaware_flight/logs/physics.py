"""The tests of a log against physics, which choose between its sources and say what is wrong where none passes.

Over short windows of time, with p the position, v the velocity, u the thrust and z the body's z axis:

    Δp / Δt = mean of v                       the velocity integrates to the position
    Δv / (g Δt) + up = mean of u z / hover    the thrust explains the acceleration

and `hover` must be a plausible thrust or throttle. The difference in the second is the disturbance that the learner is
there to learn, so an objection is fatal only far beyond what wind, a slung load or a poor estimator gives. Figures
marked "real" are the worst of the public flights in docs/data.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import median_filter

from compaware_flight.geometry import body_z
from compaware_flight.logs.airborne import HOVERING, IDLE
from compaware_flight.logs.contact import CLEARANCE
from compaware_flight.logs.jumps import LEAST_LEAP, unfelt_change
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.windows import rates, windows
from compaware_flight.state import GRAVITY, HOVER, Array

_VELOCITY_WINDOW, _THRUST_WINDOW = 1.0, 0.5  # s; long against noise and lags, short against a manoeuvre
MOVING = 0.3  # m/s; estimates wander by less at a standstill
ODD_VELOCITY, _WRONG_VELOCITY = 0.3, 0.5  # of the speed; a frame that is turned by 30° gives 0.52
_WORST_ESTIMATE = 1.0  # m/s between a velocity and its position; real: 0.68 at speed, and 0.35 at 0.5 m/s
_LAGS = (0.0, 0.05, 0.1, 0.15)  # s by which motors may follow a command
_TREND = 21  # windows; slower changes are those of a battery, a payload or a steady wind
_LEAST_WINDOWS = 8  # fewer correlate by chance
_EXCITED, ODD_FORCE, _WRONG_FORCE = 0.01, 0.05, 0.15  # of the weight; real thrust leaves up to 0.08 unexplained
_UNRELATED, _RELATED, _LOCKED = 0.3, 0.5, 0.8  # correlations; real: 0.44 or more
_LEAST_GAIN = 0.015  # metres read as cm give 0.01; a gust that a simulated law cancels gave 0.02 or more
_LEAST_HOVER, _LOW_HOVER = 0.05, 0.2  # throttles; PX4 idles at up to 0.12, and one real vehicle hovers there
_LARGEST_MISMATCH = 3.0  # m/s², of an accelerometer; one in the wrong unit or frame is off by about g


class Objection(NamedTuple):
    """What does not fit, as a clause for the user, and whether no real flight could give it."""

    text: str
    fatal: bool


@dataclass(frozen=True)
class VelocityFit:
    """How well a velocity integrates to its position.

    Attributes:
        misfit: The mean error while the vehicle moves, as a share of its speed.
        objections: Empty if it passes.
    """

    misfit: float
    objections: tuple[Objection, ...]


@dataclass(frozen=True)
class ThrustFit:
    """How well a thrust explains the acceleration.

    Attributes:
        windows: `n`, the start of each window in which it carries the vehicle, in s.
        residuals: `n`, the vertical force left unexplained at the best hover thrust, as a share of the weight.
        offset: How far that hover thrust is from the one that the user gave, as a share of it.
        follows: Whether the vertical acceleration is seen to follow the thrust. A calm hover shows nothing.
        objections: Empty if it passes.
    """

    windows: Array
    residuals: Array
    offset: float = 0.0
    follows: bool = False
    objections: tuple[Objection, ...] = ()


def fit_velocity(pieces: Sequence[tuple[Array, Array, Array]]) -> VelocityFit:
    """Test the velocity against the position.

    Args:
        pieces: The `n` increasing times, and the finite `n × 3` positions and velocities, of each stretch.
    """
    moved, expected, leaps = [np.empty((0, 3))], [np.empty((0, 3))], [np.zeros(1, dtype=bool)]
    for time, position, velocity in (each for each in pieces if len(each[0]) > 1):
        edges = windows(time, _VELOCITY_WINDOW)
        travelled = cumulative_trapezoid(velocity, time, axis=0, initial=0)
        moved.append(rates(time, position, edges))
        expected.append(rates(time, travelled, edges))
        step = np.diff(travelled, axis=0)
        leaps.append(_size(np.diff(position, axis=0) - step) > LEAST_LEAP + _size(step))
    seen, said = np.vstack(moved), np.vstack(expected)
    moving = (speed := np.maximum(_size(seen), _size(said))) > MOVING
    errors = np.minimum(_size(seen - said)[moving] / speed[moving], 1)
    # A few windows in a long hover are the estimator's corrections, and say nothing about frames or units.
    odd = len(errors) >= max(3, len(speed) / 5) and np.median(errors) > ODD_VELOCITY
    objections = [_velocity_objection(seen[moving], said[moving], float(np.median(errors)))] if odd else []
    if (share := np.concatenate(leaps).mean()) > 0.2:
        text = (
            f"the position leaps away from its velocity in {share:.0%} of the samples, as when two vehicles are mixed"
        )
        objections.append(Objection(text, True))
    return VelocityFit(float(errors.mean()) if len(errors) else 0.0, tuple(objections))


def fit_thrust(flights: Sequence[Recording], weight: float | None, unproven: str) -> ThrustFit:
    """Test the thrust and the attitude against the acceleration, and the hover thrust against what is plausible.

    Args:
        flights: At least one stretch in free flight.
        weight: In the unit of the thrust, if the user's mass or hover throttle gives it.
        unproven: Why the autopilot may have ignored this thrust, if it may. Any vertical mismatch is then fatal.
    """
    starts, needed, *lagged = (np.concatenate(parts) for parts in zip(*map(_forces, flights), strict=True))
    if not len(starts):
        return ThrustFit(starts, starts)
    lift = lagged[0][:, 2]
    carried = (lift > max(IDLE * np.quantile(lift, 0.9), 0)) & (needed[:, 2] > IDLE)
    if not carried.any():
        return ThrustFit(starts[:0], starts[:0], objections=(Objection("the thrust never carries the vehicle", True),))
    needed, hover = needed[carried], float(np.median(lift[carried] / needed[carried, 2]))
    force = min((each[carried] / hover for each in lagged), key=lambda each: np.abs(each - needed)[:, 2].mean())
    vertical, level = _Response.of(force[:, 2:], needed[:, 2:]), _Response.of(force[:, :2], needed[:, :2])
    # An estimator at rest drifts the way that its attitude errs, so only a marked lean is a sign of flight.
    flies = vertical.correlation > _UNRELATED or (level.correlation > _RELATED and level.size > ODD_FORCE / 2)
    objections = (*_hover_objections(hover, weight, flies), *_force_objections(vertical, level, unproven))
    if not flies and _stands(flights) and (weight is None or hover < HOVERING * weight):
        text = "the vehicle never moves, so it may be standing on the ground with its motors running"
        objections += (Objection(text, False),)
    offset = abs(hover / weight - 1) if weight else 0.0
    return ThrustFit(starts[carried], (force - needed)[:, 2], offset, vertical.correlation > _RELATED, objections)


def checked_accelerometer(recording: Recording) -> Recording:
    """Return a recording whose accelerometer reads the specific force in m/s², or that has none and a note.

    Columns named like an accelerometer's are often in g, or hold the acceleration in the world frame.

    Args:
        recording: With increasing times. Readings are tried as m/s² and then as g against the changes of velocity.
    """
    present = np.abs(recording.specific_force).max(axis=1) < 1e4  # False for NaN too
    if present[1:].any():
        for unit in (1.0, GRAVITY):
            factor = np.where(present, unit, np.nan)[:, None]
            scaled = replace(
                recording,
                specific_force=factor * recording.specific_force,
                mean_specific_force=factor * recording.mean_specific_force,
            )
            mismatch = unfelt_change(scaled) / np.diff(recording.time)[:, None]
            if np.linalg.norm(np.median(np.nan_to_num(mismatch[present[1:]]), axis=0)) < _LARGEST_MISMATCH:
                return scaled
    note = (
        "The accelerometer does not agree with the motion, and is not used. It should read 9.81 m/s² upwards at rest."
    )
    unknown = np.full_like(recording.specific_force, np.nan)
    notes = recording.notes + (note,) * bool(present.any())
    return replace(recording, specific_force=unknown, mean_specific_force=unknown, notes=notes)


def _velocity_objection(seen: Array, said: Array, share: float) -> Objection:
    """Tell a wrong unit or frame, which is a linear map of the true velocity, from the errors of a poor estimator."""
    error = np.median(_size(seen - said))
    unmapped = min(
        np.median(_size(y - x @ np.linalg.lstsq(x, y, rcond=None)[0])) for x, y in ((seen, said), (said, seen))
    )
    systematic = len(seen) >= _LEAST_WINDOWS and unmapped < error / 4
    pace = np.median(_size(seen) / np.maximum(_size(said), 1e-9))
    text = f"the velocity does not integrate to the position, but is off by {share:.0%} of the speed"
    if not systematic and error < _WORST_ESTIMATE:
        return Objection(f"{text}, or {error:.2f} m/s; the estimate is poor, or the two are on different clocks", False)
    if 1 - ODD_VELOCITY < pace < 1 / (1 - ODD_VELOCITY):
        text += " and points another way, in the world's frame and in the body's; check the axes of both"
    else:
        text += f": the position changes {pace:.2g} times as fast; check log.time_unit and log.length_unit"
    return Objection(f"{text}, or set log.velocity to from_position", share > _WRONG_VELOCITY)


class _Response(NamedTuple):
    """How the changes of a force about its trend follow those of its command. Sizes are upper quartiles."""

    correlation: float = 0.0
    gain: float = 1.0
    size: float = 0.0
    unexplained: float = 0.0

    @classmethod
    def of(cls, command: Array, force: Array) -> "_Response":
        if len(command) < _LEAST_WINDOWS:
            return cls()
        x, y = (each - median_filter(each, (_TREND, 1), mode="reflect") for each in (command, force))
        size, unexplained = (float(np.quantile(_size(each), 0.75)) for each in (x, y - x))
        # A knock or two must not decide the correlation.
        x, y = (each.clip(-(most := np.quantile(np.abs(each), 0.95)), most) for each in (x, y))
        if min(norms := (np.linalg.norm(x), np.linalg.norm(y))) < _EXCITED / 10 * np.sqrt(len(x)):
            return cls(0.0, 0.0, size, unexplained)
        return cls((x * y).sum() / (norms[0] * norms[1]), float(norms[1] / norms[0]), size, unexplained)

    def is_mirrored(self) -> bool:
        return self.correlation < -_LOCKED and 0.5 < self.gain < 2


def _force_objections(vertical: _Response, level: _Response, unproven: str) -> Iterator[Objection]:
    if level.correlation < -_RELATED and level.size > _EXCITED:
        text = "the vehicle leans away from where it accelerates; check log.frame and the direction of the quaternion"
        yield Objection(text, level.is_mirrored())
    elif level.correlation < _UNRELATED and level.unexplained > 2 * ODD_FORCE:
        text = "the attitude does not explain the level acceleration; unless the disturbance is that strong, check "
        yield Objection(text + "that the attitude and the position share a frame", False)
    elif level.correlation > _LOCKED and level.unexplained > ODD_FORCE and not _LEAST_GAIN < level.gain < 2.5:
        text = f"the level acceleration is {level.gain:.2g} times what the lean would give; check log.length_unit"
        # Quick gusts raise the gain too, but not tenfold, nor alike in all directions.
        alike = vertical.correlation > _LOCKED and 0.8 < vertical.gain / level.gain < 1.25
        yield Objection(text, alike or not 1 < level.gain < 10)
    if vertical.correlation < -_RELATED and vertical.size > _EXCITED:
        text = "the vehicle sinks when its thrust rises; check log.frame and the sign of the thrust"
        yield Objection(text, bool(unproven) or vertical.is_mirrored())
    elif vertical.correlation < _UNRELATED and vertical.unexplained > ODD_FORCE / (2 if unproven else 1):
        text = f"the thrust does not explain the vertical acceleration: they differ by {vertical.unexplained:.0%} of "
        text += "the weight and do not change together; " + (
            unproven or "check that it is this vehicle's, on its clock"
        )
        yield Objection(text, bool(unproven) or vertical.size > _WRONG_FORCE)
    elif vertical.correlation > _LOCKED and vertical.unexplained > ODD_FORCE and not 0.4 < vertical.gain < 2.5:
        text = f"the vertical acceleration is {vertical.gain:.2g} times what the changes of thrust would give"
        yield Objection(f"{text}; check log.thrust.zero and log.thrust.exponent", False)


def _hover_objections(hover: float, weight: float | None, flies: bool) -> Iterator[Objection]:
    if weight is not None:
        if not 0.5 < (load := hover / weight) < 2:
            text = f"thrust is typically {load:.3g} times the weight; check the mass and the unit of thrust"
            yield Objection(f"{text}, or log.hover_throttle", not IDLE < load < 1 / IDLE)
        elif not 0.8 < load < 1.25 and abs(hover / GRAVITY - 1) < 0.05:
            text = f"thrust is typically {hover:.3g}, or {load:.2g} times the weight, as if it were in m/s²"
            yield Objection(f"{text}; check log.thrust.unit and the mass", False)
    elif hover < (_LEAST_HOVER if flies else _LOW_HOVER):
        text = f"it shows no flight, but motors that idle at a throttle of {hover:.2g} while the estimate drifts"
        yield Objection(f"{text}; if the vehicle does hover at that, set log.hover_throttle", True)
    elif hover > 1:
        text = (
            f"the throttle is typically {hover:.3g}, so it is no share of full thrust; it is taken as linear in force"
        )
        yield Objection(text, False)


def _stands(flights: Sequence[Recording]) -> bool:
    return all(np.ptp(each.position, axis=0).max() < CLEARANCE for each in flights)


def _forces(flight: Recording) -> list[Array]:
    """Return the starts of `n` windows, the `n × 3` specific force in g, and the `n × 3` thrust at each of `_LAGS`."""
    time, edges = flight.time, windows(flight.time, _THRUST_WINDOW)
    edges = edges[:, edges[0] - _LAGS[-1] >= time[0]]
    pushes = flight.thrust[:, None] * body_z(flight.attitude)
    impulse = np.vstack([np.zeros(3), np.cumsum(pushes[:-1] * np.diff(time)[:, None], axis=0)])
    needed = (rates(time, flight.velocity, edges) + HOVER) / GRAVITY
    return [edges[0], needed, *(rates(time, impulse, edges - lag) for lag in _LAGS)]


def _size(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)
