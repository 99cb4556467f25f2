"""CSV files, in the project's own columns or in those that the config names."""

from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files import Table, read_table
from compaware_flight.files.header import MissingColumnsError
from compaware_flight.geometry import from_euler, rotation_matrix
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.logs.config import LogConfig, ThrustModel
from compaware_flight.logs.recording import Recording
from compaware_flight.logs.timeline import unwrap
from compaware_flight.state import Array

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_PER_METRE = {"m": 1.0, "cm": 1e2, "mm": 1e3}


def read_csv(path: Path, config: LogConfig, mass: float) -> Recording:
    """Read a CSV file; `mass`, in kg, turns a thrust given as an acceleration into N."""
    names, model = config.columns, config.thrust
    positions = [names.px, names.py, names.pz]
    velocities = [] if config.velocity == "from_position" else [names.vx, names.vy, names.vz]
    angles = [names.roll, names.pitch, names.yaw]
    attitudes = [names.qw, names.qx, names.qy, names.qz] if config.attitude == "quaternion" else angles
    voltage = [model.voltage] if model.voltage else []
    try:
        table = read_table(path, [names.t, *positions, *velocities, *attitudes, *model.columns, *voltage])
    except MissingColumnsError as error:
        raise InputError(f"{error}\nA config can name other columns, in log.columns and log.thrust.") from error

    time, epoch, restarts = unwrap(table[names.t] / _PER_SECOND[config.time_unit])
    position = table.stack(positions) / _PER_METRE[config.length_unit]
    attitude = table.stack(attitudes)
    if config.attitude != "quaternion":
        attitude = from_euler(*(np.radians(attitude) if config.attitude == "degrees" else attitude).T)
    velocity = table.stack(velocities) / _PER_METRE[config.length_unit] if velocities else _rate(time, position, epoch)
    if config.velocity == "body":
        velocity = np.einsum("nij,nj->ni", rotation_matrix(attitude), velocity)
    if config.frame == "ned":
        position, velocity, attitude = flip_vector(position), flip_vector(velocity), flip_attitude(attitude)
    return Recording(
        time,
        position,
        velocity,
        attitude,
        _thrust(table, model) * (mass if model.unit == "acceleration" else 1.0),
        grounded=np.zeros(len(table), dtype=bool),
        epoch=epoch,
        hover_guess=0.5 if model.unit == "throttle" else None,
        notes=table.notes + restarts,
    )


def _rate(time: Array, position: Array, epoch: np.ndarray) -> Array:
    step = np.diff(time, prepend=np.nan)
    step[(step <= 0) | (np.diff(epoch, prepend=0) != 0)] = np.nan
    return np.diff(position, axis=0, prepend=np.nan) / step[:, None]


def _thrust(table: Table, model: ThrustModel) -> Array:
    signal = (table.stack(model.columns) - model.zero) / (model.full - model.zero)
    if model.voltage:
        signal *= table[model.voltage][:, None]
    return model.gain * (np.sign(signal) * np.abs(signal) ** model.exponent).sum(axis=1)
