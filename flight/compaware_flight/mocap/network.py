"""Finding a motion capture server, and hearing poses from its network alone.

The vendors' clients in `motioncapture` listen on every interface, and believe any datagram that reaches their port.
On a vehicle with both a cable and Wi-Fi, another room's cameras could then fly it.
"""

import fcntl
import ipaddress
import os
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

_SIOCGIFADDR = 0x8915
_ADDRESS_IN_IFREQ = slice(20, 24)


def route_to(host: str) -> tuple[str, str]:
    """Return the IPv4 address of a server, and this machine's address on the way to it. Nothing is sent to it.

    Args:
        host: A name or address. VRPN's `:port` may follow.

    Raises:
        OSError: If the name is unknown, or no network leads there.
    """
    server = socket.gethostbyname(host.partition(":")[0])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((server, 9))  # Connecting a datagram socket only chooses the route.
        return server, probe.getsockname()[0]


def listen_only_on(address: str) -> None:
    """Tie this process's UDP sockets that listen everywhere to the interface with an IPv4 address.

    It needs Linux 5.7, or root on an older one. Elsewhere the sockets stay as they are.

    Args:
        address: One of this machine's own addresses, as `route_to` gives it. If no interface has it, nothing changes.
    """
    if sys.platform != "linux" or (interface := _interface(address)) is None:
        return
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if descriptor.is_socket():
                with socket.socket(fileno=os.dup(int(descriptor.name))) as each:
                    is_udp = (each.family, each.type) == (socket.AF_INET, socket.SOCK_DGRAM)
                    if is_udp and ipaddress.ip_address(each.getsockname()[0]).is_unspecified:
                        each.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface)


def _interface(address: str) -> bytes | None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for _, name in socket.if_nameindex():
            with suppress(OSError):  # The interface has no address.
                reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("40s", name.encode()))
                if socket.inet_ntoa(reply[_ADDRESS_IN_IFREQ]) == address:
                    return name.encode()
    return None
