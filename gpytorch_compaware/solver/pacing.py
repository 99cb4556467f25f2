"""Predicting how long the next step of a solve will take, so that it is not begun unless it fits the deadline.

A step's cost is modelled as the entries of the covariance that it reads, at a rate measured on a small block, plus
its linear algebra at a cautious fixed rate. Each finished step then corrects the prediction for the next of its kind.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from gpytorch_compaware.operators import Covariance, submatrix
from gpytorch_compaware.operators.access import has_cheap_entries
from gpytorch_compaware.subspace import Actions, DenseActions
from gpytorch_compaware.utils.devices import Deadline

_FLOPS = 1e10
_BYTES = 2e9
"""Operations, and bytes of newly allocated memory, in a second. One core of a small computer reaches both."""

_OVERHEAD = 2e-4
"""The seconds that the calls of any step take."""

_FIRST_PROBE, _LAST_PROBE = 96, 768
_PROBE_SHARE = 0.02
"""A larger block measures the rate better. It is tried while the last took less than this share of the time left."""


def algebra_seconds(flops: float) -> float:
    """Return a cautious guess of the time that so many floating-point operations take.

    Args:
        flops: The number of operations. The result is in s, at a fixed rate of 10¹⁰ a second.
    """
    return flops / _FLOPS


class Pace:
    """The clock of one run of a solver, and its guesses of what steps cost.

    Args:
        deadline: The run's.
        covariance: K̂, `... × n × n`.
        members: The number of systems in the batch.
        dense_root: Whether time must be left to multiply out the root at the end.
    """

    def __init__(self, deadline: Deadline, covariance: Covariance, members: int, dense_root: bool) -> None:
        self.deadline, self._members, self._dense_root = deadline, members, dense_root
        self._n, self._corrections = covariance.shape[-1], dict[str, float]()
        self.measure(covariance)

    def measure(self, covariance: Covariance) -> None:
        """Time a little work on the covariance, whose form has changed or is new.

        Args:
            covariance: K̂, `... × n × n`, as the solve will now read it. The corrections from earlier steps are dropped.
        """
        self._covariance, self._cheap_entries = covariance, has_cheap_entries(covariance)
        self._corrections.clear()
        size = min(self._n, _FIRST_PROBE) if self._cheap_entries else self._n
        while True:
            before = self.deadline.remaining()
            _read_block(covariance, size, self._cheap_entries)
            left = self.deadline.remaining()
            self._entry_seconds = (before - left) / size**2
            ample = left > 100 * self.pass_seconds  # no decision would change
            if ample or size >= min(self._n, _LAST_PROBE) or before - left > _PROBE_SHARE * left:
                return
            size = min(self._n, 2 * size)

    @property
    def pass_seconds(self) -> float:
        """The time of one product with the covariance."""
        return self._entry_seconds * self._n**2

    def storing_seconds(self) -> float:
        """Return the time that it takes to make the covariance a dense tensor."""
        if isinstance(self._covariance, Tensor):
            return 0.0
        reading = self.pass_seconds * (1 if self._cheap_entries else self._n / 8)
        return reading + self._covariance.shape.numel() * self._covariance.dtype.itemsize / _BYTES

    def direct_seconds(self) -> float:
        """Return the time of the exact solve."""
        matrices = self._covariance.shape[:-2].numel()
        algebra = algebra_seconds(matrices * self._n**3 / 3) + 16 * matrices * self._n**2 / _BYTES
        return _OVERHEAD + self.storing_seconds() + algebra + self._ending_seconds(self._n)

    def block_seconds(self, block: Actions, size: int) -> float:
        """Return the uncorrected time of adding a block of actions to a subspace, in s.

        Args:
            block: The actions to add. Dense ones read the whole covariance, and sparse ones a row for each entry.
            size: How many actions the subspace has already.
        """
        n, count = self._n, len(block)
        if not self._cheap_entries:
            entries, flops = count * n**2, 0.0
        elif isinstance(block, DenseActions):
            entries, flops = n**2, 2.0 * n**2 * (count - 1)
        else:
            entries, flops = len(block.observation) * n, 4.0 * len(block.observation) * n
        if isinstance(block, DenseActions) and block.smoothed:
            entries, flops = 2 * entries, 2 * flops
        flops += (8 * count if isinstance(block, DenseActions) else 8) * n * (size + count)
        flops += (count + 32) * (size + count) ** 2
        return _OVERHEAD + entries * self._entry_seconds + algebra_seconds(self._members * flops)

    def subset_seconds(self, count: int, size: int) -> float:
        """Return the uncorrected time of adding observations to a subset of the data, in s.

        Args:
            count: How many to add.
            size: How many the subset has already.
        """
        flops = self._covariance.shape[:-2].numel() * (count + 32) * (size + count) ** 2
        return _OVERHEAD + count * (size + count) * self._entry_seconds + algebra_seconds(flops)

    def affordable(self, kind: str, most: int, size: int, seconds: Callable[[int], float]) -> int:
        """Return about the most actions that fit the time left, which may be none.

        Args:
            kind: Names the steps whose times predict this one's.
            most: The most actions wanted.
            size: The number taken so far.
            seconds: Maps a number of actions to their uncorrected time.
        """
        left, correction = self.deadline.remaining(), self._corrections.get(kind, 1.0)
        while most and correction * seconds(most) + self._ending_seconds(size + most) > left:
            most = math.floor(most * 0.7)
        return most

    @contextmanager
    def step(self, kind: str, predicted: float) -> Iterator[None]:
        """Time a `with` block, and scale the predictions for later steps of its kind by its error.

        Args:
            kind: Names the steps that share a correction, as in `affordable`.
            predicted: The block's uncorrected time, in s.
        """
        before = self.deadline.remaining()
        yield
        self._corrections[kind] = (before - self.deadline.remaining()) / predicted

    def _ending_seconds(self, size: int) -> float:
        if not self._dense_root:
            return 0.0
        return self._members * (algebra_seconds(size**3) + 16 * self._n * size / _BYTES)


def _read_block(covariance: Covariance, size: int, cheap_entries: bool) -> None:
    """Read the leading block of a covariance in the way that a solve would."""
    ones = torch.ones(size, 1, dtype=covariance.dtype, device=covariance.device)
    if isinstance(covariance, Tensor):
        torch.matmul(covariance[..., :size, :size], ones)
    elif cheap_entries:
        index = torch.arange(size, device=covariance.device)
        submatrix(covariance, index, index)
    else:
        covariance.matmul(ones)
