"""The learner's process. Its argument is the descriptor of its socket, on which the job arrives."""

import contextlib
import functools
import os
import socket
import sys
from pathlib import Path

import torch

from compaware_flight.learning.hosts import channel
from compaware_flight.learning.messages import Update
from compaware_flight.learning.training import train
from compaware_flight.runtime.child import exit_with_parent

_NICENESS = 5  # Linux then gives it a third of a usual process's share of a contested core.


def _main() -> None:
    exit_with_parent()
    torch.set_num_threads(1)
    connection = socket.socket(fileno=int(sys.argv[1]))
    receive = functools.partial(channel.receive, connection)

    def send(update: Update | None) -> None:
        if update is None:  # It is ready. Until now the flight was waiting for it.
            _give_way()
        channel.send(connection, update)

    print("ready: learner", flush=True)
    failure = None
    try:
        job = receive()
        if job.device.type == "cpu":  # Lightning and Adam look at any GPU that they can see, and a broken one raises.
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
        train(job, receive, send, real_time=True)
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    with contextlib.suppress(OSError):
        channel.send(connection, failure)


def _give_way() -> None:
    """Be the one that loses when processor or memory runs short."""
    os.nice(_NICENESS)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # waking it then interrupts nobody
    # Linux ranks one session against another by their autogroups, and this process has a session of its own.
    for setting, value in {"autogroup": _NICENESS, "oom_score_adj": 1000}.items():
        with contextlib.suppress(OSError):
            Path("/proc/self", setting).write_text(str(value))


if __name__ == "__main__":
    _main()
