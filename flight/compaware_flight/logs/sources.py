"""What the reader of each format hands over: every way in which the log might give the state and the thrust.

A reader knows what a topic is meant to hold, and lists its sources in that order of trust. It does not choose.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from compaware_flight.geometry import rotation_matrix
from compaware_flight.logs.timeline import Event, Stream
from compaware_flight.state import Array

Progress = Callable[[float, float], None]
"""Is given the amount done and the total."""


@dataclass(frozen=True)
class StateSource:
    """One reading of the vehicle's motion, in our frames.

    Attributes:
        name: Its topics or messages. A table's has none.
        state: `n × 6`, position and velocity in the world frame.
        attitude: `m × 4`.
        notes: What to tell the user if it is chosen.
    """

    name: str
    state: Stream
    attitude: Stream
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class ThrustSource:
    """One reading of the thrust along body z.

    Attributes:
        name: Its topic or message. A table's has none.
        stream: `m × 1`.
        hover_guess: A rough hover throttle if the values are a share of full thrust; None if they are in N.
        boosted: Whether the autopilot divides it by the cosine of the tilt, as ArduCopter's angle boost does.
        ignored: `k × 1`, which is 1 while the autopilot is in a mode that does not fly by it.
        unproven: Why it may not be the thrust that was flown, if there is such a reason.
    """

    name: str
    stream: Stream
    hover_guess: float | None = 0.5
    boosted: bool = False
    ignored: Stream | None = None
    unproven: str = ""


@dataclass(frozen=True)
class Sources:
    """All that a log holds about one vehicle, on one clock.

    Attributes:
        states: The most trusted first.
        thrusts: Likewise.
        accelerometer: `m × 3`, body frame.
        commanded_axis: `m × 3`, where body z was asked to point.
        voltage: `m × 1`, of the battery.
        grounded: `m × 1` each. The vehicle does not fly as a multirotor while the newest value of any of them is 1.
        breaks: When the log says that the estimate may have jumped, and why.
        modes: When each flight mode began.
        notes: What was skipped or assumed.
    """

    states: Sequence[StateSource]
    thrusts: Sequence[ThrustSource]
    accelerometer: Stream | None = None
    commanded_axis: Stream | None = None
    voltage: Stream | None = None
    grounded: Sequence[Stream] = ()
    breaks: Sequence[Event] = ()
    modes: Sequence[Event] = ()
    notes: Sequence[str] = ()


def in_either_frame(name: str, pose: Stream, velocity: Array, in_body: bool | Array, key: str) -> list[StateSource]:
    """Return a velocity read in the frame that it is meant to have, and then in the other.

    Args:
        name: Of the sources.
        pose: `n × 7`, position and attitude.
        velocity: `n × 3`, at the same times.
        in_body: Whether it is meant to be in the body frame, for all samples or as `n × 1`.
        key: The config key that gives the frame, if there is one.
    """
    position, attitude = pose.values[:, :3], Stream(pose.time, pose.values[:, 3:])
    turned = np.einsum("nij,nj->ni", rotation_matrix(attitude.values), velocity)
    meant, other = (
        Stream(pose.time, np.hstack([position, np.where(in_body, *pair)]))
        for pair in ((turned, velocity), (velocity, turned))
    )
    frame = "world" if np.any(in_body) else "body"
    note = f"The velocity is read in the {frame} frame, where it agrees with the position"
    note += f"; {key} says otherwise." if key else "."
    return [StateSource(name, meant, attitude), StateSource(name, other, attitude, (note,))]
