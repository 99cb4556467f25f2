"""The newest pose that can be believed."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from compaware_flight.child import start_child
from compaware_flight.errors import InputError
from compaware_flight.extras import import_extra
from compaware_flight.geometry import conjugate, from_euler, multiply, normalise
from compaware_flight.mocap.config import MocapConfig
from compaware_flight.mocap.pose import FRAME, Pose
from compaware_flight.state import Array
from compaware_flight.transport import Transport, open_transport

_Y_UP_TO_Z_UP = from_euler(math.pi / 2, 0, 0)
_FLIP = math.radians(45)  # a turn between frames that only swapped markers explain
_DRIFT = 0.5  # m/s by which dead reckoning may go wrong while the vehicle is out of view
_TURN = 2.0  # rad/s at which it may turn meanwhile


class Feed:
    """Sorts a source's frames into good poses, occlusions, repeats and jumps.

    A jump is measured from where the last good pose and the autopilot's velocity put the vehicle. A lasting jump is
    therefore never accepted in flight: the feed goes stale instead.

    Args:
        source: Delivers `FRAME` datagrams once it has been spoken to.
        config: The source's frame and the limits.

    Attributes:
        pose: The last good pose.
        trouble: What was wrong with the last bad frame.
    """

    def __init__(self, source: Transport, config: MocapConfig) -> None:
        self.config = config
        self.pose: Pose | None = None
        self.trouble = "no frame has come"
        self._source = source
        self._offset = math.inf
        self._previous: tuple[float, ...] = ()
        self._travelled = np.zeros(3)
        self._unseen = 0.0
        self._updated = self._seen = self._subscribed = -math.inf

    def age(self, now: float) -> float:
        """Return the time since the last good pose, in s."""
        return now - self.pose.time if self.pose else math.inf

    def is_stale(self, now: float) -> bool:
        """Return whether the last good pose is too old to fly on."""
        return self.age(now) > self.config.timeout

    def update(self, now: float, velocity: Array | None) -> None:
        """Read the frames that have come, and judge the newest.

        Args:
            now: In s.
            velocity: `3`, the autopilot's estimate in m/s. None while disarmed, when the vehicle may be put anywhere.
        """
        if self.is_stale(now) and now - self._subscribed > 0.5:
            self._subscribed = now
            self._source.write(b"subscribe")
        if velocity is not None and self.pose is not None:
            self._travelled += velocity * (now - self._updated)
        self._updated = now
        frames = [frame for frame in self._source.read() if len(frame) >= FRAME.size]
        pose = self._decode(frames[-1], now) if frames else None
        if pose is None:
            return
        self._unseen += max(pose.time - self._seen - 0.05, 0.0)
        self._seen = pose.time
        if velocity is not None and self._jumped(pose):
            self.trouble = "the pose jumped"
        else:
            self.pose, self.trouble = pose, "frames have stopped"
            self._travelled, self._unseen = np.zeros(3), 0.0

    def _decode(self, frame: bytes, now: float) -> Pose | None:
        stamp, *values = FRAME.unpack_from(frame)
        repeated, self._previous = tuple(values) == self._previous, tuple(values)
        x, y, z, *attitude = values
        if not (math.isfinite(stamp + x + y + z) and 0.9 < math.hypot(*attitude) < 1.1):
            self.trouble = frame[FRAME.size :].decode(errors="replace") or "the body is occluded"
            return None
        if repeated and self.config.source != "mock":  # real cameras are never free of noise
            self.trouble = "the pose is frozen"
            return None
        self._offset = min(self._offset, now - stamp)  # the frame that came quickest sets the clock
        if self.config.up == "z":
            return Pose(stamp + self._offset, np.array([x, y, z]), normalise(attitude))
        turned = multiply(multiply(_Y_UP_TO_Z_UP, normalise(attitude)), conjugate(_Y_UP_TO_Z_UP))
        return Pose(stamp + self._offset, np.array([x, -z, y]), turned)

    def _jumped(self, pose: Pose) -> bool:
        if self.pose is None:
            return False
        distance = math.dist(pose.position, self.pose.position + self._travelled)
        angle = 2 * math.acos(min(abs(float(pose.attitude @ self.pose.attitude)), 1.0))
        return distance > self.config.jump + _DRIFT * self._unseen or angle > _FLIP + _TURN * self._unseen


@contextmanager
def open_mocap(config: MocapConfig, simulator: str | None = None) -> Iterator[Feed | None]:
    """Yield the feed that the config describes, or None if it names no source.

    Args:
        config: The source.
        simulator: The embedded simulator's mocap address, if one is running.

    Raises:
        InputError: The `mocap` extra is missing, or the source is a simulator and there is none.
        FlightError: The server did not answer.
    """
    if config.source is None:
        yield None
        return
    with ExitStack() as stack:
        if config.source == "simulator":
            address = simulator or config.host
        else:
            import_extra("motioncapture", extra="mocap")
            what, settings = f"{config.source} motion capture", [config.model_dump_json()]
            bridge = start_child(what, "compaware_flight.mocap.bridge", settings, config.connect_timeout)
            address = stack.enter_context(bridge)
        if address is None:
            raise InputError(
                "mocap.source is simulator, but a vehicle is connected: name its real source or mocap.host"
            )
        source = open_transport(address)
        stack.callback(source.close)
        yield Feed(source, config)
