"""Where the Trainer runs: beside the control loop in lockstep, or in a process of its own in real time."""

from compaware_flight.learning.hosts.host import Host
from compaware_flight.learning.hosts.lockstep import LockstepHost
from compaware_flight.learning.hosts.process import ProcessHost

__all__ = ["Host", "LockstepHost", "ProcessHost"]
