"""Finding the throttle that holds the vehicle up, which no autopilot reports."""

import math

from compaware_flight import geometry
from compaware_flight.state import GRAVITY, State

MEMORY = 0.8
"""The time constant with which old evidence fades, in s: a few of them fit in the shortest climb, of 2 s."""


class HoverEstimator:
    """Estimates hover throttle h from the vertical motion, taking thrust as proportional to throttle near hover.

    Over any interval ∫ throttle · cos(tilt) dt = h · (Δt + Δv_z / g). Both sides are summed with fading weights, so
    the velocity is never differentiated.

    Args:
        guess: The hover throttle to start from. It counts as much as `MEMORY` s of evidence.
        state: The vehicle, just airborne.
    """

    def __init__(self, guess: float, state: State) -> None:
        self._effort, self._effect = float(guess) * MEMORY, MEMORY
        self._state = state

    @property
    def throttle(self) -> float:
        """The estimate, from 0 to 1."""
        return min(self._effort / max(self._effect, 0.1 * MEMORY), 1.0)

    def update(self, state: State, throttle: float) -> None:
        """Take in a new state, and the throttle that was in force on the way to it.

        Args:
            state: Later than the last.
            throttle: From 0 to 1, as the rotors gave it.
        """
        elapsed = state.time - self._state.time
        fade = math.exp(-elapsed / MEMORY)
        self._effort = fade * self._effort + throttle * float(geometry.body_z(state.attitude)[2]) * elapsed
        self._effect = fade * self._effect + elapsed + float(state.velocity[2] - self._state.velocity[2]) / GRAVITY
        self._state = state
