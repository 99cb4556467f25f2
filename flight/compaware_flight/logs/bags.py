"""The container of ROS logs: ROS 1 and ROS 2 bags and MCAP files, read through rosbags into columns of numbers."""

import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import MessageDefinitionFormat
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from compaware_flight.errors import InputError
from compaware_flight.files import read_text
from compaware_flight.files.text import visible_files
from compaware_flight.files.wording import count
from compaware_flight.logs.salvage import Channel, RawMessages, salvage
from compaware_flight.logs.sources import Progress
from compaware_flight.state import Array

ARRIVAL = "arrival"
"""A column that every topic gets: when the recorder received each message, in s."""

# Bags from before ROS 2 Iron carry no definitions. These types of MAVROS are the same in all its releases for ROS 2.
_MAVROS_TYPES = {
    "AttitudeTarget": "uint8 type_mask;geometry_msgs/Quaternion orientation;geometry_msgs/Vector3 body_rate;"
    "float32 thrust",
    "Thrust": "float32 thrust",
    "VfrHud": "float32 airspeed;float32 groundspeed;int16 heading;float32 throttle;float32 altitude;float32 climb",
    "State": "bool connected;bool armed;bool guided;bool manual_input;string mode;uint8 system_status",
    "RCOut": "uint16[] channels",
    "ActuatorControl": "uint8 group_mix;float32[8] controls",
    "ExtendedState": "uint8 vtol_state;uint8 landed_state",
}


@dataclass(frozen=True)
class Bag:
    """The wanted part of a bag.

    Attributes:
        types: The message type of every topic, wanted or not.
        topics: The values of each wanted field that a topic has. A text is stored as its place in `texts`.
        texts: Every text that was met.
        undefined: The wanted types that the bag does not define.
        notes: What was skipped.
    """

    types: dict[str, str] = field(default_factory=dict)
    topics: dict[str, dict[str, Array]] = field(default_factory=dict)
    texts: dict[str, int] = field(default_factory=dict)
    undefined: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def read_topics(
    path: Path, fields: Callable[[Channel], Sequence[str]], definitions: Path | None, progress: Progress
) -> Bag:
    """Read some fields of some topics, as far as the bag is whole.

    Args:
        path: A file, or the folder of a ROS 2 bag.
        fields: Gives the wanted fields of a topic, such as `pose.position.x` or `q[0]`; none to pass it over.
        definitions: A folder of `.msg` files, for types that the bag does not define.
        progress: Is given the messages read and their total.
    """
    bag, decoders = Bag(), dict[Channel, _Decoder | None]()

    def wanted(channel: Channel) -> bool:
        if channel not in decoders:
            bag.types[absolute(channel.topic)] = channel.type
            names = fields(channel)
            decoders[channel] = _Decoder(channel, names, definitions, bag) if names else None
        return decoders[channel] is not None

    for channel, time, data in _messages(path, wanted, bag.notes, progress):
        if wanted(channel) and (decoder := decoders[channel]):
            decoder.take(time, data)
    for channel, decoder in decoders.items():
        if decoder and decoder.rows:
            bag.topics[absolute(channel.topic)] = decoder.columns()
        if decoder and decoder.failures:
            bag.notes.append(f"Skipped {count(decoder.failures, 'message')} of {channel.topic} that cannot be decoded.")
    return bag


def absolute(topic: str) -> str:
    """Return a topic's name with one leading slash, which ROS 1 and users may leave out."""
    return "/" + topic.strip("/ ")


def _messages(path: Path, wanted: Callable[[Channel], bool], notes: list[str], progress: Progress) -> RawMessages:
    """Yield the messages through the index if there is one, and otherwise from the start of each file."""
    read = 0
    try:
        for read, message in enumerate(_indexed(path, wanted, progress), start=1):  # noqa: B007
            yield message
    except InputError:
        raise
    except Exception as error:  # rosbags lets the errors of SQLite and of three decompressors through
        cause = str(error).rstrip(".")
    else:
        return
    damaged = bool(read)
    if not read:
        files = visible_files(path) if path.is_dir() else [path]
        parts = [each for each in files if each.suffix in (".bag", ".mcap", ".db3") or each == path]
        damaged = not parts
        for part in sorted(parts, key=lambda each: (len(each.name), each.name)):  # so that 10 follows 9
            try:
                yield from salvage(part)
            except Exception:  # as above
                damaged = True
    if damaged:
        notes.append(f"The bag is cut off or damaged ({cause}); all before that point was read.")
    else:
        notes.append(f"The bag's index cannot be used ({cause}), so its files were read from start to end.")


