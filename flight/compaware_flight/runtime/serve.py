"""A local worker's process. Its arguments are the descriptor on which its jobs arrive, and a scratch folder.

It is outside the package `sweep`, which loads NumPy: BLAS counts its threads as it is loaded, and not every job flies.
"""

import os
import sys
import tempfile
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection

import cloudpickle

from compaware_flight.runtime.child import exit_with_parent, use_one_thread


def _answer(job: bytes) -> bytes:
    """Run a job, and return its result, or its exception and traceback."""
    try:
        function, args, kwargs = cloudpickle.loads(job)
        return cloudpickle.dumps((function(*args, **kwargs), None))
    except Exception as error:
        return cloudpickle.dumps((error, traceback.format_exc()))


def _main() -> None:
    exit_with_parent()
    use_one_thread()
    connection = Connection(int(sys.argv[1]))
    tempfile.tempdir = sys.argv[2]  # The parent can then clear away a job that it abandons.
    print("ready: worker", flush=True)
    os.dup2(2, 1)  # Nobody reads the pipe from here on, so what a job prints goes to standard error.
    with suppress(EOFError, OSError):
        while True:
            connection.send_bytes(_answer(connection.recv_bytes()))


if __name__ == "__main__":
    _main()
