"""Byte pipes that never block and never raise once open. A pipe that breaks falls silent and keeps the reason."""

import os
import re
import socket
from abc import ABC, abstractmethod

import serial

from compaware_flight.errors import InputError

_NETWORK = re.compile(r"(udp|udpin|udpout|tcp):(?://)?([^:/\s]+):(\d{1,5})", re.IGNORECASE)
_SERIAL = re.compile(r"(?:serial:(?://)?)?(/.+?)(?:[:,](\d{3,7}))?", re.IGNORECASE)
_DEFAULT_BAUD = 921_600
_CHUNK = 65_536  # bytes; no datagram is longer
_MOST_READS = 1_000  # in one call, so that a flood cannot hold up the control loop
_MOST_PEERS = 8  # that a listener answers, so that stray senders cannot multiply our traffic

Peer = tuple[str, int] | None
"""Who sent some bytes: a host and a port, or None on a medium with only one other end."""


class Transport(ABC):
    """One end of a connection.

    Attributes:
        capacity: Bytes a second in each direction, where the medium sets a limit.
        error: The last failure to read or write.
        listens: Whether the other end speaks first.
    """

    capacity: float | None = None
    error: OSError | None = None
    listens = False
    _sender: Peer = None  # of the last chunk
    _only: Peer = None

    def read(self) -> list[bytes]:
        """Return what has arrived: whole datagrams, or pieces of a stream."""
        return [chunk for _, chunk in self.read_by_peer()]

    def keep_only(self, peer: Peer) -> None:
        """From now on, read from and write to only one sender.

        Args:
            peer: One that `read_by_peer` has named. None lifts the restriction.
        """
        self._only = peer

    def read_by_peer(self) -> list[tuple[Peer, bytes]]:
        """Return what has arrived, each piece with its sender."""
        chunks: list[tuple[Peer, bytes]] = []
        try:
            for _ in range(_MOST_READS):
                if not (chunk := self._read()):
                    break
                if self._only in (None, self._sender):
                    chunks.append((self._sender, chunk))
        except BlockingIOError:
            pass
        except OSError as error:
            self.error = error
        return chunks

    def write(self, data: bytes) -> None:
        """Send bytes without waiting, or drop them if the medium is full: a late setpoint is worse than none.

        Args:
            data: One datagram, or the next piece of a stream. A failure is kept in `error`, and never raised.
        """
        try:
            self._write(data)
        except OSError as error:
            self.error = error

    @abstractmethod
    def close(self) -> None:
        """Release the port."""

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def _write(self, data: bytes) -> None: ...


class UdpListener(Transport):
    """A UDP port that answers those who have spoken to it. Port 0 picks a free one."""

    listens = True

    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind((host, port))
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        self._peers: list[tuple[str, int]] = []

    @property
    def address(self) -> str:
        """The address that reaches this port."""
        return "udpout:{}:{}".format(*self._socket.getsockname())

    def close(self) -> None:
        """Release the port."""
        self._socket.close()

    def _read(self) -> bytes:
        data, peer = self._socket.recvfrom(_CHUNK)
        self._sender = peer
        if peer not in self._peers:
            self._peers = [peer, *self._peers][:_MOST_PEERS]
        return data

    def _write(self, data: bytes) -> None:
        for peer in [self._only] if self._only else self._peers:
            self._socket.sendto(data, peer)


class _Connection(Transport):
    """A TCP connection, or a UDP socket with one peer."""

    def __init__(self, kind: socket.SocketKind, host: str, port: int, timeout: float) -> None:
        self._socket = socket.socket(socket.AF_INET, kind)
        self._socket.settimeout(timeout)
        try:
            self._socket.connect((host, port))
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        if kind == socket.SOCK_STREAM:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        self._socket.close()

    def _read(self) -> bytes:
        return self._socket.recv(_CHUNK)

    def _write(self, data: bytes) -> None:
        self._socket.send(data)


class _Serial(Transport):
    def __init__(self, device: str, baud: int) -> None:
        try:
            self._port = serial.Serial(device, baud, timeout=0, exclusive=True)
        except ValueError as error:
            raise InputError(f"{device} cannot run at {baud} baud: {error}") from error
        self.capacity = baud / 10  # a start and a stop bit for each byte

    def close(self) -> None:
        self._port.close()

    def _read(self) -> bytes:
        return self._port.read(_CHUNK)

    def _write(self, data: bytes) -> None:
        os.write(self._port.fileno(), data)  # pyserial's own write spins while the line is full


def open_transport(address: str, timeout: float = 5.0) -> Transport:
    """Open an address, written as pymavlink writes it.

    Args:
        address: `udp:HOST:PORT` or `udpin:HOST:PORT` to listen, `udpout:HOST:PORT` or `tcp:HOST:PORT` to call, or a
            serial device with an optional `:BAUD`.
        timeout: How long a TCP connection may take, in s.

    Returns:
        The open transport.

    Raises:
        InputError: The address is malformed.
        OSError: It could not be opened.
    """
    if (match := _NETWORK.fullmatch(address.strip())) and 0 < int(match[3]) < 65_536:
        scheme, host, port = match[1].lower(), match[2], int(match[3])
        if scheme in ("udp", "udpin"):
            return UdpListener(host, port)
        return _Connection(socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM, host, port, timeout)
    if match := _SERIAL.fullmatch(address.strip()):
        return _Serial(match[1], int(match[2] or _DEFAULT_BAUD))
    raise InputError(
        f"{address!r} is not an address: use udp:HOST:PORT to listen, udpout:HOST:PORT or tcp:HOST:PORT to call, "
        "or a serial device such as /dev/ttyTHS1:921600"
    )
