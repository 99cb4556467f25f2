"""What the control loop sees of a running learner."""

from abc import ABC, abstractmethod

from compaware_flight.learning.messages import Example, Update


class Host(ABC):
    """A learner that is ready when constructed, and whose failure never reaches the caller as an exception.

    Attributes:
        failure: Why the learner stopped before it was closed, or None.
        updates: How many updates it has made.
        seconds: The time they took together.
    """

    failure: str | None = None
    updates = 0
    seconds = 0.0

    @abstractmethod
    def submit(self, example: Example) -> None:
        """Hand over an example. This takes none of the flight's time."""

    @abstractmethod
    def newest(self, now: float) -> Update | None:
        """Return the last update that is finished at a time in s. This takes none of the flight's time."""

    @abstractmethod
    def close(self) -> None:
        """Let the learner write its last checkpoint, and stop it."""

    def _count(self, update: Update) -> None:
        self.updates += 1
        self.seconds += update.seconds
