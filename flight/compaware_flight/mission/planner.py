"""A user's callback, through which a planner takes part in a flight."""

from __future__ import annotations

import inspect
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from numpy.typing import ArrayLike

from compaware_flight.errors import InputError
from compaware_flight.safety.hazards import COMPLETED, Ending
from compaware_flight.state import Array, State
from compaware_flight.tracking import Tracker
from compaware_flight.tracking.inputs import finite, level_or_full, private_copy

Callback = Callable[[float, State], object] | Callable[[float, State, "Flight"], object]

_LAST_CALL = 1.0  # s that the end of a flight waits for a callback to return


class Flight:
    """What a callback of `fly` can do to the flight. Any thread may use it.

    Times count from the start of the tracking phase, and positions from the take-off point.

    Args:
        tracker: Flies the vehicle.
        start: When the tracking phase began, on the clock of the states, in s.
        origin: `3`, the take-off point in the frame of the states, in m.

    Attributes:
        ending: Why the flight is to end, once it is.
    """

    def __init__(self, tracker: Tracker, start: float, origin: Array) -> None:
        self.ending: Ending | None = None
        self._tracker, self._start, self._origin = tracker, start, origin

    def move_barrier(self, name: str, time: float, position: ArrayLike, velocity: ArrayLike | None = None) -> None:
        """Report where a barrier is, as `Tracker.move_barrier` does.

        Args:
            name: Its `name` in the config.
            time: When it was there, in s.
            position: Its `centre` or `point`, in m.
            velocity: In m/s. Without it, the velocity is estimated from the positions.
        """
        position = level_or_full("the barrier's position", position)
        position += self._origin[: len(position)]
        self._tracker.move_barrier(
            name, self._start + finite("the barrier's time", time, ()).item(), position, velocity
        )

    def end(self) -> None:
        """Brake to a hover and land. The outcome is `completed`."""
        self.ending = self.ending or COMPLETED


class Planner:
    """Calls a callback with each state. One that raises ends the flight.

    In real time it has a thread of its own and is given only the newest state, so that it cannot hold up a tick. Enter
    it before the loop takes real-time priority, which a new thread would inherit.

    Args:
        callback: Takes the time and the state, and the `Flight` too if it has a third argument.
        lockstep: Whether the flight's clock stands still while it runs.

    Raises:
        InputError: If it cannot be called like that.
    """

    def __init__(self, callback: Callback, lockstep: bool) -> None:
        self._callback: Callable[..., object] = callback
        self._arguments = _count_arguments(callback)
        self._waiting: deque[tuple[State, Flight]] = deque(maxlen=1)
        self._wake, self._is_over = threading.Event(), False
        self._thread = None if lockstep else threading.Thread(target=self._run, name="callback", daemon=True)

    def __enter__(self) -> Planner:
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._wake.set()
        if self._thread:
            self._thread.join(_LAST_CALL)

    def tell(self, state: State, flight: Flight) -> None:
        """Pass on a state, whose time and position are counted as the flight's are."""
        if self._thread:
            self._waiting.append((state, flight))
            self._wake.set()
        else:
            self._call(state, flight)

    def _run(self) -> None:
        while self._wake.wait() and not self._is_over:
            self._wake.clear()
            while self._waiting:
                self._call(*self._waiting.pop())

    def _call(self, state: State, flight: Flight) -> None:
        if flight.ending:
            return
        try:
            self._callback(*(state.time, private_copy(state), flight)[: self._arguments])
        except (Exception, SystemExit) as error:  # Whatever went wrong, the vehicle must still be brought down.
            flight.ending = Ending("callback error", f"{type(error).__name__}: {error}")


def _count_arguments(callback: Callback) -> int:
    """Return 2 if that is enough, so that an argument with a default keeps it, unless it is named `flight`."""
    with suppress(TypeError, ValueError):
        signature = inspect.signature(callback)
        for count in (3, 2) if "flight" in signature.parameters else (2, 3):
            with suppress(TypeError):
                signature.bind(*range(count))
                return count
    raise InputError(f"callback should be a function of (time, state) or (time, state, flight), not {callback!r}")
