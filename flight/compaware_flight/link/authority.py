"""Whether we may command the vehicle.

Both autopilots obey setpoints again as soon as they reappear, PX4 even out of a failsafe landing. So the decision never
to take control back has to be kept here.
"""

from compaware_flight.link.monitor import Monitor
from compaware_flight.link.telemetry import Mode, Release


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
        """Return whether the vehicle, as far as we know, still waits for setpoints that we will not send.

        Args:
            monitor: The vehicle's reports, which say whether it is still armed.
        """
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
