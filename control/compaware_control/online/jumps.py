"""Telling a reset, a wrapped angle or a glitch from a measurement of the model's error."""

import numpy as np

from compaware_control.arrays import Array
from compaware_control.loop.conditions import Rows
from compaware_control.online.saving import Saved

_FACTOR = 4.0  # times the largest error so far. Neither noise reaches that, nor an error that grows with a state
_TRUSTED = 3  # the first measurements, which set the scale
_LONGEST = 2  # a glitch jumps away and back, so a third jump soon after is real, as an encoder's steps are
_FADING = 0.02  # of a jump in that count, for each measurement: "soon" is about fifty periods


class ResetDetector(Saved):
    """An error is a jump if it is far above all earlier ones, and more than the whole range of the inputs could cause.

    Args:
        state_dim: n.
        input_dim: m.
        rows: c, the number of conditions.
        limits: The matrix and the bounds of the allowed inputs.
    """

    SAVED = ("_errors", "_bends", "_inputs", "_trusted", "_run")

    def __init__(self, state_dim: int, input_dim: int, rows: int, limits: tuple[Array, Array]) -> None:
        self._errors, self._bends, self._inputs = np.zeros(state_dim), np.zeros(rows), np.zeros(input_dim)
        self._trusted, self._run = _TRUSTED, 0.0
        for normal, bound in zip(np.abs(limits[0]), np.abs(limits[1]), strict=True):
            if normal.any():  # where the face cuts the axis of the input that it bounds most
                self._inputs[normal.argmax()] = max(self._inputs[normal.argmax()], bound / normal.max())

    def is_jump(self, error: Array, bend: Array, before: Rows, after: Rows, weights: Array) -> bool:
        """Return whether a step under w = [1; u] was a jump, given its `n` error and the `c` bend of the levels."""
        error, bend = np.abs(error), np.abs(bend)
        np.maximum(self._inputs, np.abs(weights[1:]), out=self._inputs)
        if (
            self._trusted == 0
            and self._run <= _LONGEST - 0.5
            and ((error > self._errors).any() or (bend > self._bends).any())
        ):
            change, reach = np.abs((after.model - before.model) @ weights), np.abs(before.model[:, 1:]) @ self._inputs
            plausible = _FACTOR * (self._errors + change) + 2 * reach
            bends = _FACTOR * self._bends + (np.abs(before.gradient) + np.abs(after.gradient)) @ plausible
            read = before.gradient.any(0)
            if (error > plausible)[read].any() or (bend > bends).any():
                self._run += 1
                return True
        self._trusted, self._run = max(self._trusted - 1, 0), max(self._run - _FADING, 0.0)
        np.maximum(self._errors, error, out=self._errors)
        np.maximum(self._bends, bend, out=self._bends)
        return False
