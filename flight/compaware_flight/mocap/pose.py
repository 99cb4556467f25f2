"""A pose, and the datagram that carries one frame from a source's process to the flight's."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

from compaware_flight.state import Array

FRAME = struct.Struct("<8d")
"""Time in s on the source's clock, position, and quaternion w, x, y, z. Any bytes after it say why there is no pose."""


@dataclass(frozen=True)
class Pose:
    """Where motion capture saw the vehicle.

    Attributes:
        time: On the flight's clock, in s.
        position: `3`, in m.
        attitude: `4`, a unit quaternion.
    """

    time: float
    position: Array
    attitude: Array


def pack_frame(time: float, pose: Sequence[float] | str) -> bytes:
    """Return the datagram for one frame, in the layout of `FRAME`.

    Args:
        time: When the frame was taken, on the source's clock, in s.
        pose: The position in m and the quaternion, as [x, y, z, w, qx, qy, qz]. Or the reason why this frame has
            none, which is sent after seven NaNs and cut to 1,000 bytes.
    """
    if isinstance(pose, str):
        return FRAME.pack(time, *[math.nan] * 7) + pose.encode()[:1000]
    return FRAME.pack(time, *pose)