def _indexed(path: Path, wanted: Callable[[Channel], bool], progress: Progress) -> RawMessages:
    ros1 = path.is_file() and path.suffix.lower() not in (".mcap", ".db3")
    with rosbag1.Reader(path) if ros1 else rosbag2.Reader(path) as reader:
        channels = {}
        for each in reader.connections:
            definition = each.msgdef.data if each.msgdef.format == MessageDefinitionFormat.MSG else ""
            channels[each.id] = Channel(each.topic, each.msgtype, definition, ros1)
        connections = [each for each in reader.connections if wanted(channels[each.id])]
        total = sum(each.msgcount for each in connections)
        for done, (connection, time, data) in enumerate(reader.messages(connections) if connections else ()):
            yield channels[connection.id], time, data
            if done % 5000 == 0:
                progress(done, total)


class _Decoder:
    """Turns the messages of one topic into rows of the wanted fields that they have."""

    def __init__(self, channel: Channel, names: Sequence[str], definitions: Path | None, bag: Bag) -> None:
        self.rows, self.failures = array("d"), 0
        self._channel, self._names, self._texts = channel, list(dict.fromkeys(names)), bag.texts
        self._paths: dict[str, list[str | int]] | None = None
        self._store = _types(channel, definitions)
        if channel.type not in self._store.types:
            bag.undefined.add(channel.type)

    def take(self, time: int, data: bytes) -> None:
        decode = self._store.deserialize_ros1 if self._channel.ros1 else self._store.deserialize_cdr
        try:
            message = decode(data, self._channel.type)
        except Exception:  # the generated decoders fail in many ways on a message of another version
            self.failures += 1
            return
        if self._paths is None:
            paths = {name: _steps(name) for name in self._names}
            self._paths = {name: steps for name, steps in paths.items() if _look_up(message, steps) is not None}
        self.rows.extend([time / 1e9, *(self._value(message, steps) for steps in self._paths.values())])

    def columns(self) -> dict[str, Array]:
        names = [ARRIVAL, *(self._paths or ())]
        return dict(zip(names, np.array(self.rows).reshape(-1, len(names)).T, strict=True))

    def _value(self, message: Any, steps: list[str | int]) -> float:
        value = _look_up(message, steps)
        if isinstance(value, str):
            return self._texts.setdefault(value, len(self._texts))
        return np.nan if value is None else float(value)


def _steps(name: str) -> list[str | int]:
    return [int(step) if step.isdecimal() else step for step in re.findall(r"\w+", name)]


def _look_up(message: Any, steps: list[str | int]) -> Any:
    """Return the number or the text at the end of a path of attributes and indices, or None."""
    try:
        value = reduce(lambda item, step: item[step] if isinstance(step, int) else vars(item)[step], steps, message)
    except (LookupError, TypeError):
        return None
    return value if isinstance(value, int | float | str | np.generic) else None


def _types(channel: Channel, definitions: Path | None) -> Any:
    """Return a store that knows a channel's type: from the bag itself, or else from the user's files or ours."""
    package, _, name = channel.type.partition("/msg/")
    texts = {channel.type: channel.definition} if channel.definition else {}
    if not texts and channel.type not in (known := _store(Stores.ROS2_HUMBLE, ()).types):
        if package == "mavros_msgs" and name in _MAVROS_TYPES:
            texts[channel.type] = f"std_msgs/Header header;{_MAVROS_TYPES[name]}".replace(";", "\n")
        texts |= _users_types(channel.type, definitions, known) if definitions else {}
    try:
        return _store(Stores.EMPTY if channel.definition else Stores.ROS2_HUMBLE, tuple(texts.items()))
    except Exception as error:  # the parser's errors have no common type
        raise InputError(f"the definition of {channel.type} cannot be read: {str(error)[:200]}") from error


@lru_cache(maxsize=64)  # parsing is slow, and many topics share a type
def _store(base: Stores, texts: tuple[tuple[str, str], ...]) -> Any:
    store = get_typestore(base)
    for kind, text in texts:
        store.register(get_types_from_msg(text, kind))
    return store


def _users_types(kind: str, folder: Path, known: Any) -> dict[str, str]:
    """Return the text of a type's file in a folder, and those of the types of the same package that it uses."""
    if not folder.is_dir():
        raise InputError(f"log.topics.definitions: {folder} is not a folder")
    # px4_msgs keeps outdated versions in a folder of their own, deeper than the current ones.
    files = {file.stem: file for file in sorted(folder.rglob("*.msg"), key=lambda file: -len(file.parts))}
    package, waiting, texts = kind.rpartition("/")[0], [kind.rpartition("/")[2]], dict[str, str]()
    for name in waiting:
        if name in files and f"{package}/{name}" not in texts and f"{package}/{name}" not in known:
            texts[f"{package}/{name}"] = text = read_text(files[name])
            waiting += re.findall(r"^\s*(?:\w+/)?([A-Z]\w*)", text, re.MULTILINE)
    return texts
