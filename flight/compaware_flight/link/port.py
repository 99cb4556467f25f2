"""Our end of a MAVLink network: it finds the vehicle, and from then on hears and addresses only that."""

import math
from collections import defaultdict
from collections.abc import Callable

from compaware_flight.clock import Clock
from compaware_flight.errors import FlightError
from compaware_flight.link.config import LinkConfig
from compaware_flight.link.wire import Decoder, Encoder, Message, command_long, mavlink, tlog_record
from compaware_flight.runtime.transport import Peer, Transport

_CALL_PERIOD = 0.25  # s between calls to a vehicle that has not been found yet
_CENSUS = 1.1  # s to listen after the first heartbeat, so that every vehicle on the network has been heard
_FLIGHT_STACKS = (mavlink.MAV_AUTOPILOT_PX4, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA)
_DEVICES = {
    mavlink.MAV_TYPE_ANTENNA_TRACKER,
    mavlink.MAV_TYPE_GCS,
    mavlink.MAV_TYPE_ONBOARD_CONTROLLER,
    mavlink.MAV_TYPE_GIMBAL,
    mavlink.MAV_TYPE_ADSB,
    *range(mavlink.MAV_TYPE_CAMERA, mavlink.MAV_TYPE_ODID + 1),
    *range(mavlink.MAV_TYPE_BATTERY, mavlink.MAV_TYPE_WINCH + 1),
}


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
        neighbours: System ids of the other vehicles on the route to ours, such as a radio or a router. They may get
            whatever we send that names no target, as a pose does not.
        received: Bytes of MAVLink so far, from anyone.
    """

    def __init__(
        self, transport: Transport, clock: Clock, config: LinkConfig, tlog: Callable[[bytes], None] | None
    ) -> None:
        self.transport = transport
        self.target = (0, 0)
        self.namesakes: set[int] = set()
        self.neighbours: set[int] = set()
        self.received = 0
        self._clock = clock
        self._config = config
        self._tlog = tlog
        self._decoders: dict[Peer, Decoder] = defaultdict(Decoder)
        self.send = Encoder(config.system, config.component, self._write).send

    def find_vehicle(self, address: str) -> Message:
        """Wait for the vehicle, tie the transport to it, and return its heartbeat.

        Returns:
            The chosen autopilot's newest HEARTBEAT.

        Raises:
            FlightError: None came, or several vehicles did and the config does not choose.
        """
        wanted, heard = self._config.target_system, self._listen()
        systems = sorted({system for system, _ in heard})
        if wanted is None and len(systems) > 1:
            raise FlightError(f"vehicles {systems} are all on {address}: choose one with link.target_system")
        routes = [(system, peer) for system, peer in heard if wanted in (None, system)]
        if not routes:
            timeout = self._config.heartbeat_timeout
            raise FlightError(f"no heartbeat came from {address} within {timeout:g} s: {self._advice(systems)}")
        chosen, route = routes[0]
        if len(routes) > 1:
            raise FlightError(
                f"{len(routes)} senders on {address} all claim to be vehicle {chosen}: "
                "give each vehicle a system id of its own, and only one route to this computer"
            )
        heartbeat = heard[chosen, route]
        self.target = chosen, heartbeat.get_srcComponent()
        self.neighbours = {system for system, peer in heard if peer == route and system != chosen}
        self.transport.keep_only(route)
        return heartbeat

    def receive(self) -> list[Message]:
        """Return all that the autopilot has sent since the last call."""
        messages = []
        for _, message in self._read():
            system, component = message.get_srcSystem(), message.get_srcComponent()
            if (system, component) == self.target:
                messages.append(message)
            elif system != self.target[0] and _is_autopilot_heartbeat(message):
                self.neighbours.add(system)
            elif system == self._config.system and message.get_msgId() == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
                self.namesakes.add(component)
        return messages

    def command(self, command: int, *parameters: float, attempt: int = 0) -> None:
        """Send a command to the autopilot by its own id, as PX4 ignores broadcast ones."""
        self.send(command_long(self.target, command, *parameters, attempt=attempt))

    def send_heartbeat(self) -> None:
        """Announce us as a companion computer."""
        kind, status = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_STATE_ACTIVE
        self.send(mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, status, 3))

    def _listen(self) -> dict[tuple[int, Peer], Message]:
        """Return the newest heartbeat of each autopilot, by system id and sender."""
        clock, wanted = self._clock, self._config.target_system
        deadline, called, found = clock.now() + self._config.heartbeat_timeout, -math.inf, False
        heard: dict[tuple[int, Peer], Message] = {}
        while clock.now() < deadline:
            if not self.transport.listens and clock.now() - called >= _CALL_PERIOD:
                # The far end learns our address from any message. A heartbeat could start a flying vehicle's watchdog.
                called = clock.now()
                self.send(mavlink.MAVLink_timesync_message(0, 0))
            clock.sleep_until(clock.now() + 0.02)
            for peer, message in self._read():
                if _is_autopilot_heartbeat(message):
                    key = message.get_srcSystem(), peer
                    if key not in heard or message.get_srcComponent() <= heard[key].get_srcComponent():
                        heard[key] = message
                    if not found and wanted in (None, key[0]):
                        found, deadline = True, clock.now() + _CENSUS
        return heard

    def _advice(self, others: list[int]) -> str:
        if others:
            return f"link.target_system is {self._config.target_system}, but only vehicles {others} were heard"
        if self.received:
            return "other MAVLink devices were heard, but no autopilot"
        cause = f" ({self.transport.error})" if self.transport.error else ""
        return f"check the address, the cable, the baud rate and that the port speaks MAVLink{cause}"

    def _read(self) -> list[tuple[Peer, Message]]:
        messages = []
        for peer, data in self.transport.read_by_peer():
            for message in self._decoders[peer].feed(data):
                messages.append((peer, message))
                self.received += len(frame := message.get_msgbuf())
                self._record(frame)
        return messages

    def _write(self, frame: bytes) -> None:
        self.transport.write(frame)
        self._record(frame)

    def _record(self, frame: bytes) -> None:
        if self._tlog is not None:
            self._tlog(tlog_record(self._clock.epoch + self._clock.now(), frame))


def _is_autopilot_heartbeat(message: Message) -> bool:
    """A gimbal or a camera may call its firmware generic, or even ArduPilot, so its type and component count too."""
    return (
        message.get_msgId() == mavlink.MAVLINK_MSG_ID_HEARTBEAT
        and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID
        and message.type not in _DEVICES
        and (message.get_srcComponent() == mavlink.MAV_COMP_ID_AUTOPILOT1 or message.autopilot in _FLIGHT_STACKS)
    )
