"""When our heartbeat must go on, when it must stop, and when we may leave.

ArduCopter starts its GCS failsafe when our heartbeats stop. That is what lands a vehicle which we can no longer steer,
but it also replaces a mode such as an RTL that the pilot chose. And on motion capture, every position mode of either
autopilot flies on the poses that we forward.
"""

import math

from compaware_flight.link.authority import Authority
from compaware_flight.link.autopilots import Autopilot
from compaware_flight.link.monitor import Monitor

_PERIOD = 0.25  # s; the failsafe must outlast a few lost heartbeats
_SLACK = 0.5  # s past the failsafe's timeout by which it has fired


class Presence:
    """Times our heartbeats.

    Args:
        autopilot: Says what our silence would do.
        monitor: The vehicle's reports, from its first heartbeat on.
        authority: Says whether we have left the vehicle without setpoints.
        relays_poses: Whether the vehicle flies on our poses.

    Attributes:
        leaving: Set it to wind down. The heartbeat then stops as soon as that changes no mode.
        guest: Whether the vehicle has been armed since before we came. It is then sent neither heartbeats nor poses,
            so that it cannot come to depend on us.
    """

    def __init__(self, autopilot: Autopilot, monitor: Monitor, authority: Authority, relays_poses: bool) -> None:
        self._autopilot, self._monitor, self._authority = autopilot, monitor, authority
        self._relays_poses = relays_poses
        self._last_beat = -math.inf
        self.leaving = False
        self.guest = monitor.armed

    def heartbeat_is_due(self, now: float) -> bool:
        """Return whether to send a heartbeat now. If so, it counts as sent.

        Args:
            now: The time on the link's clock, in s.
        """
        self.guest &= self._monitor.armed
        due = now - self._last_beat >= _PERIOD and not self._keeps_silent()
        if due:
            self._last_beat = now
        return due

    def is_needed(self, now: float) -> bool:
        """Return whether closing the link now could change an armed vehicle's mode, or cut off its motion capture.

        Args:
            now: The time on the link's clock, in s.
        """
        if self.guest or not self._monitor.armed:
            return False
        timeout = self._autopilot.heartbeat_timeout(self._monitor.parameters)
        return self._relays_poses or (timeout is not None and now - self._last_beat < timeout + _SLACK)

    def _keeps_silent(self) -> bool:
        monitor = self._monitor
        if self.guest:
            return True
        if not (monitor.armed and self._autopilot.watches_system_id):
            return False
        # We stay until the failsafe has passed the pilot by, since a mode chosen just before it fires would be lost.
        spared = self.leaving and not self._relays_poses
        spared = spared and self._autopilot.failsafe_spares(monitor.mode_name, monitor.parameters)
        return spared or self._authority.left_unsteered(monitor)
