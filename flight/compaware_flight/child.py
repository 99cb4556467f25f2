"""Helper processes that never outlive the process that started them."""

import os
import select
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from compaware_flight.errors import FlightError


@contextmanager
def start_child(
    what: str, module: str, arguments: list[str], timeout: float, descriptors: Sequence[int] = ()
) -> Iterator[str]:
    """Run a module for the length of the block, and yield the line it prints when it is ready.

    The child has its own process group, so it keeps working through the landing that Ctrl-C starts.

    Args:
        what: Names the child in errors.
        module: Run as `python -m module`. It calls `exit_with_parent`, then prints `ready: LINE` or `failed: REASON`.
        arguments: Its command line.
        timeout: How long it may take to get ready, in s.
        descriptors: Open files that it inherits.

    Raises:
        FlightError: It failed or took too long.
    """
    command = [sys.executable, "-m", module, *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=descriptors, start_new_session=True
    ) as child:
        try:
            assert child.stdout is not None
            if not select.select([child.stdout], [], [], timeout)[0]:
                raise FlightError(f"{what} did not start within {timeout:g} s")
            status, _, text = child.stdout.readline().decode().strip().partition(": ")
            if status != "ready":
                raise FlightError(f"{what} did not start: {text or 'its process ended'}")
            yield text
        finally:
            child.kill()


def exit_with_parent() -> None:
    """End this process when its standard input closes, as it does however the parent dies."""

    def watch() -> None:
        while os.read(0, 1024):
            pass
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
