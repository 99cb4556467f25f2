"""`Window` with its update and prediction in compiled loops. The results are the same, but for rounding.

The loops work on NumPy views of the window's own tensors, so the rarer operations stay in torch.

An exact window keeps its directions triangular, which halves the work. A compressed one puts off work, so that no tick
is much slower than the others. Its directions are a small `mixing` matrix times some stored rows and the unit vectors
of the newest samples, and a compression changes only the mixing. Each of the ticks that follow multiplies out one
member of the batch, and prepares what the next compression needs of it. From then on its mixing is the identity.

    table     b × slots × …   a row for each direction: [ Dᵀy | coupling, DᵀK̂ at the oldest block of samples | mixing ]
    extent    b × 4           the number of stored rows, the samples that they cover, the column where these begin, and
                              the number of directions that are stored rows as they stand
    largest   b               the largest prior variance in the window
    oldest    b × block × n   the rows of K̂ of the oldest block of samples
"""

import math
import threading
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from gpytorch_compaware.compiled import choose
from gpytorch_compaware.compiled.choice import Array
from gpytorch_compaware.compiled.predictor import MOST_WORK, CompiledPosterior
from gpytorch_compaware.compiled.program import Program, program_of
from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.streaming.retention import Retention
from gpytorch_compaware.streaming.window import Window, row_length

_FEW_INPUTS = 16
"""Past this many inputs, matrix products repay the cost of setting them up, as measured with 200 samples."""

_QL_STEPS = 4
"""The most for each eigenvalue of a compression, which needs about two."""

_STRIP = 224
"""The fewest samples that are multiplied out at a time."""


@torch.inference_mode(False)
def new_window(kernel: FrozenKernel, noise: Tensor, width: int, outputs: int, retention: Retention) -> Window:
    """Return an empty `Window`: a compiled one if the kernel, the device and the installation allow."""
    settings = kernel, noise, width, outputs, retention
    program, form = program_of(kernel, width), compiled_form(retention)
    loops = None if program is None else choose(form.LOOPS, noise)
    return Window(*settings) if program is None or loops is None else form(loops, program, *settings)


def compiled_form(retention: Retention) -> type["_CompiledWindow"]:
    """Return the class of compiled window that serves. Its `LOOPS` name the group of loops that it needs."""
    return _ExactWindow if retention.is_exact else _CompressedWindow


class _CompiledWindow(Window, ABC):
    """What the two forms share. It takes a module of loops, the kernel as they read it, and `Window`'s arguments."""

    LOOPS: ClassVar[str]

    def __init__(self, loops: Any, program: Program, *settings: Any) -> None:
        super().__init__(*settings)
        self._loops, self._program, self._settings = loops, program, settings
        self._table, self._scratch = self._allocate()
        self._coordinates = torch.from_numpy(self._table)[..., : self._group]
        self._lock = threading.Lock()  # even a prediction writes to the arrays
        weights = np.broadcast_to(program.weights, (self._batch, len(program.codes))).copy()
        prior = program.codes, weights, self.noise.numpy().reshape(-1).copy()
        self._arrays = *prior, self._samples.numpy(), self._directions.numpy(), self._table, self._scratch

    def extend(self, x: Tensor, y: Tensor) -> bool:
        inputs, targets = x.numpy(force=True), y.numpy(force=True)
        if not self._loops.are_finite(inputs, targets):
            return False
        for index in self._worth_adding(len(inputs)):
            self._add(inputs, targets, index)
        return True

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        count = x.shape[0]
        if choose(self.LOOPS, x) is None:  # autograd cannot see the loops overwrite a tensor, so it is given copies
            return self._predict(x, self.inputs.clone(), self.directions.clone(), self.coordinates.clone())
        if count <= _FEW_INPUTS:
            out = np.empty((2, self._batch * self._group, count))
            with self._lock:
                self._write_predictions(out, x.numpy(force=True))
        elif count * self._batch * self.used * self.size <= MOST_WORK and (fast := self.compiled(x)):
            out = np.stack(fast.predict(x.numpy(force=True)))
        else:
            return super().predict(x)
        return torch.from_numpy(out[0]), torch.from_numpy(out[1])

    def compiled(self, x: Tensor) -> CompiledPosterior | None:
        if choose("posterior", x) is None:
            return None
        directions = self.directions
        weights = (self.coordinates.mT @ directions).flatten(0, 1)
        return CompiledPosterior(self.kernel, self._program, self.inputs, directions.mT, weights)

    @abstractmethod
    def _add(self, x: Array, y: Array, index: int) -> None:
        """Add the sample `x[index]`, `y[:, index]`, making room for it first."""

    @abstractmethod
    def _write_predictions(self, out: Array, x: Array) -> None:
        """Fill `2 × bg × m` with the mean and the variance at `m × d` inputs."""

    @abstractmethod
    def _allocate(self) -> tuple[Array, Array]:
        """Return the table and the scratch."""

    def _zeros(self, *shape: int) -> Array:
        """Return zeros that begin on a cache line, as torch's do and NumPy's need not."""
        return self.noise.new_zeros(shape).numpy()

    def _adopt(self) -> None:
        """Take over the tensors as torch has left them."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy chooses its form anew, since it may be on a machine without numba."""
        tensors = self._samples, self.directions, self.coordinates, self._cost, self.wear
        return _copied, (self._settings, *(tensor.clone() for tensor in tensors))


