"""A learner in a process of its own, which can stall, hang or be killed without the control loop missing a tick.

One thread talks to it. That thread shares the interpreter's lock with the control loop, so it does its pickling and
unpickling just after a tick, and has finished before the next.
"""

import contextlib
import socket
import threading
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue

from compaware_flight.errors import FlightError
from compaware_flight.learning.hosts import channel
from compaware_flight.learning.hosts.host import Host
from compaware_flight.learning.messages import Example, Job, Update
from compaware_flight.runtime.child import start_child
from gpytorch_compaware.utils.threads import OneThread

_BACKLOG = 50
"""The most examples that wait for a busy learner. The oldest make way."""
_REST_OF_TICK = 0.002
"""How long after a call from the control loop its tick is taken to be over, in s."""
_LONGEST_WAIT = 0.05
"""How long an update waits for a tick, in s. A slower loop seldom meets the thread anyway."""

_START_TIMEOUT = 120.0  # s; a first start compiles, and may be on a small computer
_STOP_TIMEOUT = 3.0  # s, for the last update and the checkpoint


class ProcessHost(Host):
    """Starts the process, and leaves all the waiting for it to one thread.

    Args:
        job: What the learner is to run. It is sent to the process.
    """

    def __init__(self, job: Job) -> None:
        self._examples: SimpleQueue[Example | None] = SimpleQueue()
        self._ticked = threading.Event()
        self._update: Update | None = None
        with contextlib.ExitStack() as resources:
            self._connection, theirs = map(resources.enter_context, socket.socketpair())
            module, descriptor = f"{__package__}.worker", theirs.fileno()
            resources.enter_context(start_child("the learner", module, [str(descriptor)], _START_TIMEOUT, [descriptor]))
            theirs.close()
            self._start(job)
            self._resources = resources.pop_all()
        self._thread = threading.Thread(target=self._converse, name="learner link", daemon=True)
        self._thread.start()

    def submit(self, example: Example | None) -> None:
        """Queue an example without waiting. If the queue is full, its oldest is dropped.

        Args:
            example: The newest example, or `None` to end the learning.
        """
        if self._examples.qsize() >= _BACKLOG:
            with contextlib.suppress(Empty):
                self._examples.get_nowait()
        self._examples.put(example)

    def newest(self, now: float) -> Update | None:
        """Return the last update that has arrived."""
        if not self._ticked.is_set():
            self._ticked.set()
        return self._update

    def close(self) -> None:
        """Give the learner a moment to write its last checkpoint, and end its process."""
        self.submit(None)
        self._thread.join(_STOP_TIMEOUT)
        self._resources.close()

    def _start(self, job: Job) -> None:
        self._connection.settimeout(_START_TIMEOUT)
        try:
            channel.send(self._connection, job)
            self._answer()
        except (EOFError, OSError) as error:
            raise FlightError(f"the learner did not start: {error}") from error
        self._connection.settimeout(None)

    def _converse(self) -> None:
        try:
            while batch := self._next_batch():
                channel.send(self._connection, batch)
                update = self._answer(self._await_end_of_tick)
                with OneThread():
                    _ = update.compiled  # built here, and not in the tick that first reads it
                self._update = update
                self._count(update)
            channel.send(self._connection, [])
            self._answer()
        except (EOFError, OSError, MemoryError) as error:
            self.failure = "its process ended" if isinstance(error, ConnectionError) else str(error)

    def _next_batch(self) -> list[Example]:
        """Wait for an example and return all there are. The end, if it is among them, is left for the next call."""
        waiting = [self._examples.get()]
        time.sleep(_REST_OF_TICK)
        with contextlib.suppress(Empty):
            while True:
                waiting.append(self._examples.get_nowait())
        if waiting[-1] is None:
            self.submit(None)
        return [example for example in waiting if example is not None]

    def _await_end_of_tick(self) -> None:
        self._ticked.clear()
        self._ticked.wait(_LONGEST_WAIT)
        time.sleep(_REST_OF_TICK)

    def _answer(self, before_decoding: Callable[[], None] | None = None) -> Update:
        answer = channel.receive(self._connection, before_decoding)
        if isinstance(answer, str):
            raise EOFError(answer)
        return answer
