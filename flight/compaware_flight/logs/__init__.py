"""Recorded flights: CSV, PX4 `.ulg`, ArduPilot `.bin`, MAVLink `.tlog` and run folders, as airborne tracks."""

from compaware_flight.logs.config import LogConfig
from compaware_flight.logs.reader import Log, read_log

__all__ = ["Log", "LogConfig", "read_log"]
