"""MAVLink messages to and from bytes.

This uses pymavlink's generated dialect directly. Its `mavutil` layer picks the protocol version from the environment,
shares one dialect across the process and hides write errors.
"""

import re
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import all as mavlink

__all__ = ["Decoder", "Encoder", "Message", "command_long", "mavlink", "tlog_record"]

Message = Any
"""Any of pymavlink's message classes."""

_MARKER = re.compile(b"[\xfd\xfe]")  # starts a frame of version 2 or 1
_SHORTEST_FRAME = 9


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
        """Frame and write a message."""
        self._write(message.pack(self._protocol))
        self._protocol.seq = (self._protocol.seq + 1) % 256


class Decoder:
    """Finds MAVLink 1 and 2 frames in a stream. After a false start it moves on one byte, so noise costs no frame."""

    def __init__(self) -> None:
        self._protocol = mavlink.MAVLink(None)
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Message]:
        """Return the messages that these bytes complete. Only known messages with a right checksum count."""
        buffer = self._buffer + data
        messages = []
        position = 0
        while marker := _MARKER.search(buffer, position):
            position = marker.start()
            length = _frame_length(buffer[position : position + 10])
            if position + length > len(buffer):
                break
            try:
                messages.append(self._protocol.decode(buffer[position : position + length]))
                position += length
            except (mavlink.MAVError, IndexError):
                position += 1
        self._buffer = buffer[position:] if marker else bytearray()
        return messages


def _frame_length(header: bytearray) -> int:
    """Return the bytes to wait for before decoding: none if no known message starts like this."""
    if header[0] == mavlink.PROTOCOL_MARKER_V1:
        if len(header) < 6:
            return _SHORTEST_FRAME
        kind = mavlink.mavlink_map.get(header[5])
        return header[1] + 8 if kind and header[1] <= kind.unpacker.size else 0
    if len(header) < 10:
        return 10
    known = header[2] <= mavlink.MAVLINK_IFLAG_SIGNED and int.from_bytes(header[7:], "little") in mavlink.mavlink_map
    return header[1] + 12 + header[2] * mavlink.MAVLINK_SIGNATURE_BLOCK_LEN if known else 0


def command_long(target: tuple[int, int], command: int, *parameters: float, attempt: int = 0) -> Message:
    """Return a command for a system and component. Parameters left out are zero."""
    padded = (*parameters, 0, 0, 0, 0, 0, 0, 0)[:7]
    return mavlink.MAVLink_command_long_message(*target, command, min(attempt, 255), *padded)


def tlog_record(unix_time: float, frame: bytes) -> bytes:
    """Return a frame as it stands in a .tlog file."""
    return round(unix_time * 1e6).to_bytes(8, "big") + frame
