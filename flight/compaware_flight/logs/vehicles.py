"""The kinds of vehicle whose logs the model of thrust along body z does not describe."""

from pathlib import Path

from compaware_flight.errors import InputError

PLANE, ROVER, BOAT, SUBMARINE = 1, 10, 11, 12
"""Values of MAVLink's MAV_TYPE."""

_NAMES = {PLANE: "a fixed-wing aircraft", ROVER: "a rover", BOAT: "a boat", SUBMARINE: "a submarine"}


def require_multirotor(vehicle_type: float, path: Path) -> None:
    """Refuse the log of a vehicle that does not hover.

    Args:
        vehicle_type: A MAV_TYPE.
        path: The log, for the message.
    """
    if vehicle_type in _NAMES:
        raise InputError(f"{path} is the log of {_NAMES[int(vehicle_type)]}, not of a multirotor")
