"""The messages of a bag that rosbags refuses because its index is missing, as after a power cut.

Each reader walks the file from its start, by the published layout of the format, and fails where the file is damaged.
"""

import io
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from rosbags.rosbag1.reader import decompressors
from rosbags.rosbag2.storage_mcap import DECOMPRESSORS
from rosbags.typesys.msg import normalize_msgtype

_LARGEST_RECORD = 2**30  # bytes
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK, _MCAP_END = 3, 4, 5, 6, 15


@dataclass(frozen=True)
class Channel:
    """A topic of a bag.

    Attributes:
        topic: Its name.
        type: Its message type, as in `nav_msgs/msg/Odometry`.
        definition: The text of that type's `.msg` file and of those it uses, or empty.
        ros1: Whether its messages are serialised as in ROS 1.
    """

    topic: str
    type: str
    definition: str
    ros1: bool


RawMessages = Iterator[tuple[Channel, int, bytes]]
"""The channel, the time of arrival in ns, and the bytes of each message."""


def salvage(path: Path) -> RawMessages:
    """Yield the messages of a ROS 1 bag, an MCAP file or a ROS 2 database, up to the first damage, which raises.

    Args:
        path: The file. Its first bytes tell its kind, not its name.
    """
    with path.open("rb") as file:
        signature = file.readline(16)
        if signature.startswith(b"#ROSBAG"):
            yield from _ros1(file, {})
        elif signature.startswith(b"\x89MCAP"):
            yield from _mcap(file, {}, {})
        else:
            yield from _database(path)


def _ros1(file: BinaryIO, channels: dict[bytes, Channel]) -> RawMessages:
    while first := file.read(4):
        header = _ros1_fields(_exactly(file, int.from_bytes(first, "little")))
        (size,) = _unpack(file, "<I")
        if header[b"op"] == _ROS1_CHUNK and header[b"compression"] == b"none":
            continue  # its records follow in the open, even if the chunk was never finished
        data = _exactly(file, size)
        if header[b"op"] == _ROS1_CHUNK:
            yield from _ros1(io.BytesIO(decompressors[header[b"compression"].decode()](data)), channels)
        elif header[b"op"] == _ROS1_CONNECTION:
            kind, definition = (_ros1_fields(data)[key].decode() for key in (b"type", b"message_definition"))
            channels[header[b"conn"]] = Channel(header[b"topic"].decode(), normalize_msgtype(kind), definition, True)
        elif header[b"op"] == _ROS1_MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield channels[header[b"conn"]], seconds * 10**9 + nanoseconds, data


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    file, fields = io.BytesIO(data), {}
    while file.tell() < len(data):
        key, _, value = _sized(file).partition(b"=")
        fields[key] = value
    return fields


def _mcap(file: BinaryIO, schemas: dict[int, tuple[str, str]], channels: dict[int, Channel]) -> RawMessages:
    while (kind := file.read(1)) and kind[0] != _MCAP_END:
        (size,) = _unpack(file, "<Q")
        if kind[0] == _MCAP_CHUNK:
            unpacked_size = _unpack(file, "<QQQI")[2]
            compression, (packed_size,) = _sized(file).decode(), _unpack(file, "<Q")
            if compression:  # otherwise its records follow in the open
                records = DECOMPRESSORS[compression](_exactly(file, packed_size), unpacked_size)
                yield from _mcap(io.BytesIO(records), schemas, channels)
            continue
        record = io.BytesIO(_exactly(file, size))
        if kind[0] == _MCAP_SCHEMA:
            (number,), name, encoding = _unpack(record, "<H"), _sized(record).decode(), _sized(record)
            schemas[number] = normalize_msgtype(name), _sized(record).decode() if encoding.endswith(b"msg") else ""
        elif kind[0] == _MCAP_CHANNEL:
            (number, schema), topic = _unpack(record, "<HH"), _sized(record).decode()
            channels[number] = Channel(topic, *schemas.get(schema, ("", "")), _sized(record) == b"ros1")
        elif kind[0] == _MCAP_MESSAGE:
            number, _, time, _ = _unpack(record, "<HIQQ")
            yield channels[number], time, record.read()


def _database(path: Path) -> RawMessages:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        # The file is opened read-only. This setting only lets SQLite read one that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        definitions = {}
        with suppress(sqlite3.DatabaseError):  # bags from before ROS 2 Iron have no such table
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions WHERE encoding = 'ros2msg'"
            definitions = dict(database.execute(query))
        topics = database.execute("SELECT id, name, type FROM topics")
        channels = {number: Channel(name, kind, definitions.get(kind, ""), False) for number, name, kind in topics}
        for number, time, data in database.execute("SELECT topic_id, timestamp, data FROM messages ORDER BY id"):
            yield channels[number], time, data


def _exactly(file: BinaryIO, size: int) -> bytes:
    if size > _LARGEST_RECORD or len(data := file.read(size)) < size:
        raise EOFError("the file ends in the middle of a record")
    return data


def _unpack(file: BinaryIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, _exactly(file, struct.calcsize(layout)))


def _sized(file: BinaryIO) -> bytes:
    return _exactly(file, _unpack(file, "<I")[0])
