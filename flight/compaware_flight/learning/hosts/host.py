"""What the control loop sees of a running learner."""

import math

from compaware_flight.learning.messages import Example, Update


class Host:
    """A learner that is ready when constructed, and whose failure never reaches the caller as an exception.

    This base class stands for one that has not been started, and learns nothing.

    Attributes:
        failure: Why the learner stopped before it was closed, or None.
        updates: How many updates it has made.
        seconds: The time they took together.
        learned_until: The time of the newest example that it was given, in s.
    """

    failure: str | None = None
    updates = 0
    seconds = 0.0
    learned_until = -math.inf

    def submit(self, example: Example) -> None:
        """Hand over an example. This takes none of the flight's time.

        Args:
            example: The newest example. A learner that has fallen behind may skip older ones.
        """

    def newest(self, now: float) -> Update | None:
        """Return the last finished update, or `None` before the first. This takes none of the flight's time.

        Args:
            now: The time on the flight's clock, in s.
        """
        return None

    def close(self) -> None:
        """Let the learner write its last checkpoint, and stop it."""

    def _count(self, update: Update) -> None:
        self.updates += 1
        self.seconds += update.seconds
