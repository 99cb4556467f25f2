"""What a flight asks of the Python process that it runs in."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP")
_IGNORED_SIGNALS = ("SIGTTIN", "SIGTTOU")  # These freeze a background job that touches its terminal.

_SWITCH_INTERVAL = 1e-3
"""How long another thread may keep the interpreter from a tick, in s. Python's own 5 ms is half a period."""


@contextmanager
def stop_signals() -> Iterator[list[str]]:
    r"""Collect the signals of Ctrl-C, Ctrl-Z, Ctrl-\, `kill` and a closed terminal, so that none can end or freeze us.

    The yielded list grows by each one's name. Only the main thread can catch signals; on another it stays empty.
    """
    received: list[str] = []

    def note(number: int, _frame: object) -> None:
        received.append(signal.Signals(number).name)

    handlers = dict.fromkeys(_STOP_SIGNALS, note) | dict.fromkeys(_IGNORED_SIGNALS, signal.SIG_IGN)
    numbers = list(signal.Signals) if threading.current_thread() is threading.main_thread() else []
    previous = {number: signal.signal(number, handlers[number.name]) for number in numbers if number.name in handlers}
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
def realtime_priority() -> Iterator[bool]:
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
    """Run an action on a thread of its own, so that neither it nor the block can hold the other up.

    Args:
        action: Also run once when the block ends.
        period: In s.
    """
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
