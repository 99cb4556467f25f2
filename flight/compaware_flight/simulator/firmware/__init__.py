"""Imitations of the two autopilots. They share no table with the link, so that each side tests the other."""

from compaware_flight.simulator.firmware.arducopter import SimulatedArduCopter
from compaware_flight.simulator.firmware.firmware import Firmware
from compaware_flight.simulator.firmware.px4 import PX4v114, PX4v115, SimulatedPX4
from compaware_flight.simulator.firmware.server import Server

__all__ = ["FIRMWARES", "OLDER_PX4", "Firmware", "Server"]

FIRMWARES: dict[str, type[Firmware]] = {"px4": SimulatedPX4, "arducopter": SimulatedArduCopter}
OLDER_PX4: dict[str, type[Firmware]] = {"1.14": PX4v114, "1.15": PX4v115}
