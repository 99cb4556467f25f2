"""A learner in a process of its own, which can stall, hang or be killed without the control loop missing a tick."""

import contextlib
import socket
import threading
import time
from queue import Empty, Full, Queue

from compaware_flight.errors import FlightError
from compaware_flight.learning.hosts import channel
from compaware_flight.learning.hosts.host import Host
from compaware_flight.learning.messages import Example, Job, Update
from compaware_flight.runtime.child import start_child

_BACKLOG = 50
"""The most examples that wait for a busy learner. The oldest make way."""
_REST_OF_TICK = 0.002
"""How long an example waits, in s, so that sending it does not take the interpreter from the tick that made it."""

_START_TIMEOUT = 120.0
_STOP_TIMEOUT = 3.0


class ProcessHost(Host):
    """Starts the process, and leaves all the waiting for it to one thread.

    Args:
        job: What the learner is to run. It is sent to the process.
    """

    def __init__(self, job: Job) -> None:
        self._examples: Queue[Example | None] = Queue(_BACKLOG)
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
        if self._examples.full():
            with contextlib.suppress(Empty):
                self._examples.get_nowait()
        with contextlib.suppress(Full):
            self._examples.put_nowait(example)

    def newest(self, now: float) -> Update | None:
        """Return the last update that has arrived."""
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
                update = self._answer()
                update.posterior.compiled()  # built here, and not in the tick that first reads it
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

    def _answer(self) -> Update:
        answer = channel.receive(self._connection)
        if isinstance(answer, str):
            raise EOFError(answer)
        return answer
