"""Notes on what looks wrong in a log that can be read: gaps, and signs of a mistaken unit, frame or mass."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from compaware_flight.files.wording import count
from compaware_flight.geometry import body_z
from compaware_flight.logs.jumps import unfelt_change
from compaware_flight.logs.recording import Recording
from compaware_flight.state import GRAVITY, Array, Track

_LARGEST_MISMATCH = 3.0  # m/s²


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


def doubts(tracks: Sequence[Track], mass: float, period: float) -> Iterator[str]:
    """Yield a note for each finding.

    Args:
        tracks: The flights.
        mass: Nominal mass in kg.
        period: The usual step between samples, in s.
    """
    steps = np.concatenate([np.diff(track.time) for track in tracks])
    gaps = steps > max(3.5 * period, 0.1)
    if gaps.any():
        yield f"The airborne data has {count(gaps.sum(), 'gap')}, of up to {steps.max():.2g} s."

    load = np.median(np.concatenate([track.thrust for track in tracks])) / (mass * GRAVITY)
    if not 0.5 < load < 2:
        yield f"Thrust is typically {load:.2g} times the weight; check the mass and the unit of thrust."

    stride = max(1, round(0.2 / period))
    agreements = np.concatenate([_agreements(track, stride) for track in tracks])
    if len(agreements) > 10 and not 0.5 < (agreement := np.median(agreements)) < 2:
        yield (
            f"Position changes {agreement:.2g} times as fast as the velocity says; "
            "check log.time_unit, log.length_unit and log.velocity."
        )

    if _leans_away(max(tracks, key=lambda track: len(track.time)), stride):
        yield "The vehicle leans away from where it accelerates; check log.frame and the direction of the quaternion."


def _leans_away(track: Track, stride: int) -> bool:
    time, velocity, lean = track.time[::stride], track.velocity[::stride, :2], body_z(track.attitude[::stride])[:, :2]
    if len(time) < 20:
        return False
    acceleration, lean = np.diff(velocity, axis=0) / np.diff(time)[:, None], lean[1:] + lean[:-1]
    lean -= lean.mean(axis=0)
    return (acceleration * lean).sum() < -0.5 * np.linalg.norm(acceleration) * np.linalg.norm(lean) - 1e-3


def _agreements(track: Track, stride: int) -> Array:
    """Return, for each span of `stride` samples in motion, the distance moved as a share of the distance expected."""
    time, position, velocity = track.time[::stride], track.position[::stride], track.velocity[::stride]
    mean = (velocity[1:] + velocity[:-1]) / 2
    moving = np.linalg.norm(mean, axis=1) > 0.2
    along = (np.diff(position, axis=0) * mean).sum(axis=1) / np.diff(time)
    return along[moving] / (mean[moving] ** 2).sum(axis=1)
