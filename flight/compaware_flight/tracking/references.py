"""The references that a config can ask for, measured from the take-off point."""

import math

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files import read_table
from compaware_flight.state import Array
from compaware_flight.tracking.reference_config import ReferenceConfig, check_waypoints
from compaware_flight.tracking.trajectory import Curve, Eased, Lissajous, Target, Trajectory


def with_waypoints_read(config: ReferenceConfig) -> ReferenceConfig:
    """Return the config with its waypoint file copied into it, so that a stored run needs no other file.

    Args:
        config: The reference. Its `file`, if it has one, is a table with the columns t in s and x, y and z in m.

    Raises:
        InputError: If the file cannot be read or its rows are not a usable path.
    """
    if config.file is None:
        return config
    table = read_table(config.file, ("t", "x", "y", "z"))
    table.require_finite()
    waypoints = tuple(zip(*(table[column].tolist() for column in "txyz"), strict=True))
    try:
        check_waypoints(waypoints)
    except ValueError as error:
        raise InputError(f"{config.file}: {error}") from error
    return config.model_copy(update={"file": None, "waypoints": waypoints})


def reference(config: ReferenceConfig) -> Trajectory:
    """Return the trajectory to track, eased in and out.

    Args:
        config: Waypoints or their file, which a spline joins, or else a shape and its duration.

    Raises:
        InputError: If the waypoint file cannot be read or its rows are not a usable path.
    """
    config = with_waypoints_read(config)
    if config.waypoints:
        rows = np.array(config.waypoints)
        length = float(rows[-1, 0] - rows[0, 0])
        return Eased(_spline(rows[:, 0] - rows[0, 0], rows[:, 1:]), length, min(config.ramp, length))
    ramp = min(config.ramp, config.duration / 2)
    return Eased(_shape(config), config.duration - ramp, ramp)


def _shape(config: ReferenceConfig) -> Curve:
    size, frequency, height = config.width / 2, math.tau / config.period, (config.altitude, 0.0, 0.0, 0.0)
    level = {
        "hover": [(0.0, 0.0, 0.0, 0.0)] * 2,
        "circle": [(0.0, size, frequency, math.pi / 2), (0.0, size, frequency, 0.0)],
        "figure_eight": [(0.0, size, frequency, 0.0), (0.0, size / 2, 2 * frequency, 0.0)],
    }[config.shape]
    return Lissajous([*level, height])


def _spline(times: Array, points: Array) -> Curve:
    from scipy.interpolate import CubicSpline  # Slow to import, and most flights have no waypoints.

    spline = CubicSpline(times, points, bc_type="natural")
    return lambda time: Target(*(spline(time, order) for order in range(4)))
