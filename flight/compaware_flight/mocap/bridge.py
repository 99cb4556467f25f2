"""Reads the `motioncapture` package in a process of its own and serves its frames on loopback.

That package blocks while it waits for a frame, holds the interpreter lock while it connects, and runs vendors' native
code. None of this may stall or end the control loop.
"""

import os
import signal
import sys
import time
from collections.abc import Mapping
from typing import Any

from compaware_flight.errors import InputError
from compaware_flight.mocap.config import MocapConfig
from compaware_flight.mocap.network import listen_only_on, route_to
from compaware_flight.mocap.pose import pack_frame
from compaware_flight.runtime.child import exit_with_parent
from compaware_flight.runtime.transport import UdpListener


def select_pose(bodies: Mapping[str, Any], name: str | None) -> list[float] | str:
    """Return the pose of the vehicle's rigid body in one frame.

    Args:
        bodies: The frame's rigid bodies by name, as the `motioncapture` package gives them.
        name: The vehicle's body. None takes the only one in view.

    Returns:
        The position in m and the quaternion, as [x, y, z, w, qx, qy, qz] in the system's own frame. If the frame has
        no such body, a phrase that says why.
    """
    seen = ", ".join(sorted(bodies)) or "nothing"
    if name is None and len(bodies) != 1:
        return f"mocap.body is not set, and the cameras see {seen}"
    body = next(iter(bodies.values())) if name is None else bodies.get(name)
    if body is None:
        return f"{name} is not in view; the cameras see {seen}"
    return [*body.position, body.rotation.w, body.rotation.x, body.rotation.y, body.rotation.z]


def _connect(config: MocapConfig) -> Any:
    """Return the package's client, listening only on the interface that leads to the server."""
    import motioncapture

    options, server = {"hostname": config.host or ""}, None
    if config.host and config.source != "mock":
        try:
            server, options["interface_ip"] = route_to(config.host)
        except (OSError, UnicodeError) as error:
            raise ValueError(f"cannot find mocap.host, {config.host!r}: {error}") from error
        if config.source == "optitrack":  # Its client takes no names.
            options["hostname"] = server
    options |= config.options
    try:
        system = motioncapture.connect(config.source, options)
    except RuntimeError as error:
        if "Unknown motion capture type" not in str(error):
            raise
        raise InputError(
            f"the installed motioncapture package was built without {config.source}; "
            "build it with that vendor's SDK, or have the server stream VRPN and set mocap.source to vrpn"
        ) from error
    # A server at this machine's own network address sends through loopback or that interface, as it is set up.
    if server is not None and (server != options["interface_ip"] or server.startswith("127.")):
        listen_only_on(options["interface_ip"])
    return system


def main(config: MocapConfig) -> None:
    """Connect to the motion capture system, and serve its frames on loopback until the parent process ends.

    It prints one line for the parent: `ready:` with the address of the frames, or `refused:` or `failed:` with the
    reason, after which it returns.
    """
    exit_with_parent()
    with os.fdopen(os.dup(1), "w") as parent:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # vendors' code prints
        signal.alarm(int(config.connect_timeout) + 1)  # no thread can run, to see the parent go, while this connects
        try:
            system = _connect(config)
        except (RuntimeError, ValueError) as error:
            print(f"{'refused' if isinstance(error, InputError) else 'failed'}: {error}", file=parent)
            return
        signal.alarm(0)
        port = UdpListener("127.0.0.1", 0)
        print(f"ready: {port.address}", file=parent)
    name = config.body
    while True:
        system.waitForNextFrame()
        bodies = system.rigidBodies
        if name is None and len(bodies) == 1:
            (name,) = bodies  # for good, so that another body is never mistaken for ours
        port.read()  # learns the address of the subscriber, to which `write` sends
        port.write(pack_frame(time.monotonic(), select_pose(bodies, name)))


if __name__ == "__main__":
    main(MocapConfig.model_validate_json(sys.argv[1]))
