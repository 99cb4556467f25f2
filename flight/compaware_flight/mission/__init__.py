"""A whole flight: checks, arming, take-off, tracking while learning, landing and the files it leaves."""

from compaware_flight.mission.flight import fly

__all__ = ["fly"]
