"""Tables, in the project's own columns or in those that the config names, at one rate or at several."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files import Table, read_table
from compaware_flight.files.header import MissingColumnsError
from compaware_flight.geometry import from_euler
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.logs.config import LogConfig, ThrustModel
from compaware_flight.logs.differences import from_positions
from compaware_flight.logs.sources import Progress, Sources, ThrustSource, in_either_frame
from compaware_flight.logs.timeline import Event, Stream, period, unwrap
from compaware_flight.logs.vehicles import one_vehicle, vehicle_columns
from compaware_flight.runs import read_own_table
from compaware_flight.runs.columns import vector
from compaware_flight.state import Array

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_PER_METRE = {"m": 1.0, "cm": 1e2, "mm": 1e3}
_SPARSE = 0.2
"""A table has several rates if a column lacks a new value in more than this share of its rows."""
_BRIEF_HOLD, _STANDSTILL = 0.015, 0.5
"""In s. A state that repeats for less than the first does no harm, and for more than the second is real."""


def read_csv(path: Path, config: LogConfig, mass: float, progress: Progress, of_a_run: bool = False) -> Sources:
    """Read a table. Its samples are the rows with a new velocity, or with a new position if it has no velocity.

    Args:
        path: The file.
        config: Its layout.
        mass: In kg; it turns a thrust given as an acceleration into N.
        progress: Is given the bytes read and their total.
        of_a_run: Whether a flight wrote it. It may then have any size, and has the commanded force and the phase.
    """
    names = config.columns
    positions = [names.px, names.py, names.pz]
    velocities = [] if config.velocity == "from_position" else [names.vx, names.vy, names.vz]
    angles = [names.roll, names.pitch, names.yaw]
    attitudes = [names.qw, names.qx, names.qy, names.qz] if config.attitude == "quaternion" else angles
    needed = [*positions, *velocities, *attitudes, *thrust_columns(config.thrust)]
    accelerations, voltage = [names.ax, names.ay, names.az], [config.thrust.voltage or names.voltage]
    forces, labels = vector("force_") * of_a_run, ["phase"] if of_a_run else vehicle_columns(names.vehicle)
    try:
        read = read_own_table if of_a_run else read_table
        table = read(path, [names.t, *needed], [*accelerations, *voltage, *forces], labels, progress=progress)
    except MissingColumnsError as error:
        raise InputError(f"{error}\nA config can name other columns, in log.columns and log.thrust.") from error

    if not of_a_run:
        table = one_vehicle(table, config)
    time, reboots = unwrap(table[names.t] / _PER_SECOND[config.time_unit])
    columns = _Columns(table, time, needed)
    times = columns.sample_times(velocities or positions, positions)
    position, attitude = columns.at(times, positions) / _PER_METRE[config.length_unit], columns.at(times, attitudes)
    if config.attitude != "quaternion":
        attitude = from_euler(*(np.radians(attitude) if config.attitude == "degrees" else attitude).T)
    turn = flip_vector if config.frame == "ned" else np.asarray
    pose = Stream(times, np.hstack([turn(position), flip_attitude(attitude) if config.frame == "ned" else attitude]))
    if velocities:
        velocity = turn(columns.at(times, velocities)) / _PER_METRE[config.length_unit]
        states = in_either_frame("", pose, velocity, config.velocity == "body", "log.velocity")
    else:
        states = [from_positions("", pose)]
    accelerometer, force = columns.stream(accelerations), columns.stream(forces)
    commands = {name: columns.at(times, [name])[:, 0] for name in thrust_columns(config.thrust)}
    return Sources(
        states,
        [modelled_thrust("", times, commands, config.thrust, mass)],
        accelerometer=accelerometer and accelerometer.map(turn),
        commanded_axis=force and Stream(force.time, force.values / np.linalg.norm(force.values, axis=1, keepdims=True)),
        voltage=columns.stream(voltage),
        breaks=reboots,
        modes=_phases(time, table.text.get("phase", [])),
        notes=table.notes,
    )


def thrust_columns(model: ThrustModel) -> list[str]:
    """Return the columns from which the thrust follows.

    Args:
        model: How a table gives the thrust. Its voltage column, if it has one, comes last.
    """
    return [*model.columns, model.voltage] if model.voltage else list(model.columns)


def modelled_thrust(
    name: str, time: Array, columns: Mapping[str, Array], model: ThrustModel, mass: float
) -> ThrustSource:
    """Return the thrust that the user's model makes of some columns.

    Args:
        name: Of the source.
        time: `n`, in s.
        columns: The `n` values of each of `thrust_columns`.
        model: How they make a thrust.
        mass: Nominal mass in kg.
    """
    signal = (np.column_stack([columns[each] for each in model.columns]) - model.zero) / (model.full - model.zero)
    if model.voltage:
        signal *= columns[model.voltage][:, None]
    total = model.gain * (np.sign(signal) * np.abs(signal) ** model.exponent).sum(axis=1)
    stream = Stream(time, total[:, None] * (mass if model.unit == "acceleration" else 1.0))
    return ThrustSource(name, stream, 0.5 if model.unit == "throttle" else None)


class _Columns:
    """Looks up columns by time. In a table with several rates an empty cell means "no news", not "unknown"."""

    def __init__(self, table: Table, time: Array, needed: Sequence[str]) -> None:
        self._table, self._time = table, time
        self._sparse = any(np.isnan(table[name]).sum() > _SPARSE * len(table) for name in needed)

    def sample_times(self, leading: Sequence[str], positions: Sequence[str]) -> Array:
        """Return the times of the rows in which the `leading` columns are new."""
        if self._sparse:
            return self._time[np.isfinite(self._table.stack(leading)).all(axis=1)]
        # A table whose empty cells were filled from above repeats the state in the rows of other topics.
        new = np.diff(self._table.stack([*leading, *positions]), axis=0, prepend=np.nan).any(axis=1)
        changes = np.flatnonzero(new)
        filled = len(changes) > 10 and (np.diff(changes) > 1).mean() > _SPARSE
        return self._time[new] if filled and _BRIEF_HOLD < period(self._time[new]) < _STANDSTILL else self._time

    def at(self, times: Array, names: Sequence[str]) -> Array:
        """Return the `n × k` newest values of the named columns at some of the table's times."""
        if times is self._time:
            return self._table.stack(names)
        streams = [self._present([name]) if self._sparse else Stream(self._time, self._table[name]) for name in names]
        return np.column_stack([stream.fresh(times) for stream in streams])

    def stream(self, names: Sequence[str]) -> Stream | None:
        """Return the rows in which all the named columns have a value, or None if the table lacks one of them."""
        return self._present(names) if names and all(name in self._table for name in names) else None

    def _present(self, names: Sequence[str]) -> Stream:
        values = self._table.stack(names)
        rows = ~np.isnan(values).any(axis=1)
        return Stream(self._time[rows], values[rows])


def _phases(time: Array, phases: Sequence[str]) -> list[Event]:
    return [Event(float(time[i]), name) for i, name in enumerate(phases) if i == 0 or name != phases[i - 1]]
