"""Recorded flights as airborne tracks: tables, autopilots' logs, MAVLink telemetry, ROS bags and run folders.

formats → a reader for each → Sources → for each candidate: Recording → tracks → physics → the best Log
"""

from compaware_flight.logs.config import LogConfig
from compaware_flight.logs.reader import read_log
from compaware_flight.logs.tracks import Log

__all__ = ["Log", "LogConfig", "read_log"]
