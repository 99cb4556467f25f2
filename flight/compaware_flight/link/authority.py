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
        landing: Set once we have asked the autopilot to land.
        disarming: Set while the last thing we asked for was to disarm.
    """

    def __init__(self) -> None:
        self.released: Release | None = None
        self.landing = False
        self.disarming = False
        self._holding = False

    def update(self, monitor: Monitor, streaming: bool, interrupted: bool) -> None:
        """Follow the newest reports.

        Args:
            monitor: The reports.
            streaming: Whether we have sent any setpoint.
            interrupted: Whether setpoints may have failed to reach the autopilot for as long as its timeout.
        """
        if monitor.reboots:
            self.released = Release.REBOOT
        elif not self._holding:
            self._holding = streaming and monitor.armed and monitor.mode is Mode.EXTERNAL
        elif self.released is None and self.disarming and not monitor.armed:
            self._holding = False
        elif self.released is None:
            self.released = self._reason(monitor, interrupted)

    def _reason(self, monitor: Monitor, interrupted: bool) -> Release | None:
        if monitor.mode is Mode.LAND and self.landing:
            return Release.LANDING
        if interrupted:
            return Release.LINK_LOST
        if monitor.mode is not Mode.EXTERNAL:
            return Release.FAILSAFE if monitor.failsafe else Release.TAKEOVER
        return None if monitor.armed else Release.DISARMED
