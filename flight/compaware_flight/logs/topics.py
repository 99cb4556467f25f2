"""The topics of a bag as streams on one clock, and the layouts of the standard messages."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from compaware_flight.errors import InputError
from compaware_flight.files.spelling import suggestion
from compaware_flight.logs.bags import ARRIVAL, Bag
from compaware_flight.logs.clocks import BagClock
from compaware_flight.logs.differences import frame_times, from_positions
from compaware_flight.logs.sources import StateSource, in_either_frame
from compaware_flight.logs.timeline import Stream
from compaware_flight.state import Array


def _parts(stem: str, axes: str = "xyz") -> list[str]:
    return [f"{stem}.{axis}" for axis in axes]


POSES = [
    *([*_parts(f"{stem}.position"), *_parts(f"{stem}.orientation", "wxyz")] for stem in ("pose", "pose.pose")),
    [*_parts("transform.translation"), *_parts("transform.rotation", "wxyz")],
]
TWISTS = [_parts("twist.linear"), _parts("twist.twist.linear")]
ACCELERATION, ORIENTATION = _parts("linear_acceleration"), _parts("orientation", "wxyz")
_STAMP = ["header.stamp.sec", "header.stamp.nanosec"]
FIELDS = [*_STAMP, "timestamp", *(name for layout in (*POSES, *TWISTS, ACCELERATION, ORIENTATION) for name in layout)]
"""The fields of the standard messages that are of use."""

_USUAL_DELAY = 0.05  # s by which the delays of two topics may differ: half a label
_MOST_LISTED = 12
_LIKELY_TYPES = re.compile("Odometry|Pose|TransformStamped|Thrust|Attitude|Motor|Actuator|RCOut|Command")


class TimedBag:
    """A bag on the clock of one of its topics.

    Args:
        bag: Its wanted part.
        path: The file, for messages.
        leading: The topic of the state.
        stamped: Whether to use the stamps, or only the times of arrival.
    """

    def __init__(self, bag: Bag, path: Path, leading: str, stamped: bool) -> None:
        self.bag, self.path, self._stamped = bag, path, stamped
        self._clock = BagClock(self._stamps(leading), self._data(leading)[ARRIVAL])
        self._times: dict[str, Array] = {}

    def time(self, topic: str) -> Array:
        """Return the `n` times of a topic's messages, in s."""
        if topic not in self._times:
            self._times[topic] = self._clock.times(self._stamps(topic), self._data(topic)[ARRIVAL])
        return self._times[topic]

    def on_either_clock(self, topic: str, stream: Stream) -> list[tuple[str, Stream]]:
        """Return a topic's stream with its name, and again by its arrivals if its stamps may be another computer's."""
        arrivals = self._clock.on_arrival(self._data(topic)[ARRIVAL])
        differs = abs(np.median(arrivals - stream.time)) > _USUAL_DELAY
        return [(topic, stream)] + [(f"{topic}, timed by its arrival", Stream(arrivals, stream.values))] * int(differs)

    def stream(self, topic: str, *layouts: Sequence[str]) -> Stream | None:
        """Return a topic in the first of some lists of fields that it has, or None."""
        data = self.bag.topics.get(topic, {})
        for fields in layouts:
            if all(field in data for field in fields):
                return Stream(self.time(topic), np.column_stack([data[field] for field in fields]))
        return None

    def required(self, topic: str, *layouts: Sequence[str]) -> Stream:
        """Return the `stream` of a topic that the config names, or refuse the bag."""
        self._data(topic)
        if stream := self.stream(topic, *layouts):
            return stream
        raise lacks(self.bag, self.path, f"no field {layouts[0][0]} in the messages of {topic}")

    def states(
        self, pose_topic: str, twist_topic: str | None, in_body: bool = False, key: str = ""
    ) -> list[StateSource]:
        """Return the readings of a pose and a twist.

        Args:
            pose_topic: It has one of `POSES`.
            twist_topic: It has one of `TWISTS`. Without it, the velocity comes from the positions.
            in_body: Whether the twist is meant to be in the body frame.
            key: The config key that says so.
        """
        pose = self.required(pose_topic, *POSES)
        if twist_topic is None:
            return [from_positions(f"the positions in {pose_topic}", pose)]
        twist = self.required(twist_topic, *TWISTS)
        poses = pose.fresh(twist.time)
        name = " and ".join(dict.fromkeys([pose_topic, twist_topic]))
        return in_either_frame(name, Stream(frame_times(twist.time, poses[:, :3]), poses), twist.values, in_body, key)

    def _data(self, topic: str) -> dict[str, Array]:
        if topic not in self.bag.topics:
            raise lacks(self.bag, self.path, f"no message of {topic}{suggestion(topic, self.bag.types)}")
        return self.bag.topics[topic]

    def _stamps(self, topic: str) -> Array:
        data = self._data(topic)
        if _STAMP[0] in data:
            stamps = data[_STAMP[0]] + data[_STAMP[1]] / 1e9
        else:
            stamps = data.get("timestamp", 0 * data[ARRIVAL]) / 1e6
        return np.where((stamps > 0) & self._stamped, stamps, np.nan)


def lacks(bag: Bag, path: Path, problem: str) -> InputError:
    """Return the refusal of a bag that "has" a problem, with the list of its topics."""
    if bag.undefined:
        return InputError(
            f"{path} does not define {', '.join(sorted(bag.undefined))}; "
            "set log.topics.definitions to a folder with the .msg files that it was recorded with"
        )
    likeliest = sorted(bag.types, key=lambda topic: (not _LIKELY_TYPES.search(bag.types[topic]), topic))[:_MOST_LISTED]
    listed = ", ".join(f"{topic} ({bag.types[topic].rpartition('/')[2]})" for topic in sorted(likeliest))
    more = f" and {len(bag.types) - _MOST_LISTED} more" * (len(bag.types) > _MOST_LISTED)
    topics = f"Its topics are {listed}{more}." if listed else "It has no topics."
    return InputError(" ".join([f"{path} has {problem}.".replace("?.", "?"), topics, *bag.notes]))
