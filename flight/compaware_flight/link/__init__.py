"""The MAVLink connection to an autopilot: telemetry in, setpoints and commands out, and the checks before a flight.

Throughout, `now` is the time on the link's clock, in s.
"""

from compaware_flight.link.commands import Command, Progress, Request
from compaware_flight.link.config import LinkConfig
from compaware_flight.link.findings import Finding, Severity
from compaware_flight.link.link import Link
from compaware_flight.link.preflight import preflight
from compaware_flight.link.telemetry import Mode, Release, Shift, Telemetry

__all__ = [
    "Command",
    "Finding",
    "Link",
    "LinkConfig",
    "Mode",
    "Progress",
    "Release",
    "Request",
    "Severity",
    "Shift",
    "Telemetry",
    "preflight",
]
