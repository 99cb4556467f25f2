"""MAVLink messages to and from bytes.

This uses pymavlink's generated dialect directly. Its `mavutil` layer picks the protocol version from the environment,
shares one dialect across the process and hides write errors. Frames are read with the dialect's tables and checksum,
but not by its `decode`, which would take a tenth of a control tick.
"""

import functools
import itertools
import operator
import re
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import all as mavlink

Message = Any
"""One of pymavlink's message classes, or a `Received` message, which reads like them."""

MARKER = re.compile(b"[\xfd\xfe]")
"""Starts a frame of version 2 or 1."""

HEADER = 10
"""The bytes of a version 2 frame that come before its payload. Version 1 has six."""


class Encoder:
    """Numbers and frames the messages of one sender, always as MAVLink 2.

    Args:
        system: The sender's system id.
        component: Its component id.
        write: Takes each frame.
    """

    def __init__(self, system: int, component: int, write: Callable[[bytes], None]) -> None:
        self._protocol = mavlink.MAVLink(None, system, component)
        self._write = write

    def send(self, message: Message) -> None:
        """Frame a message with the sender's ids and its next sequence number, and write it.

        Args:
            message: One of pymavlink's. Its header is overwritten.
        """
        self._write(message.pack(self._protocol))
        self._protocol.seq = (self._protocol.seq + 1) % 256


class Received:
    """A decoded message. Its fields are attributes, and its header has the getters of pymavlink's messages.

    Args:
        frame: As it arrived.
        header: Its sequence number, the sender's system and component id, and the message's id.
        fields: Their values by name. An array is a tuple, and a string ends before its first null.
    """

    def __init__(self, frame: bytes, header: tuple[int, int, int, int], fields: dict[str, Any]) -> None:
        self.__dict__ = fields
        self._frame, self._header = frame, header

    def get_msgbuf(self) -> bytes:
        """Return the whole frame."""
        return self._frame

    def get_seq(self) -> int:
        """Return the sequence number, from 0 to 255."""
        return self._header[0]

    def get_srcSystem(self) -> int:
        """Return the sender's system id."""
        return self._header[1]

    def get_srcComponent(self) -> int:
        """Return the sender's component id."""
        return self._header[2]

    def get_msgId(self) -> int:
        """Return the message's id."""
        return self._header[3]

    def get_type(self) -> str:
        """Return the message's name, such as "HEARTBEAT"."""
        return mavlink.mavlink_map[self._header[3]].msgname


class Decoder:
    """Finds MAVLink 1 and 2 frames in a stream. After a false start it moves on one byte, so noise costs no frame."""

    def __init__(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes) -> list[Message]:
        """Return the messages that some bytes complete. Only known messages with a correct checksum count.

        Args:
            data: The next bytes of the stream, cut anywhere. An unfinished frame is kept for the next call.
        """
        buffer = self._buffer + data
        messages = []
        position = 0
        while marker := MARKER.search(buffer, position):
            position = marker.start()
            length = _bytes_to_await(buffer[position : position + HEADER])
            if position + length > len(buffer):
                break
            if length and (message := decode(buffer[position : position + length])):
                messages.append(message)
                position += length
            else:
                position += 1
        self._buffer = buffer[position:] if marker else b""
        return messages


def decode(frame: bytes) -> Message | None:
    """Return the message in a frame, or None if the frame is cut short or fails its checksum. No signature is checked.

    Args:
        frame: From its marker on, with a whole header. The dialect must know its message's id.
    """
    if frame[0] == mavlink.PROTOCOL_MARKER_V1:
        start, header = 6, (frame[2], frame[3], frame[4], frame[5])
    else:
        start, header = HEADER, (frame[4], frame[5], frame[6], frame[7] | frame[8] << 8 | frame[9] << 16)
    unpacker, seed, names, pick, strings = _layout(header[3])
    end = start + frame[1]
    if len(frame) < end + 2 or mavlink.x25crc(frame[1:end] + seed).crc != frame[end] | frame[end + 1] << 8:
        return None
    # Version 2 leaves out trailing zeros, and a newer sender may add fields.
    values = unpacker.unpack_from(frame[start:end].ljust(unpacker.size, b"\0"))
    fields = dict(zip(names, pick(values) if pick else values, strict=True))
    for name in strings:
        fields[name] = fields[name].partition(b"\0")[0].decode("ascii", errors="replace")
    return Received(frame, header, fields)


class _Layout(NamedTuple):
    """How one kind of payload is read.

    Attributes:
        unpacker: Gives its numbers and strings, with each array spread out.
        seed: The byte that the checksum adds for this kind, MAVLink's CRC_EXTRA.
        names: Of its fields, in their order on the wire.
        pick: Turns what `unpacker` gives into one value for each field. None if there is no array to gather.
        strings: The names of the fields that are text.
    """

    unpacker: struct.Struct
    seed: bytes
    names: list[str]
    pick: Callable[[tuple], tuple] | None
    strings: list[str]


@functools.cache
def _layout(number: int) -> _Layout:
    kind = mavlink.mavlink_map[number]
    ends = itertools.accumulate(kind.lengths)
    places = [end - 1 if size == 1 else slice(end - size, end) for end, size in zip(ends, kind.lengths, strict=True)]
    pick = (lambda values: (values,)) if len(places) == 1 else operator.itemgetter(*places)
    strings = [name for name, ctype in zip(kind.fieldnames, kind.fieldtypes, strict=True) if ctype == "char"]
    seed, has_array = bytes([kind.crc_extra]), max(kind.lengths) > 1
    return _Layout(kind.unpacker, seed, kind.ordered_fieldnames, pick if has_array else None, strings)


def frame_header(start: bytes) -> tuple[int, int]:
    """Return a frame's message id, and its whole length in bytes with header, checksum and any signature.

    Args:
        start: The frame from its marker on: at least 6 bytes of a version 1 frame, or 10 of a version 2 frame.
    """
    if start[0] == mavlink.PROTOCOL_MARKER_V1:
        return start[5], start[1] + 8
    signature = mavlink.MAVLINK_SIGNATURE_BLOCK_LEN * (start[2] & mavlink.MAVLINK_IFLAG_SIGNED)
    return int.from_bytes(start[7:10], "little"), start[1] + 12 + signature


def _bytes_to_await(start: bytes) -> int:
    """Return how many bytes must be there before decoding: none if no known message starts like this."""
    old = start[0] == mavlink.PROTOCOL_MARKER_V1
    if len(start) < (6 if old else HEADER):
        return HEADER
    number, length = frame_header(start)
    if (kind := mavlink.mavlink_map.get(number)) is None:
        return 0
    plausible = start[1] <= kind.unpacker.size if old else start[2] <= mavlink.MAVLINK_IFLAG_SIGNED
    return length if plausible else 0


def command_long(target: tuple[int, int], command: int, *parameters: float, attempt: int = 0) -> Message:
    """Return a command for a system and component. Parameters left out are zero.

    Args:
        target: The system and component id.
        command: A MAV_CMD.
        *parameters: Up to seven.
        attempt: How often it has been sent before.
    """
    padded = (*parameters, 0, 0, 0, 0, 0, 0, 0)[:7]
    return mavlink.MAVLink_command_long_message(*target, command, min(attempt, 255), *padded)


def tlog_record(unix_time: float, frame: bytes) -> bytes:
    """Return a frame as a .tlog file holds it: after a big-endian 64-bit time stamp in µs.

    Args:
        unix_time: When the frame was sent or received, in s.
        frame: One whole MAVLink frame.
    """
    return round(unix_time * 1e6).to_bytes(8, "big") + frame
