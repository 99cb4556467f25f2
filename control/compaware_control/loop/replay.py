"""A torch function called on arrays: from its tape wherever that can stand for it, and through torch elsewhere.

A tape holds the Python values that the function read when it was traced. Nothing can list all the ways in which those
may change, so the outcome is checked instead. The values of the user's own functions, their *readings*, are cheap
beside their derivatives. They have a second tape, which each call compares with torch at the present state and nearby.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from compaware_control.arrays import Array, as_array
from compaware_control.differences import generic_direction
from compaware_control.loop.recording import record
from compaware_control.loop.tape import BranchError, Tape
from compaware_control.tracing import UntraceableError
from gpytorch_compaware import compiled

TorchFunction = Callable[..., Sequence[Tensor]]

CHANGED = "was changed after it was traced; call for_loop() again"
_NEARBY = 0.01  # far enough for a change of slope or curvature to show above rounding, in the arguments' own units


class Replay:
    """A torch function for one row of arguments, flattened and joined. It serves one thread at a time.

    Args:
        function: From tensors with a leading axis of length 1 to tensors.
        examples: Several lists of its arguments. It is traced at the first, and the tape is checked at the others.
        readings: From the same tensors, with a leading axis of length 2, to any tensors. They must change if
            `function` does. None trusts the tape for ever.

    Attributes:
        fallback_reason: Why torch has had to be called, or None. It completes "because …".
    """

    def __init__(
        self, function: TorchFunction, examples: Sequence[Sequence[Tensor]], readings: TorchFunction | None = None
    ) -> None:
        self._function, self._readings, self._like = function, readings, examples[0][0]
        stops = np.cumsum([0, *(each.numel() for each in examples[0])]).tolist()
        self._layout = [(slice(*stops[i : i + 2]), each.shape[1:]) for i, each in enumerate(examples[0])]
        # The readings take each argument twice in a row, the second time a little shifted.
        self._twice = np.concatenate([np.tile(np.arange(span.start, span.stop), 2) for span, _ in self._layout])
        shift = _NEARBY * generic_direction(stops[-1])
        self._shift = np.concatenate([np.r_[0 * shift[span], shift[span]] for span, _ in self._layout])
        self._tape: Tape | None = None
        self._trusted = True
        self.fallback_reason: str | None = None
        try:
            with torch.inference_mode(False), torch.no_grad():
                self._record([np.concatenate([as_array(each).ravel() for each in row]) for row in examples])
        except UntraceableError as error:
            self.fallback_reason = str(error)

    def __call__(self, arguments: Array, check: bool = True) -> list[Array]:
        """Return the function's results. Without `check`, the readings count as they did in the last call."""
        if self._tape is not None:
            try:
                if check and self._readings is not None:
                    self._trusted = self._agrees(arguments[self._twice] + self._shift)
                if self._trusted:
                    return self._tape.one(arguments)
                self.fallback_reason = f"a value that its functions read {CHANGED}"
            except BranchError:
                self.fallback_reason = "at some states it takes another branch than the one that was traced"
        return self.in_torch(arguments)

    @property
    def on_tape(self) -> bool:
        """Whether there is a tape, and the readings agreed with it when they were last checked."""
        return self._tape is not None and self._trusted

    def first_results(self, rows: Array) -> Array:
        """Return the first result for each of some rows of arguments, as calls without `check` would."""
        if self._tape is not None and self._trusted:
            with suppress(BranchError):
                return self._tape(rows)[0].copy()
        return np.array([self(row, False)[0] for row in rows])

    def _tensors(self, flat: Array, points: int = 1) -> list[Tensor]:
        """Return the arguments for some points, given each flattened and all joined."""
        like, flat = self._like, flat.copy()
        parts = (flat[points * span.start : points * span.stop].reshape(points, *shape) for span, shape in self._layout)
        if like.dtype is torch.float64 and like.is_cpu:
            return list(map(torch.from_numpy, parts))
        return [torch.from_numpy(part).to(like) for part in parts]

    @torch.no_grad()
    def in_torch(self, arguments: Array) -> list[Array]:
        """Return what a call does, without the tape."""
        return [as_array(each).copy() for each in self._function(*self._tensors(arguments))]

    def _read(self, pair: Array) -> Array:
        """Return torch's readings, flattened and joined."""
        assert self._readings is not None
        with torch.set_grad_enabled(False):
            return np.concatenate(list(map(as_array, self._readings(*self._tensors(pair, 2)))), None)

    def _record(self, examples: list[Array]) -> None:
        loops = compiled.choose("tape")
        if loops is None or not self._like.is_cpu:
            raise UntraceableError("compiled code is switched off or missing, or the controller is not on the CPU")
        tape = self._traced(self._function, examples[0], 1, loops)
        for row in examples[1:]:
            self._require_same(tape, row)
        if self._readings is not None:
            pairs = [row[self._twice] + self._shift for row in examples]
            self._reader = self._traced(self._readings, pairs[0], 2, loops)
            self._calibrate(pairs)
        self._tape = tape

    def _traced(self, function: TorchFunction, flat: Array, points: int, loops: Any) -> Tape:
        return record(function, [each.clone() for each in self._tensors(flat, points)], loops)

    def _require_same(self, tape: Tape, row: Array) -> None:
        """Refuse a tape that differs from torch, as it would if a value had slipped out of the trace."""
        wanted = self.in_torch(row)
        try:
            found = tape.one(row)
        except BranchError:
            if not any(np.isnan(each).any() for each in wanted):
                reason = "it branches in Python on the state, or indexes by it; torch.where would do"
                raise UntraceableError(reason) from None
            return
        tolerance = 10 * torch.finfo(self._like.dtype).eps ** 0.5
        for result, expected in zip(found, wanted, strict=True):
            finite = np.isfinite(expected)
            size = np.abs(expected[finite]).max(initial=0)
            if not np.allclose(np.atleast_1d(result)[finite], expected[finite], rtol=0, atol=tolerance * size):
                raise UntraceableError("its trace gives other values than torch does")

    def _calibrate(self, pairs: list[Array]) -> None:
        """Find each reading's usual size, and the share of it by which the tape and torch differ through rounding."""
        expected = np.array([self._read(pair) for pair in pairs])
        self._sizes = np.median(np.nan_to_num(abs(expected), posinf=0.0), 0)
        self._tolerance = torch.finfo(self._like.dtype).eps ** (2 / 3)
        try:
            with np.errstate(all="ignore"):
                shares = abs(self._reader.flat(np.array(pairs)) - expected) / (abs(expected) + self._sizes)
        except BranchError:
            return
        # A function may compute a part in float32, which the tape does not.
        self._tolerance = max(self._tolerance, 16 * shares[np.isfinite(shares)].max(initial=0))

    def _agrees(self, pair: Array) -> bool:
        found = self._reader.flat(pair[None])[0]
        try:
            expected = self._read(pair)
        except Exception:  # if the cause is more than the nearby point, the function itself will raise it again
            return False
        if found.shape != expected.shape:
            return False
        if found.tobytes() == expected.tobytes():
            return True
        if not math.isfinite(expected.sum()):  # where the functions have no value, the tape must have none either
            found, expected = (
                np.nan_to_num(each, nan=math.e, posinf=math.pi, neginf=-math.pi) for each in (found, expected)
            )
        return bool((abs(found - expected) <= self._tolerance * (abs(expected) + self._sizes)).all())
