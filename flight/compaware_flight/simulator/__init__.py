"""A simulated quadrotor with a sloshing load, behind real MAVLink on loopback UDP.

Throughout, `now` is the time on the simulation's clock, in s.
"""

from compaware_flight.simulator.config import SimulatorConfig
from compaware_flight.simulator.session import Simulation, simulate
from compaware_flight.simulator.truth import Truth

__all__ = ["Simulation", "SimulatorConfig", "Truth", "simulate"]
