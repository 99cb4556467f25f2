"""Our end of a MAVLink network: it announces us, finds the vehicle and hears only that."""

import math
from collections.abc import Callable

from compaware_flight.clock import Clock
from compaware_flight.errors import FlightError
from compaware_flight.link.config import LinkConfig
from compaware_flight.link.wire import Decoder, Encoder, Message, command_long, mavlink, tlog_record
from compaware_flight.transport import Transport

_HEARTBEAT_PERIOD = 0.25  # ArduCopter's failsafe counts heartbeats, and must outlast a few lost ones
_CENSUS = 1.1  # s to listen after the first heartbeat, so that every vehicle on the network has been heard


class Port:
    """Messages to and from one vehicle.

    Args:
        transport: The open connection.
        clock: Stamps the log.
        config: Gives our ids and the vehicle's.
        tlog: Takes a .tlog record of every message sent or received.

    Attributes:
        target: The autopilot's system and component id, once found.
        namesakes: Component ids of the other devices that have sent a heartbeat with our system id.
        received: Bytes of MAVLink so far, from anyone.
    """

    def __init__(
        self, transport: Transport, clock: Clock, config: LinkConfig, tlog: Callable[[bytes], None] | None
    ) -> None:
        self.transport = transport
        self.target = (0, 0)
        self.namesakes: set[int] = set()
        self.received = 0
        self._clock = clock
        self._config = config
        self._tlog = tlog
        self._decoder = Decoder()
        self._announced = -math.inf
        self.send = Encoder(config.system, config.component, self._write).send

    def find_vehicle(self, address: str) -> Message:
        """Wait for the vehicle and return its heartbeat.

        Raises:
            FlightError: None came, or several vehicles did and the config does not choose.
        """
        wanted, timeout = self._config.target_system, self._config.heartbeat_timeout
        deadline = self._clock.now() + timeout
        vehicles: dict[int, Message] = {}
        while self._clock.now() < deadline and wanted not in vehicles:
            self._announce()
            self._clock.sleep_until(self._clock.now() + 0.02)
            for message in filter(_is_autopilot_heartbeat, self._read()):
                if not vehicles and wanted is None:
                    deadline = self._clock.now() + _CENSUS
                vehicles[message.get_srcSystem()] = message
        if wanted is None and len(vehicles) > 1:
            raise FlightError(f"vehicles {sorted(vehicles)} are all on {address}: choose one with link.target_system")
        heartbeat = vehicles.get(wanted) if wanted else next(iter(vehicles.values()), None)
        if heartbeat is None:
            raise FlightError(f"no heartbeat came from {address} within {timeout:g} s: {self._advice(list(vehicles))}")
        self.target = heartbeat.get_srcSystem(), heartbeat.get_srcComponent()
        return heartbeat

    def receive(self) -> list[Message]:
        """Return all that the autopilot has sent since the last call, and keep our heartbeat going."""
        self._announce()
        messages = []
        for message in self._read():
            system, component = message.get_srcSystem(), message.get_srcComponent()
            if (system, component) == self.target:
                messages.append(message)
            elif system == self._config.system and message.get_msgId() == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
                self.namesakes.add(component)
        return messages

    def command(self, command: int, *parameters: float, attempt: int = 0) -> None:
        """Send a command to the autopilot by its own id, as PX4 ignores broadcast ones."""
        self.send(command_long(self.target, command, *parameters, attempt=attempt))

    def _advice(self, others: list[int]) -> str:
        if others:
            return f"link.target_system is {self._config.target_system}, but only vehicles {others} were heard"
        if self.received:
            return "other MAVLink devices were heard, but no autopilot"
        cause = f" ({self.transport.error})" if self.transport.error else ""
        return f"check the address, the cable, the baud rate and that the port speaks MAVLink{cause}"

    def _announce(self) -> None:
        if self._clock.now() - self._announced >= _HEARTBEAT_PERIOD:
            self._announced = self._clock.now()
            kind, status = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_STATE_ACTIVE
            self.send(mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, status, 3))

    def _read(self) -> list[Message]:
        messages = self._decoder.feed(b"".join(self.transport.read()))
        for message in messages:
            self.received += len(message.get_msgbuf())
            self._record(message.get_msgbuf())
        return messages

    def _write(self, frame: bytes) -> None:
        self.transport.write(frame)
        self._record(frame)

    def _record(self, frame: bytes) -> None:
        if self._tlog is not None:
            self._tlog(tlog_record(self._clock.epoch + self._clock.now(), frame))


def _is_autopilot_heartbeat(message: Message) -> bool:
    return (
        message.get_msgId() == mavlink.MAVLINK_MSG_ID_HEARTBEAT
        and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID
        and message.type != mavlink.MAV_TYPE_GCS
    )
