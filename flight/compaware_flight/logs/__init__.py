"""Recorded flights as airborne tracks: tables, autopilots' logs, MAVLink telemetry, ROS bags and run folders.

formats → a reader for each → Recording → airborne, contact, jumps → Selection → hover → Log
"""

from compaware_flight.logs.config import LogConfig
from compaware_flight.logs.reader import Log, read_log

__all__ = ["Log", "LogConfig", "read_log"]
