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
    """Return the datagram for a position and quaternion, or for the reason why this frame has none."""
    if isinstance(pose, str):
        return FRAME.pack(time, *[math.nan] * 7) + pose.encode()[:1000]
    return FRAME.pack(time, *pose)
