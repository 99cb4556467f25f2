"""The one config of `fly`, `check` and `replay`."""

from compaware_flight.link.config import LinkConfig
from compaware_flight.logs.config import LogConfig
from compaware_flight.mocap.config import MocapConfig
from compaware_flight.simulator.config import SimulatorConfig
from compaware_flight.tracking.config import MissionConfig, TrackerConfig

__all__ = ["FlightConfig", "MissionConfig"]


class FlightConfig(TrackerConfig):
    """Everything about a flight but the vehicle's address. The defaults fly a figure-eight with a sloshing load."""

    key_hints = dict.fromkeys(("cases", "grid"), "a sweep's config is for compaware sweep")

    link: LinkConfig = LinkConfig()
    mocap: MocapConfig = MocapConfig()
    simulator: SimulatorConfig = SimulatorConfig()
    log: LogConfig = LogConfig()
