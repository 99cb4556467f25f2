"""Which vehicle of a log to read, and the kinds that thrust along body z does not describe."""

from collections.abc import Collection
from pathlib import Path

from compaware_flight.errors import InputError
from compaware_flight.files.text import fold

PLANE, ROVER, BOAT, SUBMARINE = 1, 10, 11, 12
"""Values of MAVLink's MAV_TYPE."""

NOT_MULTIROTORS = {PLANE: "a fixed-wing aircraft", ROVER: "a rover", BOAT: "a boat", SUBMARINE: "a submarine"}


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
        names: At least one namespace or system number.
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
