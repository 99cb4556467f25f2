"""Each kind of address, with the simulated vehicle on its far end."""

import os
import select
import socket
import tty
from contextlib import ExitStack

import pytest

from compaware_flight.clock import LockstepClock
from compaware_flight.errors import FlightError, InputError
from compaware_flight.link import Link, LinkConfig, Release, Severity, preflight
from compaware_flight.link.wire import mavlink
from compaware_flight.runtime.transport import open_transport
from compaware_flight.simulator import SimulatorConfig
from compaware_flight.simulator.vehicle import Vehicle
from tests.flight.link.rig import FIRMWARES, Rig, rig


class FarEnd(ExitStack):
    """Runs a vehicle behind a file descriptor whenever the link sleeps."""

    def __init__(self, firmware="px4"):
        super().__init__()
        self.vehicle = Vehicle(SimulatorConfig(firmware=firmware), 1.5, 0, mocap=False)
        self.clock = LockstepClock(self._advance)
        self.broken = False
        self._open = None

    def serial(self, baud=921_600):
        self._descriptor, device = os.openpty()
        tty.setraw(device)
        self.callback(os.close, device)
        self._file = self.enter_context(os.fdopen(self._descriptor, "r+b", buffering=0))
        self._near = device
        return f"{os.ttyname(device)}:{baud}"

    def tcp(self):
        server = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._open = lambda: server.accept()[0]
        return "tcp:{}:{}".format(*server.getsockname())

    def udp(self):
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            place = probe.getsockname()

        def call():
            caller = socket.socket(type=socket.SOCK_DGRAM)
            caller.connect(place)
            return caller

        self._open = call
        return "udp:{}:{}".format(*place)

    def unplug(self):
        self.broken = True
        self._file.close()

    def _advance(self, until):
        if self._open:
            self._file, self._open, self._near = self.enter_context(self._open()), None, None
            if self._file.type == socket.SOCK_STREAM:
                self._file.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self.broken:
            return
        packets = []
        while select.select([self._file], [], [], 0)[0]:
            packets.append(os.read(self._file.fileno(), 65_536))
        if answer := b"".join(self.vehicle.exchange(packets, until)):
            os.write(self._file.fileno(), answer)
            if self._near:
                select.select([self._near], [], [], 5)  # a terminal hands bytes over in a kernel thread


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("medium", ["serial", "tcp", "udp"])
def test_the_vehicle_flies_over_each_medium_and_a_broken_one_falls_silent(firmware, medium):
    with FarEnd(firmware) as far, Link.connect(getattr(far, medium)(), far.clock) as link:
        vehicle = Rig(link, far.vehicle.truth, [])
        vehicle.take_off(4)
        assert link.autopilot.name.lower() == firmware
        assert vehicle.telemetry.state.position == pytest.approx([0, 0, 2], abs=0.4)
        far.unplug()
        assert vehicle.hover(1)[-1].released is Release.LINK_LOST


def test_a_serial_line_that_is_nearly_full_is_found():
    with FarEnd() as far, Link.connect(far.serial(57_600), far.clock) as link:
        finding, accelerometer = [finding for finding in preflight(link) if finding.severity is not Severity.OK]
    assert "serial line" in finding.message
    assert "too slow" in accelerometer.message
    assert "921600" in finding.fix


def test_a_serial_line_that_nobody_drains_never_blocks():
    with FarEnd() as far:
        transport = open_transport(far.serial())
        for _ in range(2000):
            transport.write(bytes(100))
        assert transport.error is not None
        transport.close()


def network(*senders, key=None):
    """Return a socket, and a clock in whose sleep each (system, type, autopilot) sends its caller a heartbeat."""
    server = socket.socket(type=socket.SOCK_DGRAM)
    server.bind(("127.0.0.1", 0))

    def advance(_):
        if select.select([server], [], [], 0)[0]:
            caller = server.recvfrom(1000)[1]
            for system, kind, autopilot in senders:
                heartbeat = mavlink.MAVLink_heartbeat_message(kind, autopilot, 0, 0, 0, 3)
                protocol = mavlink.MAVLink(None, system, 1)
                protocol.signing.secret_key, protocol.signing.sign_outgoing = key, key is not None
                server.sendto(heartbeat.pack(protocol), caller)

    return server, LockstepClock(advance)


@pytest.mark.parametrize(
    ("senders", "target", "message"),
    [
        ([], None, "no heartbeat came .* within 5 s: check the address"),
        ([(255, 6, 8), (1, 26, 8)], None, "no heartbeat came .* but no autopilot"),
        ([(1, 2, 12), (2, 2, 3)], None, r"vehicles \[1, 2\] .* link.target_system"),
        ([(1, 2, 12)], 7, r"no heartbeat came .* only vehicles \[1\]"),
        ([(1, 2, 12), (2, 2, 3)], 2, "ArduCopter is heard but gave no answer.*check the wire"),
    ],
)
def test_a_failed_connection_says_why(senders, target, message):
    server, clock = network(*senders)
    with server, pytest.raises(FlightError, match=message):
        Link.connect("udpout:{}:{}".format(*server.getsockname()), clock, LinkConfig(target_system=target))


def test_an_autopilot_that_signs_and_ignores_us_is_named_as_such():
    server, clock = network((1, 2, 3), key=bytes(range(32)))
    with server, pytest.raises(FlightError, match="it has MAVLink signing on"):
        Link.connect("udpout:{}:{}".format(*server.getsockname()), clock)


def test_a_missing_device_is_a_silent_link(tmp_path):
    with pytest.raises(FlightError, match=r"no heartbeat came .* could not be opened"):
        Link.connect(str(tmp_path / "ttyNone"), LockstepClock(print))


@pytest.mark.parametrize("address", ["", "14540", "udp:127.0.0.1", "udp:127.0.0.1:70000", "ftp:127.0.0.1:21"])
def test_a_malformed_address_is_bad_input(address):
    with pytest.raises(InputError, match="is not an address"):
        open_transport(address)


@pytest.mark.parametrize(("firmware", "version"), [("px4", "1.16.1"), ("arducopter", "4.6.2")])
def test_we_join_as_a_companion_and_learn_the_version(firmware, version):
    with rig(firmware) as vehicle:
        assert vehicle.link.version == version
    beats = {(m.get_srcSystem(), m.type, m.autopilot) for m in vehicle.messages("HEARTBEAT")}
    assert beats == {(1, mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID)}
