"""A learner for which the simulated or recorded clock stands still, so that a run can be repeated exactly."""

import math
import threading
from queue import SimpleQueue

import torch

from compaware_flight.errors import FlightError
from compaware_flight.learning.hosts.host import Host
from compaware_flight.learning.messages import Example, Job, Update


class LockstepHost(Host):
    """Runs the Trainer on a thread. An update takes `latency` seconds of the flight's time, and no more.

    Args:
        job: What the learner is to run. Its config gives the `latency`.

    Raises:
        FlightError: If the learner does not start.
    """

    def __init__(self, job: Job) -> None:
        self._latency = job.config.latency
        self._batches: SimpleQueue[list[Example]] = SimpleQueue()
        self._answers: SimpleQueue[Update | None] = SimpleQueue()
        self._waiting: Example | None = None
        self._working: Update | None = None
        self._finished: Update | None = None
        self._free_at = -math.inf
        self._thread = threading.Thread(target=self._run, args=[job], name="learner", daemon=True)
        self._thread.start()
        self._answers.get()
        if self.failure:
            raise FlightError(f"the learner did not start: {self.failure}")

    def submit(self, example: Example) -> None:
        """Hand over an example, in place of any that is still waiting."""
        self._waiting = example
        self.newest(example.time)

    def newest(self, now: float) -> Update | None:
        """Return the last finished update, or `None`. If the learner is free, first let it learn what is waiting.

        Args:
            now: The time on the flight's clock, in s. An update begun now counts as finished `latency` later.
        """
        self._collect(now)
        if self._waiting is not None and now >= self._free_at and not self.failure:
            self._batches.put([self._waiting])
            self._waiting, self._working, self._free_at = None, self._answers.get(), now + self._latency
            self._collect(now)
        return self._finished

    def close(self) -> None:
        """Let the learner write its last checkpoint, and stop it."""
        self._batches.put([])
        self._thread.join()

    def _collect(self, now: float) -> None:
        if self._working is not None and now >= self._free_at:
            self._finished, self._working = self._working, None
            self._count(self._finished)

    def _run(self, job: Job) -> None:
        torch.get_num_threads()  # A thread's first call fixes its count, at what the caller has while it waits.
        try:
            # Lightning takes seconds to import, and a real-time flight needs it only in the learner's process.
            from compaware_flight.learning.training import train

            train(job, self._batches.get, self._answers.put)
        except Exception as error:
            self.failure = f"{type(error).__name__}: {error}"
            self._answers.put(None)
