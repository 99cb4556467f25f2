"""From a file of any format to airborne tracks."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from compaware_flight import runs
from compaware_flight.errors import InputError
from compaware_flight.files.table import TABLE_LIMIT
from compaware_flight.files.text import read_head
from compaware_flight.geometry import body_z, normalise
from compaware_flight.logs.airborne import IDLE, find_flights, split_epochs
from compaware_flight.logs.config import LogConfig
from compaware_flight.logs.csv import read_csv
from compaware_flight.logs.plausibility import doubts
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.timeline import increasing, period
from compaware_flight.state import GRAVITY, Track
from compaware_flight.wording import count

_CALIBRATION = 2.0  # s
_LARGEST = 1e12  # beyond any time, distance or force; a value this large is corrupt


@dataclass(frozen=True)
class Log:
    """The airborne parts of a recorded flight.

    Attributes:
        tracks: At least one, in order of time. Times are the log's own, made to run on across reboots.
        format: What kind of file it was.
        rate: The median sample rate, in Hz.
        notes: What was skipped or assumed, for the user.
    """

    tracks: tuple[Track, ...]
    format: str
    rate: float
    notes: tuple[str, ...]


def read_log(path: Path, config: LogConfig, mass: float) -> Log:
    """Read a CSV file, a PX4 `.ulg`, an ArduPilot `.bin`, a `.tlog` or a run folder, of at most 1 GB.

    Time is linear in the log's length. Where a flight ends is decided with hindsight, but no sample's value depends
    on a later sample.

    Args:
        path: The file or folder.
        config: The part to use, and the layout of a CSV file.
        mass: The vehicle's mass, in kg.

    Raises:
        InputError: With the reason why the log holds no usable flight.
    """
    if not 0 < mass < np.inf:
        raise InputError(f"the mass should be a positive number of kilograms, not {mass}")
    with np.errstate(invalid="ignore", over="ignore"):  # corrupt values become NaN, and are counted below
        kind, whole = _read(Path(path), config, mass)
        recording = _usable(whole, path)
    origin = whole.time[np.isfinite(whole.time)][0]
    recording = _window(recording, origin, config, path)
    flights, notes = _flights(recording, origin, config, mass, path)
    newtons = 1.0
    if recording.hover_guess is not None:
        hover, flights, note = _hover_throttle(recording, flights, config, path)
        newtons = mass * GRAVITY / hover
        notes.append(note)
    parts = [recording[rows] for rows in flights]
    tracks = tuple(Track(p.time, p.position, p.velocity, p.attitude, newtons * p.thrust) for p in parts)
    step = period(np.concatenate([track.time for track in tracks]))
    return Log(tracks, kind, 1 / step, (*recording.notes, *notes, *doubts(tracks, mass, step)))


def _read(path: Path, config: LogConfig, mass: float) -> tuple[str, Recording]:
    """Tell the format from the content where it has a signature. The binary readers are slow to import."""
    if path.is_dir():
        if not (path / runs.FLIGHT).is_file():
            raise InputError(f"{path} is not the folder of a flight: it has no {runs.FLIGHT}")
        if (path / runs.SUMMARY).exists():
            runs.read_summary(path)  # refuses a newer format
        return "run folder", read_csv(path / runs.FLIGHT, LogConfig(), mass)
    head, suffix = read_head(path, TABLE_LIMIT), path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty")
    if head.startswith(b"ULog"):
        from compaware_flight.logs.ulog import read_ulog

        return "PX4 ULog", read_ulog(path)
    if b"\xa3\x95\x80" in head and suffix != ".tlog":
        from compaware_flight.logs.ardupilot import read_ardupilot

        return "ArduPilot log", read_ardupilot(path)
    if suffix == ".tlog":
        from compaware_flight.logs.tlog import read_tlog

        return "MAVLink telemetry", read_tlog(path)
    if head.startswith(b"FMT,"):
        raise InputError(f"{path} is an ArduPilot log converted to text; give the .bin file that it came from")
    if suffix in (".ulg", ".bin"):
        raise InputError(f"{path} does not begin as a PX4 or ArduPilot log does")
    return "CSV", read_csv(path, config, mass)


def _usable(recording: Recording, path: Path) -> Recording:
    """Drop the samples that are incomplete or out of order."""
    total = len(recording.time)
    if total == 0:
        raise InputError(f"{path} has no samples")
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
        raise InputError(f"{path}: every one of its {count(total, 'sample')} lacks a valid {lacking}")
    recording, notes = recording[complete], list(recording.notes)
    if lacking:
        notes.append(f"Left out {count(total - complete.sum(), 'sample')} of {total:,} without a valid {lacking}.")
    ordered = increasing(recording.time)
    if ordered.sum() < 2 < len(ordered):
        raise InputError(f"{path}: time never increases; sort the rows by time, oldest first")
    if not ordered.all():
        notes.append(f"Left out {count((~ordered).sum(), 'sample')} whose time repeats or steps back.")
    return replace(recording, attitude=normalise(recording.attitude), notes=tuple(notes))[ordered]


def _window(recording: Recording, origin: float, config: LogConfig, path: Path) -> Recording:
    elapsed = recording.time - origin
    inside = (elapsed >= (config.start or -np.inf)) & (elapsed <= (config.end or np.inf))
    if not inside.any():
        raise InputError(f"{path} lasts {elapsed[-1]:.1f} s and has no sample between log.start and log.end")
    return recording[inside]


def _flights(
    recording: Recording, origin: float, config: LogConfig, mass: float, path: Path
) -> tuple[list[slice], list[str]]:
    time = recording.time - origin
    weight = mass * GRAVITY if recording.hover_guess is None else config.hover_throttle or recording.hover_guess
    if config.airborne == "all":
        flights, crashes = split_epochs(recording, slice(0, len(time))), list[float]()
    else:
        flights, crashes = find_flights(recording, weight)
    if not flights:
        raise InputError(f"{path} shows no flight in its {np.ptp(time):.1f} s: {_why_no_flight(recording, weight)}")
    notes = []
    if sum(rows.stop - rows.start for rows in flights) < len(time):
        spans = [f"{time[rows.start]:.1f} to {time[rows.stop - 1]:.1f} s" for rows in flights]
        more = f" and {len(spans) - 6} more" * (len(spans) > 6)
        notes.append(f"Counted from the first sample, the vehicle is airborne from {', '.join(spans[:6])}{more}.")
    return flights, notes + [f"It turns over at {crash - origin:.1f} s, which ends a flight." for crash in crashes]


def _why_no_flight(recording: Recording, weight: float) -> str:
    if np.ptp(recording.time) < 1:
        return "that is too short"
    if recording.grounded.all():
        return "the autopilot reports that it is landed or disarmed throughout"
    if (load := recording.thrust.max() / weight) < IDLE:
        return f"thrust never exceeds {load:.0%} of the weight; check the mass and log.thrust"
    if np.median(body_z(recording.attitude)[:, 2]) < 0:
        return "the vehicle is upside down; check log.frame and the order of the quaternion"
    return "the vehicle never clears the ground; to use every sample, set log.airborne to all"


def _hover_throttle(
    recording: Recording, flights: list[slice], config: LogConfig, path: Path
) -> tuple[float, list[slice], str]:
    """Return the hover throttle, the flights without the part that it was fitted to, and a note."""
    if config.hover_throttle:
        return config.hover_throttle, flights, f"A throttle of {config.hover_throttle:g} is taken to hold the weight."
    for index, rows in enumerate(flights):
        part = recording[rows]
        end = int(np.searchsorted(part.time, part.time[0] + _CALIBRATION))
        if rest := split_epochs(recording, slice(rows.start + end, rows.stop)):
            # The vertical impulse of the throttle balances gravity and the change of speed.
            lift = part.thrust[:end] * body_z(part.attitude[:end])[:, 2] @ np.diff(part.time[: end + 1])
            needed = part.time[end] - part.time[0] + (part.velocity[end, 2] - part.velocity[0, 2]) / GRAVITY
            if lift > 0 and needed > 0:
                note = (
                    f"A throttle of {lift / needed:.3f} holds the weight, as fitted to the first {_CALIBRATION:g} s in "
                    "the air, which are not replayed. To use them too, set log.hover_throttle."
                )
                return lift / needed, [*rest, *flights[index + 1 :]], note
    raise InputError(f"{path}: no flight is long enough to fit the hover throttle to; set log.hover_throttle")
