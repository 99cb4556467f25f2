"""Puts a simulated vehicle on loopback UDP."""

import socket
import time
from contextlib import ExitStack
from typing import NoReturn

from compaware_flight.runtime.transport import UdpListener
from compaware_flight.simulator.model import STEP
from compaware_flight.simulator.vehicle import Vehicle

_LOOPBACK = "127.0.0.1"
_FRAME_PERIOD = 0.0075  # s; with 4 ms steps, at most 125 frames a second


class Station(ExitStack):
    """A vehicle's two ports, for MAVLink and for motion capture. Each sends to whoever has spoken to it.

    Args:
        vehicle: The simulation.
        port: For MAVLink; 0 picks a free one.
        mocap: Whether to serve motion capture.
    """

    def __init__(self, vehicle: Vehicle, port: int, mocap: bool) -> None:
        super().__init__()
        self._vehicle = vehicle
        self._link = self._listen(port)
        self._cameras = self._listen(0) if mocap else None
        self._photographed = 0.0
        self._echo = self.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._echo.bind((_LOOPBACK, 0))
        self.address = self._link.address
        self.mocap_address = self._cameras.address if self._cameras else None

    def advance(self, until: float) -> None:
        """Simulate in lockstep with the flight: no packet is still in the kernel when either side reads."""
        self._flush()
        self._serve(until)
        self._flush()

    def run(self) -> NoReturn:
        """Simulate in real time, for ever."""
        start = time.monotonic()
        while True:
            time.sleep(max(start + self._vehicle.time + STEP - time.monotonic(), 0.0))
            self._serve(time.monotonic() - start)

    def _listen(self, port: int) -> UdpListener:
        listener = UdpListener(_LOOPBACK, port)
        self.callback(listener.close)
        return listener

    def _serve(self, until: float) -> None:
        packets = self._vehicle.exchange(self._link.read(), until)
        for start in range(0, len(packets), 16):
            self._link.write(b"".join(packets[start : start + 16]))
        if self._cameras and self._vehicle.time - self._photographed > _FRAME_PERIOD:
            self._photographed = self._vehicle.time
            self._cameras.read()
            self._cameras.write(self._vehicle.photograph())

    def _flush(self) -> None:
        """Wait for a packet sent to ourselves. Loopback keeps order, so all earlier ones have then arrived."""
        self._echo.sendto(b".", self._echo.getsockname())
        self._echo.recv(1)
