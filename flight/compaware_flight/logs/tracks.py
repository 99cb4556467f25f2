"""From a recording to its airborne tracks, with an account of all other time."""

from dataclasses import dataclass, replace

import numpy as np

from compaware_flight.files.wording import count
from compaware_flight.geometry import body_z, normalise
from compaware_flight.logs.airborne import CRASH, IDLE, IGNORED, keep_airborne, rough_hover_throttle
from compaware_flight.logs.config import LogConfig
from compaware_flight.logs.hover import running_hover_throttle
from compaware_flight.logs.jumps import find_jumps
from compaware_flight.logs.physics import checked_accelerometer
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.selection import Exclusion, Selection
from compaware_flight.logs.timeline import PAUSE, REBOOT, Event, increasing, period
from compaware_flight.state import GRAVITY, Array, Track

_LARGEST = 1e12  # beyond any time, distance or force; a value this large is corrupt
_MOST_LISTED = 6


@dataclass(frozen=True)
class LoggedTrack(Track):
    """A track, with what else its log holds. Each attribute is None if the log lacks it, and NaN where it is stale.

    Attributes:
        mean_specific_force: `n × 3`, the accelerometer's mean since the sample before, body frame, in m/s².
        commanded_axis: `n × 3`, where body z was asked to point.
        throttle: `n`, the share of full thrust from which `thrust` was made.
        voltage: `n`, of the battery, in V.
    """

    mean_specific_force: Array | None = None
    commanded_axis: Array | None = None
    throttle: Array | None = None
    voltage: Array | None = None


@dataclass(frozen=True)
class Log:
    """The airborne parts of a recorded flight. Times are the log's own, in s, made to run on across reboots.

    Attributes:
        tracks: At least one, in order of time. None spans a contact or a jump of the estimate.
        format: What kind of file it was.
        rate: The usual sample rate, in Hz.
        notes: What was skipped or assumed, for the user.
        span: The times of the first and the last sample.
        excluded: The `start`, `end` and `reason` of all the time in that span that lies in no track.
        modes: The `time` and `name` of each change of flight mode.
        ages: How much older the thrust is than the velocity, and the commanded axis than the attitude, in s.
    """

    tracks: tuple[LoggedTrack, ...]
    format: str
    rate: float
    notes: tuple[str, ...]
    span: tuple[float, float] = (0.0, 0.0)
    excluded: tuple[Exclusion, ...] = ()
    modes: tuple[Event, ...] = ()
    ages: tuple[float, float] = (0.0, 0.0)


class NoFlightError(Exception):
    """Says why a recording has no usable flight, in words that follow the log's name."""


def find_flights(whole: Recording, kind: str, config: LogConfig, mass: float) -> tuple[Log, list[Recording]]:
    """Return the log that a recording makes, and the part of the recording behind each of its tracks.

    Args:
        whole: Every sample.
        kind: The name of the format.
        config: The part to use, and the hover throttle.
        mass: In kg.

    Raises:
        NoFlightError: If there is no track.
    """
    recording = checked_accelerometer(_usable(whole))
    known = whole.time[increasing(whole.time) & (whole.time < _LARGEST**2)]
    origin, end = min(float(known[0]), recording.time[0]), max(float(known[-1]), recording.time[-1])
    selection = _select(recording, origin, config, mass)
    notes = [*recording.notes, *_narrate(recording, selection, origin)]
    thrust = recording.thrust
    if recording.hover_guess is not None:
        hover, note = _hover_throttle(recording, selection, config)
        thrust = thrust * (mass * GRAVITY / hover)
        notes.append(note)
    tracks = tuple(_track(recording[rows], thrust[rows]) for rows in selection.stretches())
    step = period(np.concatenate([track.time for track in tracks]))
    steps = np.concatenate([np.diff(track.time) for track in tracks])
    if gaps := (steps > max(3.5 * step, 0.1)).sum():
        notes.append(f"The airborne data has {count(gaps, 'gap')}, of up to {steps.max():.2g} s.")
    excluded = tuple(selection.exclusions(origin, end))
    log = Log(tracks, kind, 1 / step, tuple(notes), (origin, end), excluded, recording.modes, recording.ages)
    return log, [recording[rows] for rows in selection.stretches()]


def _usable(recording: Recording) -> Recording:
    """Drop the samples that are incomplete or out of order."""
    total = len(recording.time)
    if total == 0:
        raise NoFlightError("has no samples")
    checks = {
        "time": np.abs(recording.time) < _LARGEST**2,
        "position": (np.abs(recording.position) < _LARGEST).all(axis=1),
        "velocity": (np.abs(recording.velocity) < _LARGEST).all(axis=1),
        "attitude": np.abs(np.linalg.norm(recording.attitude, axis=1) - 1) < 0.1,
        "thrust": np.abs(recording.thrust) < _LARGEST,
    }
    complete = np.logical_and.reduce(list(checks.values()))
    lacking = " or ".join(name for name, passed in checks.items() if not passed.all())
    if not complete.any():
        raise NoFlightError(f"has {count(total, 'sample')}, and every one lacks a valid {lacking}")
    recording, notes = recording[complete], list(recording.notes)
    if reboots := sum(event.name == REBOOT for event in recording.breaks):
        notes.append(
            f"The clock went back {count(reboots, 'time')}, as at a reboot; "
            f"times go on from there after a gap of {PAUSE:g} s."
        )
    if lacking:
        notes.append(f"Left out {count(total - complete.sum(), 'sample')} of {total:,} without a valid {lacking}.")
    ordered = increasing(recording.time)
    if ordered.sum() < 2 < len(ordered):
        raise NoFlightError("has a time that never increases; sort the rows by time, oldest first")
    if not ordered.all():
        notes.append(f"Left out {count((~ordered).sum(), 'sample')} whose time repeats or steps back.")
    return replace(recording, attitude=normalise(recording.attitude), notes=tuple(notes))[ordered]


