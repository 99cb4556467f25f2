"""Asks the autopilot for the messages we need. ArduCopter sends none unasked, and both forget on a reboot."""

import math
from collections.abc import Callable

from compaware_flight.link.autopilots import Autopilot
from compaware_flight.link.commands import RETRY
from compaware_flight.link.config import LinkConfig
from compaware_flight.link.wire import mavlink

STATE_STREAMS = {
    "position": mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED,
    "attitude": mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION,
}

_MOST_ATTEMPTS = 12  # three seconds' worth; with half of the packets lost each way, 3 % of requests go unanswered
_HEARTBEAT_PERIOD = 0.099  # s; just under 0.1, so that rounding does not put it off by a tick


class Streams:
    """Sends one rate request at a time until it is acknowledged. Whether it was granted is measured, not believed.

    Args:
        autopilot: Names its own streams.
        config: Gives the rates.
        send: Sends a MAVLink command with its parameters and the number of earlier attempts.
    """

    def __init__(self, autopilot: Autopilot, config: LinkConfig, send: Callable[..., None]) -> None:
        self._rates = {
            **dict.fromkeys(STATE_STREAMS.values(), config.rate),
            autopilot.mode_stream: 10.0,
            **dict.fromkeys(autopilot.motor_streams, 10.0),
            mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: 10.0,
            autopilot.estimator_stream: 5.0,
            **dict.fromkeys(autopilot.reset_streams, 5.0),
            mavlink.MAVLINK_MSG_ID_SYS_STATUS: 2.0,
            mavlink.MAVLINK_MSG_ID_RC_CHANNELS: 2.0,
        }
        if config.accelerometer:
            self._rates[autopilot.accelerometer_stream] = config.accelerometer_rate or config.rate
        self._send = send
        self._polls = autopilot.mode_stream != mavlink.MAVLINK_MSG_ID_HEARTBEAT
        self._polled = -math.inf
        self.restart()

    @property
    def settled(self) -> bool:
        """Whether every request has been answered or given up."""
        return not self._waiting

    def restart(self) -> None:
        """Ask for everything again."""
        self._waiting = list(self._rates)
        self._sent, self._attempts = -math.inf, 0

    def stop(self, stream: int) -> None:
        """Queue a request that the autopilot stop sending a message. The stream stays off after a `restart`."""
        self._rates[stream] = 0.0
        self._waiting.append(stream)

    def acknowledge(self) -> None:
        """Move on to the next request."""
        if self._attempts:
            self._waiting, self._sent, self._attempts = self._waiting[1:], -math.inf, 0

    def update(self, now: float, flying: bool) -> None:
        """Send the requests that are due.

        Args:
            now: In s.
            flying: Whether setpoints have begun. A heartbeat whose rate is fixed is then asked for ten times a second:
                only it shows PX4's kill switch, and before PX4 1.16 only it may show the mode.
        """
        if flying and self._polls and now - self._polled >= _HEARTBEAT_PERIOD:
            self._polled = now
            self._send(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_HEARTBEAT)
        if self._attempts == _MOST_ATTEMPTS:
            self.acknowledge()
        if self._waiting and now - self._sent >= RETRY:
            stream = self._waiting[0]
            interval = 1e6 / self._rates[stream] if self._rates[stream] else -1
            self._send(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, stream, interval, attempt=self._attempts)
            self._sent, self._attempts = now, self._attempts + 1
