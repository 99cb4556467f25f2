"""The online learner over a recorded flight: its forecasts, their scores, and what the flight shows of the vehicle."""

from compaware_flight.replay.run import replay

__all__ = ["replay"]
