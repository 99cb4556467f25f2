"""What a flight asks of the Python process that it runs in."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

_STOP_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]

_SWITCH_INTERVAL = 1e-3
"""How long another thread may keep the interpreter from a tick, in s. Python's own 5 ms is half a period."""


@contextmanager
def stop_signals() -> Iterator[list[str]]:
    """Collect the names of Ctrl-C, SIGTERM and a closed terminal in a list, so that they cannot kill a flight.

    Only the main thread can catch signals. On another the list stays empty.
    """
    received: list[str] = []

    def note(number: int, _frame: object) -> None:
        received.append(signal.Signals(number).name)

    numbers = _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def short_collections() -> Iterator[None]:
    """Hide every existing object from the garbage collector, whose pass over torch's takes many ticks."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextmanager
def precedence() -> Iterator[bool]:
    """Put this thread before the process's others, and yield whether it could be put before other processes too.

    That takes Linux, and root or a real-time limit (`ulimit -r`) above zero.
    """
    with ExitStack() as undo:
        undo.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL)
        granted = False
        if sys.platform == "linux":
            with suppress(OSError):
                if (policy := os.sched_getscheduler(0)) == os.SCHED_OTHER:
                    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
                    undo.callback(os.sched_setscheduler, 0, policy, os.sched_param(0))
                granted = os.sched_getparam(0).sched_priority > 0
        yield granted


@contextmanager
def periodically(action: Callable[[], object], period: float = 0.2) -> Iterator[None]:
    """Run an action on a thread of its own, so that neither it nor the block can hold the other up."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(period):
            action()
        action()

    thread = threading.Thread(target=repeat, name="periodic", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(timeout=1.0)
