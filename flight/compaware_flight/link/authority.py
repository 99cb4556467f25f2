"""Whether we may command the vehicle, and whether we may leave it.

Both autopilots obey setpoints again as soon as they reappear, PX4 even out of a failsafe landing. So the decision never
to take control back has to be kept here.

ArduCopter starts its GCS failsafe when our heartbeats stop. That is what lands a vehicle which we can no longer steer,
but it also replaces a mode such as an RTL that the pilot chose. And on motion capture, every position mode of either
autopilot flies on the poses that we forward.
"""

import math

from compaware_flight.link.autopilots import Autopilot
from compaware_flight.link.monitor import Monitor
from compaware_flight.link.telemetry import Mode, Release

_HEARTBEAT_PERIOD = 0.25  # s; the failsafe must outlast a few lost heartbeats
_SLACK = 0.5  # s past the failsafe's timeout by which it has fired


class Authority:
    """We hold control from being armed in the external mode. Losing it is final.

    Attributes:
        released: Why control was lost.
        motors_stopped: Set for good once someone has stopped the motors of a vehicle that we armed.
        arming: Set once we have asked the autopilot to arm.
        landing: Set once we have asked it to land.
        disarming: Set while the last thing we asked for was to disarm.
    """

    def __init__(self) -> None:
        self.released: Release | None = None
        self.motors_stopped = self.arming = self.landing = self.disarming = False
        self._holding = self._left_our_mode = False

    def update(self, monitor: Monitor, streaming: bool, interrupted: bool) -> None:
        """Follow the newest reports.

        Args:
            monitor: The reports.
            streaming: Whether we have sent any setpoint.
            interrupted: Whether setpoints may have failed to reach the autopilot for as long as its timeout.
        """
        if monitor.reboots:
            self.released, self._left_our_mode = Release.REBOOT, True
            return
        # A pilot may change the mode between our command to arm and the first report of being armed.
        self._holding |= streaming and monitor.armed and (monitor.mode is Mode.EXTERNAL or self.arming)
        if not self._holding:
            return
        if self.released is None and self.disarming and not monitor.armed:
            self._holding = self.arming = False
            return
        self.motors_stopped |= monitor.armed and monitor.motors.stopped
        self._left_our_mode |= monitor.mode is not Mode.EXTERNAL or not monitor.armed
        self.released = self.released or self._reason(monitor, interrupted)

    def withdraw(self) -> None:
        """Give up control of our own accord."""
        self.released = self.released or Release.WITHDRAWN

    def must_idle(self) -> bool:
        """Return whether stopped motors would restart at our last setpoint, which must then be one of no thrust."""
        return self.motors_stopped and not self._left_our_mode

    def left_unsteered(self, monitor: Monitor) -> bool:
        """Return whether the vehicle, as far as we know, still waits for setpoints that we will not send."""
        return self.released is not None and monitor.armed and not (self._left_our_mode or self.motors_stopped)

    def _reason(self, monitor: Monitor, interrupted: bool) -> Release | None:
        if self.motors_stopped:
            return Release.MOTORS_STOPPED
        if monitor.mode is Mode.LAND and self.landing:
            return Release.LANDING
        if interrupted:
            return Release.LINK_LOST
        if monitor.mode is not Mode.EXTERNAL:
            return Release.FAILSAFE if monitor.failsafe else Release.TAKEOVER
        return None if monitor.armed else Release.DISARMED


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
        """Return whether to send a heartbeat now. If so, it counts as sent."""
        self.guest &= self._monitor.armed
        due = now - self._last_beat >= _HEARTBEAT_PERIOD and not self._keeps_silent()
        if due:
            self._last_beat = now
        return due

    def is_needed(self, now: float) -> bool:
        """Return whether closing the link now could change an armed vehicle's mode, or cut off its motion capture."""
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