def _select(recording: Recording, origin: float, config: LogConfig, mass: float) -> Selection:
    """Keep the samples that were asked for, are in free flight, and are away from every jump of the estimate."""
    selection, elapsed = Selection(recording.time), recording.time - origin
    outside = (elapsed < config.start) | (elapsed > (config.end or np.inf))
    if outside.all():
        raise NoFlightError(f"lasts {elapsed[-1]:.1f} s and has no sample between log.start and log.end")
    selection.leave_out(outside, "outside log.start and log.end")
    weight = mass * GRAVITY
    if recording.hover_guess is not None:
        guess = recording.hover_guess if 0 < recording.hover_guess < 1 else 0.5
        weight = config.hover_throttle or rough_hover_throttle(recording) or guess
    if config.airborne == "detect":
        keep_airborne(recording, weight, selection)
    selection.leave_out(recording.ignored, IGNORED)
    selection.cut([*recording.breaks, *find_jumps(recording)])
    if not selection.stretches():
        inside = recording[~outside]
        raise NoFlightError(f"shows no flight in its {np.ptp(inside.time):.1f} s: {_why_no_flight(inside, weight)}")
    return selection


def _why_no_flight(recording: Recording, weight: float) -> str:
    if np.ptp(recording.time) < 1:
        hurried = period(recording.time) < 1e-4  # no estimator runs at 10 kHz
        return "that is too short" + "; check log.time_unit" * hurried
    if recording.grounded.all():
        return "the autopilot reports that it is landed or disarmed throughout"
    if (recording.ignored | recording.grounded).all():
        return "the autopilot is never in OFFBOARD or GUIDED in the air, so it ignores the setpoints"
    if not recording.thrust.any():
        return "thrust is 0 throughout; check log.thrust"
    if (load := recording.thrust.max() / weight) < IDLE:
        return f"thrust never exceeds {load:.0%} of the weight; check the mass and log.thrust"
    if np.median(body_z(recording.attitude)[:, 2]) < 0:
        return "the vehicle is upside down; check log.frame and the order of the quaternion"
    if len(recording.breaks) > np.ptp(recording.time) / 2:
        return f"the estimator is reset {count(len(recording.breaks), 'time')}, too often to leave a stretch between"
    return "the vehicle never clears the ground; to use every sample, set log.airborne to all"


def _narrate(recording: Recording, selection: Selection, origin: float) -> list[str]:
    """Return notes on where the flights are, and on the crashes that end them."""
    time, flights, notes = recording.time - origin, selection.stretches(), []
    if sum(rows.stop - rows.start for rows in flights) < len(time):
        spans = [f"{time[rows.start]:.1f} to {time[rows.stop - 1]:.1f} s" for rows in flights]
        more = f" and {len(spans) - _MOST_LISTED} more" * (len(spans) > _MOST_LISTED)
        listed = ", ".join(spans[:_MOST_LISTED])
        notes.append(f"Counted from the first sample, the vehicle is in free flight from {listed}{more}.")
    crashes = [each.start - origin for each in selection.exclusions(origin, origin) if each.reason == CRASH]
    return notes + [f"It crashes or falls soon after {crash:.1f} s." for crash in crashes[:_MOST_LISTED]]


def _hover_throttle(recording: Recording, selection: Selection, config: LogConfig) -> tuple[Array, str]:
    """Return the hover throttle at each sample and a note, and leave out the samples at which it is not yet known."""
    if config.hover_throttle:
        return np.array(config.hover_throttle), f"A throttle of {config.hover_throttle:g} is taken to hold the weight."
    hover = running_hover_throttle(recording, selection.stretches())
    selection.leave_out(np.isnan(hover), "fitting the hover throttle")
    if not (flights := selection.stretches()):
        raise NoFlightError("has no flight long enough to fit the hover throttle to; set log.hover_throttle")
    return hover, (
        f"A throttle of {hover[flights[-1].stop - 1]:.3f} holds the weight, as fitted to the first steady flight. "
        "The moments before there is a fit are not replayed; to use them too, set log.hover_throttle."
    )


def _track(part: Recording, thrust: Array) -> LoggedTrack:
    def known(values: Array) -> Array | None:
        return values if np.isfinite(values).any() else None

    return LoggedTrack(
        *(part.time, part.position, part.velocity, part.attitude, thrust),
        specific_force=known(part.specific_force),
        mean_specific_force=known(part.mean_specific_force),
        commanded_axis=known(part.commanded_axis),
        throttle=None if part.hover_guess is None else part.thrust,
        voltage=known(part.voltage),
    )
