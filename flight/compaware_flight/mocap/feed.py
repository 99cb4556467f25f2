"""The newest motion capture pose that passes the checks for occlusion, freezing and jumps."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.geometry import conjugate, from_euler, multiply, normalise
from compaware_flight.mocap.config import MocapConfig
from compaware_flight.mocap.pose import FRAME, Pose
from compaware_flight.runtime.child import start_child
from compaware_flight.runtime.extras import import_extra
from compaware_flight.runtime.transport import Transport, open_transport
from compaware_flight.state import Array

_Y_UP_TO_Z_UP = from_euler(math.pi / 2, 0, 0)
_SWAP = math.radians(30)
"""A turn that the autopilot did not feel, and that only swapped markers explain."""
_DRIFT = 0.15
"""How fast dead reckoning may go wrong while the vehicle is out of view, in m/s."""
_FRAME_GAP = 0.05
"""The longest time between two frames of a body that stays in view, in s."""


class Feed:
    """Sorts a source's frames into good poses, occlusions, repeats and jumps.

    In flight, a pose is compared with dead reckoning: the last good pose, moved by the autopilot's velocity and turned
    by the change of its attitude. The distance allowed grows during an occlusion, but never past twice `config.jump`.
    A body that comes back further away, or turned, is not believed however long it stays so: the feed goes stale.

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
        self._attitude_at_pose: Array | None = None
        self._updated = self._seen = self._subscribed = -math.inf

    def age(self, now: float) -> float:
        """Return the time since the last good pose was taken, in s. It is infinite before the first."""
        return now - self.pose.time if self.pose else math.inf

    def is_stale(self, now: float) -> bool:
        """Return whether the last good pose is older than `config.timeout`, or there has been none."""
        return self.age(now) > self.config.timeout

    def update(self, now: float, velocity: Array | None, attitude: Array | None = None) -> None:
        """Read the frames that have come, and judge the newest.

        Args:
            now: The time on the flight's clock, in s.
            velocity: `3`, the autopilot's estimate in m/s. None while disarmed, when the vehicle may be put anywhere.
            attitude: `4`, the autopilot's estimate. Without it, the vehicle is taken not to turn while out of view.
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
        self._unseen += max(pose.time - self._seen - _FRAME_GAP, 0.0)
        self._seen = pose.time
        if velocity is not None and (jump := self._jump(pose, attitude)):
            self.trouble = jump
        else:
            self.pose, self.trouble = pose, "frames have stopped"
            self._travelled, self._unseen, self._attitude_at_pose = np.zeros(3), 0.0, attitude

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

    def _jump(self, pose: Pose, attitude: Array | None) -> str | None:
        """Return how a pose departs from dead reckoning, or None if it can be believed."""
        last, limit = self.pose, self.config.jump
        if last is None:
            return None
        distance = math.dist(pose.position, last.position + self._travelled)
        if distance > limit + min(_DRIFT * self._unseen, limit):
            return f"the pose jumped by {distance:.2f} m"
        angle = angle_between(pose.attitude, last.attitude)
        # From one frame to the next the cameras are their own check, so a reset of the autopilot's yaw does no harm.
        if pose.time - last.time <= _FRAME_GAP and angle <= _SWAP:
            return None
        if attitude is not None and self._attitude_at_pose is not None:
            felt = multiply(conjugate(self._attitude_at_pose), attitude)
            angle = angle_between(pose.attitude, multiply(last.attitude, felt))
        return f"the pose jumped by {math.degrees(angle):.0f}°; are markers swapped?" if angle > _SWAP else None


def angle_between(first: Array, second: Array) -> float:
    """Return the angle of the turn from one `4` unit quaternion to another, in rad."""
    return 2 * math.acos(min(abs(float(first @ second)), 1.0))


@contextmanager
def open_mocap(config: MocapConfig, simulator: str | None = None) -> Iterator[Feed | None]:
    """Yield the feed that the config describes, or None if it names no source.

    Args:
        config: The source.
        simulator: The embedded simulator's mocap address, if one is running.

    Raises:
        InputError: The `mocap` extra is missing or lacks the source, or the source is a simulator and there is none.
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
