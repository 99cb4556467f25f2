import socket
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from compaware_flight.errors import FlightError, InputError
from compaware_flight.mocap import MocapConfig, open_mocap
from compaware_flight.mocap.bridge import select_pose
from compaware_flight.sweep import open_executor


def mock(**options):
    pytest.importorskip("motioncapture")
    return MocapConfig(source="mock", body="drone", options=options, connect_timeout=60)


def test_the_motioncapture_package_is_read_without_waiting_for_its_frames():
    config = mock(rigid_bodies="wand(0,0,0,1,0,0,0);drone(1,2,3,0.8,0,0.6,0)", frequency="2")
    with open_mocap(config) as feed:
        updates, deadline = 0, time.monotonic() + 30
        while feed.pose is None and time.monotonic() < deadline:
            feed.update(time.monotonic(), None)
            updates += 1
            time.sleep(0.001)
    assert feed.pose.position == pytest.approx([1, 2, 3])
    assert feed.pose.attitude == pytest.approx([0.8, 0, 0.6, 0])
    assert updates > 2


def test_a_source_that_cannot_start_says_why():
    with pytest.raises(FlightError, match="mock motion capture did not start: stoi"), open_mocap(mock(frequency="x")):
        pass


def test_a_source_that_the_package_lacks_is_refused_by_name():
    pytest.importorskip("motioncapture")
    config = MocapConfig(source="nokov", host="127.0.0.1", connect_timeout=60)
    with pytest.raises(InputError, match="built without nokov"), open_mocap(config):
        pass


def test_optitrack_is_found_by_its_host_name():
    pytest.importorskip("motioncapture")

    def answer_as_motive(server):
        _, client = server.recvfrom(100)
        server.sendto(struct.pack("<HH256s4B4BQH?4x", 1, 279, b"Motive", 3, 0, 0, 0, 3, 1, 0, 0, 10**6, 0, 0), client)
        server.recvfrom(100)
        server.sendto(struct.pack("<HHi", 5, 4, 0), client)  # a model without bodies

    with socket.socket(type=socket.SOCK_DGRAM) as server, ThreadPoolExecutor() as threads:
        server.bind(("127.0.0.1", 0))
        server.settimeout(60)
        answered, options = threads.submit(answer_as_motive, server), {"port_command": str(server.getsockname()[1])}
        with open_mocap(MocapConfig(source="optitrack", host="localhost", options=options, connect_timeout=60)):
            assert answered.exception() is None


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ties a socket to an interface")
def test_a_socket_that_would_listen_everywhere_is_tied_to_the_servers_interface():
    def interface_of_a_vendors_socket():
        from compaware_flight.mocap.network import listen_only_on, route_to

        with socket.socket(type=socket.SOCK_DGRAM) as vendor:
            listen_only_on(route_to("localhost:3883")[1])
            return vendor.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16)

    with open_executor(workers=1) as elsewhere:  # It would tie this process's other sockets too.
        assert elsewhere.submit(interface_of_a_vendors_socket).result() == b"lo\0"


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "motioncapture", None)
    with pytest.raises(InputError, match=r"pip install .*\[mocap\]"), open_mocap(MocapConfig(source="mock")):
        pass


def test_the_body_is_chosen_by_name_or_by_being_alone():
    body = SimpleNamespace(position=(1, 2, 3), rotation=SimpleNamespace(w=1, x=0, y=0, z=0))
    assert select_pose({"a": body}, None) == [1, 2, 3, 1, 0, 0, 0]
    assert select_pose({"a": body, "b": body}, None) == "mocap.body is not set, and the cameras see a, b"
    assert select_pose({"a": body}, "b") == "b is not in view; the cameras see a"


def test_a_real_source_needs_a_host():
    with pytest.raises(ValidationError, match=r"mocap\.host"):
        MocapConfig(source="vicon")


def test_the_simulator_is_no_source_for_a_real_vehicle():
    with pytest.raises(InputError, match="a vehicle is connected"), open_mocap(MocapConfig(source="simulator")):
        pass
