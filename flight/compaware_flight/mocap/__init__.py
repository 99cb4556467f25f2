"""Motion capture: poses from a vendor's system or the simulator, in our frames and cleared of faults."""

from compaware_flight.mocap.config import MocapConfig
from compaware_flight.mocap.feed import Feed, open_mocap
from compaware_flight.mocap.pose import Pose

__all__ = ["Feed", "MocapConfig", "Pose", "open_mocap"]
