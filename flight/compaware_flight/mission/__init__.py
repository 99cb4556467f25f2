"""A whole flight: checks, arming, take-off, tracking while learning, landing and the files it leaves."""

from compaware_flight.mission.flight import fly
from compaware_flight.mission.planner import Flight

__all__ = ["Flight", "fly"]
