"""What a flight asks of the Python process that it runs in."""

import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_STOP_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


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