def _copied(
    settings: tuple[Any, ...], samples: Tensor, directions: Tensor, coordinates: Tensor, cost: Tensor, wear: Any = 0.0
) -> Window:
    kernel, noise, width, outputs, *kept = settings  # release 0.2 pickled the window and the rank apart
    window = new_window(kernel, noise, width, outputs, kept[0] if len(kept) == 1 else Retention(*kept))
    window.used, window.size = directions.shape[1:]
    window._samples[:], window._cost[:], window.wear[:] = samples, cost, wear
    window._directions[:, : window.used, : window.size], window.coordinates[:] = directions, coordinates
    if isinstance(window, _CompiledWindow):
        window._adopt()
    return window


class _ExactWindow(_CompiledWindow):
    """A window that keeps a direction for each sample."""

    LOOPS = "exact_stream"

    def _allocate(self) -> tuple[Array, Array]:
        self._wear = self.wear.numpy()
        scratch = self._zeros(1, self._loops.SCRATCH_ROWS, row_length(max(self.capacity, self._group)))
        return self._zeros(self._batch, self.slots, self._group), scratch

    def _write_predictions(self, out: Array, x: Array) -> None:
        self._loops.predict(self._arrays, self.size, out, x)

    def joint(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        if choose(self.LOOPS, x) is None:
            return super().joint(x, count)
        m, columns = x.shape[0], np.array(x.numpy(force=True).T, order="C")
        mean, covariance = np.empty((self._batch * self._group, m)), np.empty((self._batch, m, m))
        self._loops.joint(self._arrays, mean, covariance, np.empty((2, m, max(count, m))), count, columns)
        return torch.from_numpy(mean), torch.from_numpy(covariance)

    def _add(self, x: Array, y: Array, index: int) -> None:
        forget = self.size == self.capacity
        if self.wear_rate is None:
            self._loops.slide(self._arrays, self.size - forget, forget - 1, x, y, index)
        else:
            self._loops.replace(self._arrays, self.size - forget, forget, self._wear, self.wear_rate, x, y, index)
        self.size = self.used = self.size + 1 - forget


class _CompressedWindow(_CompiledWindow):
    """A window that keeps its best directions."""

    LOOPS = "stream"

    def __init__(self, loops: Any, program: Program, *settings: Any) -> None:
        super().__init__(loops, program, *settings)
        self._first = self._group + self._block  # the table's first column of mixing
        self._extent = np.zeros((self._batch, 4), dtype=np.int64)
        self._work = self._zeros(3, row_length(max(self.capacity, self._table.shape[2])))
        self._prepared = np.zeros(self._batch), self._zeros(self._batch, self._block, row_length(self.capacity))
        self._costs = self._cost.numpy()
        self._steps = np.empty((2, _QL_STEPS * self.slots + 30, self.slots + 1))
        self._unprepared = list(range(self._batch))

    @property
    def directions(self) -> Tensor:
        with self._lock:
            self._loops.multiply_out(*self._arrays[4:], *self._state()[1:])
        return super().directions

    def _allocate(self) -> tuple[Array, Array]:
        columns = row_length(self._group + self.slots + 2 * self._block)
        scratch = self._zeros(6, max(self.slots, self._group + self._block + 3), row_length(max(columns, _STRIP)))
        return self._zeros(self._batch, self.slots, columns), scratch

    def _state(self) -> tuple[Any, ...]:
        return self._arrays, self._extent, self._first, self.size, self.used

    def _write_predictions(self, out: Array, x: Array) -> None:
        self._loops.predict(*self._state(), out, self._work, x)

    def _add(self, x: Array, y: Array, index: int) -> None:
        if self.size == self.capacity or self.used == self.slots:
            self._compress()
        elif self._unprepared and self.size >= self._block:
            self._prepare(math.ceil(self._batch / max(self._block - 1, 1)))
        self._loops.append(*self._state(), *self._prepared, self._costs, self._work, x, y, index)
        self.size += 1
        self.used += 1

    def cg_step(self, output: int) -> bool:
        taken = super().cg_step(output)
        if taken:
            self._adopt()
        return taken

    def load(self, inputs: Tensor, targets: Tensor, actions: Tensor) -> None:
        super().load(inputs, targets, actions)
        self._adopt()

    def _adopt(self) -> None:
        self._table[:, : self.used, self._first : self._first + self.used] = np.eye(self.used)
        self._extent[:] = self.used, self.size, 0, self.used
        self._unprepared = list(range(self._batch))

    def _compress(self) -> None:
        self._prepare(self._batch)
        leaving = self._leaving
        self._loops.compress(*self._state(), *self._prepared, self._costs, self._steps, leaving, self.rank)
        self.size, self.used = self.size - leaving, min(self.used, self.rank)
        self._unprepared = list(range(self._batch))

    def _prepare(self, count: int) -> None:
        """Prepare up to so many members for the next compression."""
        for _ in range(min(count, len(self._unprepared))):
            self._loops.prepare(*self._state(), *self._prepared, self._unprepared.pop())
