"""MAVLink messages to and from bytes.

This uses pymavlink's generated dialect directly. Its `mavutil` layer picks the protocol version from the environment,
shares one dialect across the process and hides write errors.
"""

import re
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import all as mavlink

Message = Any
"""Any of pymavlink's message classes."""

MARKER = re.compile(b"[\xfd\xfe]")
"""Starts a frame of version 2 or 1."""

HEADER = 10
"""The bytes of a version 2 frame that come before its payload. Version 1 has six."""


class Encoder:
    """Numbers and frames the messages of one sender, always as MAVLink 2."""

    def __init__(self, system: int, component: int, write: Callable[[bytes], None]) -> None:
        self._protocol = mavlink.MAVLink(None, system, component)
        self._write = write

    def send(self, message: Message) -> None:
        """Frame a message with the sender's ids and its next sequence number, and write it."""
        self._write(message.pack(self._protocol))
        self._protocol.seq = (self._protocol.seq + 1) % 256


class Decoder:
    """Finds MAVLink 1 and 2 frames in a stream. After a false start it moves on one byte, so noise costs no frame."""

    def __init__(self) -> None:
        self._protocol = mavlink.MAVLink(None)
        self._buffer = bytearray()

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
            try:
                messages.append(self._protocol.decode(buffer[position : position + length]))
                position += length
            except (mavlink.MAVError, IndexError):
                position += 1
        self._buffer = buffer[position:] if marker else bytearray()
        return messages


def frame_header(start: bytes | bytearray) -> tuple[int, int]:
    """Return a frame's message id, and its whole length in bytes with header, checksum and any signature.

    Args:
        start: The frame from its marker on: at least 6 bytes of a version 1 frame, or 10 of a version 2 frame.
    """
    if start[0] == mavlink.PROTOCOL_MARKER_V1:
        return start[5], start[1] + 8
    signature = mavlink.MAVLINK_SIGNATURE_BLOCK_LEN * (start[2] & mavlink.MAVLINK_IFLAG_SIGNED)
    return int.from_bytes(start[7:10], "little"), start[1] + 12 + signature


def is_signed(message: Message) -> bool:
    """Return whether a decoded message carries a signature, which is not verified."""
    frame = message.get_msgbuf()
    return frame[0] == mavlink.PROTOCOL_MARKER_V2 and bool(frame[2] & mavlink.MAVLINK_IFLAG_SIGNED)


def _bytes_to_await(start: bytearray) -> int:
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
    """Return a command for a system and component. Parameters left out are zero."""
    padded = (*parameters, 0, 0, 0, 0, 0, 0, 0)[:7]
    return mavlink.MAVLink_command_long_message(*target, command, min(attempt, 255), *padded)


def tlog_record(unix_time: float, frame: bytes) -> bytes:
    """Return a frame as a .tlog file holds it: after its time, given in s, as a big-endian 64-bit count of µs."""
    return round(unix_time * 1e6).to_bytes(8, "big") + frame
