"""Which vehicle of a log to read, and the kinds that thrust along body z does not describe."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files import Table
from compaware_flight.files.text import fold
from compaware_flight.logs.config import Columns, LogConfig

PLANE, ROVER, BOAT, SUBMARINE = 1, 10, 11, 12
"""Values of MAVLink's MAV_TYPE."""

NOT_MULTIROTORS = {PLANE: "a fixed-wing aircraft", ROVER: "a rover", BOAT: "a boat", SUBMARINE: "a submarine"}

_USUAL_COLUMNS = ("vehicle", "vehicle_id", "drone", "drone_id", "robot", "robot_id", "uav", "uav_id", "sysid", "id")
_MOST_VEHICLES = 255  # as in MAVLink; a column with more values is a counter, which may wrap round


def require_multirotor(vehicle_type: float, path: Path) -> None:
    """Refuse the log of a vehicle that does not hover.

    Args:
        vehicle_type: A MAV_TYPE.
        path: The log, for the message.
    """
    if vehicle_type in NOT_MULTIROTORS:
        raise InputError(f"{path} is the log of {NOT_MULTIROTORS[int(vehicle_type)]}, not of a multirotor")


def choose_vehicle(names: Collection[str], wanted: str | int | None, path: Path) -> str:
    """Return the name of the vehicle that the user asked for, or of the only one.

    Args:
        names: At least one namespace, system number or name.
        wanted: The value of `log.vehicle`.
        path: The log, for messages.

    Raises:
        InputError: Listing the vehicles, if that does not single one out.
    """
    listed = ", ".join(sorted(names, key=lambda name: (len(name), name)))
    if wanted is None:
        if len(names) > 1:
            raise InputError(f"{path} holds {len(names)} vehicles: {listed}; choose one with log.vehicle")
        return next(iter(names))
    for spell in (str, fold):
        if found := [name for name in names if spell(name.strip("/")) == spell(str(wanted).strip("/ "))]:
            return found[0]
    raise InputError(f"log.vehicle: {path} holds no vehicle {wanted}, but {listed}")


def vehicle_columns(name: str) -> list[str]:
    """Return the columns in which a table may name its vehicles, given the value of `log.columns.vehicle`."""
    return list(_USUAL_COLUMNS) if name == Columns().vehicle else [name]


def one_vehicle(table: Table, config: LogConfig) -> Table:
    """Return the rows of the vehicle that the user asked for, or all rows if they are one vehicle's.

    A column such as `id` may also count rows or laps. It tells vehicles apart if two of its values have positions over
    the same time.

    Args:
        table: With the time, the position, and those of `vehicle_columns` that the file has.
        config: Gives the columns' names and the vehicle.

    Raises:
        InputError: Listing the vehicles, or saying that no column names them.
    """
    time, wanted = table[config.columns.t], config.vehicle
    located = np.isfinite(time) & np.isfinite(table[config.columns.px])
    columns = [
        np.array(table.text[name], str) for name in vehicle_columns(config.columns.vehicle) if name in table.text
    ]
    for cells in columns:
        named = located & (cells != "")
        names, which = np.unique(cells[named], return_inverse=True)
        first, last = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        np.minimum.at(first, which, time[named])
        np.maximum.at(last, which, time[named])
        order = np.argsort(first)
        overlap = (first[order][1:] < last[order][:-1]).any()
        if 0 < len(names) <= _MOST_VEHICLES and (overlap or wanted is not None):
            return table.select(cells == choose_vehicle(names.tolist(), wanted, table.path))
    if wanted is not None and located.any():
        raise InputError(f"log.vehicle: no column of {table.path} names its vehicles; give one in log.columns.vehicle")
    return table
