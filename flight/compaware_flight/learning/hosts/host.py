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
        """Hand over an example. This takes none of the flight's time.

        Args:
            example: The newest example. A learner that has fallen behind may skip older ones.
        """

    @abstractmethod
    def newest(self, now: float) -> Update | None:
        """Return the last finished update, or `None` before the first. This takes none of the flight's time.

        Args:
            now: The time on the flight's clock, in s.
        """

    @abstractmethod
    def close(self) -> None:
        """Let the learner write its last checkpoint, and stop it."""

    def _count(self, update: Update) -> None:
        self.updates += 1
        self.seconds += update.seconds
