"""Forwards motion capture to the autopilot."""

import math

from compaware_flight.geometry import to_euler
from compaware_flight.link.frames import flip_attitude, flip_vector
from compaware_flight.link.port import Port
from compaware_flight.link.timesync import TimeSync
from compaware_flight.link.wire import mavlink
from compaware_flight.mocap import Feed

_CLOSEST = 0.0199  # s between two poses; ArduCopter drops those under 20 ms apart
_UNKNOWN_COVARIANCE = [math.nan, *[0.0] * 20]


class Forwarder:
    """Sends each good pose at most once, as VISION_POSITION_ESTIMATE: the one message that both autopilots fuse."""

    def __init__(self, feed: Feed, port: Port, sync: TimeSync) -> None:
        self._feed = feed
        self._port = port
        self._sync = sync
        self._due = self._last_pose = self._last_origin = -math.inf

    def forward(self, now: float) -> None:
        """Send the newest pose if the rate calls for one, and it is neither stale nor already sent."""
        pose = self._feed.pose
        if pose is None or now < self._due or pose.time - self._last_pose < _CLOSEST or self._feed.is_stale(now):
            return
        if (stamp := self._sync.stamp(pose.time)) is None:
            return
        period = 1 / self._feed.config.rate
        self._due, self._last_pose = max(self._due + period, now), pose.time
        values = *flip_vector(pose.position), *to_euler(flip_attitude(pose.attitude))
        self._port.send(
            mavlink.MAVLink_vision_position_estimate_message(stamp // 1000, *values, _UNKNOWN_COVARIANCE, 0)
        )

    def offer_origin(self, now: float) -> None:
        """Tell the autopilot where the room is, once a second. It keeps the first origin it gets until a reboot."""
        if now - self._last_origin >= 1.0:
            self._last_origin = now
            latitude, longitude, altitude = self._feed.config.origin
            place = round(latitude * 1e7), round(longitude * 1e7), round(altitude * 1e3)
            self._port.send(mavlink.MAVLink_set_gps_global_origin_message(self._port.target[0], *place))
