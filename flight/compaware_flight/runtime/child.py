"""Helper processes that never outlive the process that started them."""

import os
import select
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from compaware_flight.errors import FlightError, InputError

# `python -m` would search the working directory first, where a stray `random.py` replaces the standard library's. This
# sets the search path before its first import from a file, and works on Python 3.10, which has no `-P`.
_RUN_MODULE = "import sys; sys.path[:] = {path}; import runpy; runpy.run_module({module}, None, '__main__', True)"


@contextmanager
def start_child(
    what: str, module: str, arguments: list[str], timeout: float, descriptors: Sequence[int] = ()
) -> Iterator[str]:
    """Run a module in a process of its own for the length of the block.

    The child has its own process group, so it keeps working through the landing that Ctrl-C starts. It imports from
    the absolute folders on this process's `sys.path`, and so not from wherever the command happens to be run.

    Args:
        what: Names the child in errors.
        module: Run as `__main__`. It calls `exit_with_parent`, then prints `ready: LINE`, `failed: REASON` or, if the
            user's settings are at fault, `refused: REASON`.
        arguments: Its command line.
        timeout: How long it may take to get ready, in s.
        descriptors: Open files that it inherits.

    Yields:
        The line that it printed when it was ready.

    Raises:
        InputError: It refused its settings.
        FlightError: It failed or took too long.
    """
    path = [str(folder) for folder in sys.path if Path(folder).is_absolute()]
    command = [sys.executable, "-c", _RUN_MODULE.format(path=ascii(path), module=ascii(module)), *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=descriptors, start_new_session=True
    ) as child:
        try:
            assert child.stdout is not None
            if not select.select([child.stdout], [], [], timeout)[0]:
                raise FlightError(f"{what} did not start within {timeout:g} s")
            status, _, text = child.stdout.readline().decode().strip().partition(": ")
            if status != "ready":
                error = InputError if status == "refused" else FlightError
                raise error(f"{what} did not start: {text or 'its process ended'}")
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


def use_one_thread() -> None:
    """Keep this process to one core from now on, without loading torch for a job that does not need it."""
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
