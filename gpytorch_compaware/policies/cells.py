"""Grouping observations by the covariance alone, so that it works for any kernel, input type or number of tasks."""

from collections.abc import Generator

import torch
from torch import Tensor

from gpytorch_compaware.operators import rows
from gpytorch_compaware.subspace import Actions, Subspace

_ENTRIES, _TIMED_ENTRIES = 2**19, 2**16


class Cells:
    """A partition of the observations, each in the cell of the centre that it is most correlated with.

    Args:
        subspace: Gives the covariance. One partition serves the whole batch.
    """

    def __init__(self, subspace: Subspace) -> None:
        self._subspace = subspace
        variance = subspace.covariance.diagonal(dim1=-2, dim2=-1)
        self._inverse_std = variance.clamp_min(torch.finfo(variance.dtype).tiny).rsqrt()
        self._closeness = variance.new_full(variance.shape[-1:], -torch.inf)

    def add(self, centres: Tensor) -> Generator[Actions, None, Tensor]:
        """Add centres, at the cost of one row of the covariance each. A policy calls this with `yield from`.

        Args:
            centres: `c`, indices of observations.

        Yields:
            Pauses, if the solve has a deadline.

        Returns:
            `n`, the new cell of each observation, or −1 if an earlier centre is closer.
        """
        n = len(self._closeness)
        owner = centres.new_full((n,), -1)
        step = max(16, (_TIMED_ENTRIES if self._subspace.timed else _ENTRIES) // self._inverse_std.numel())
        for start in range(0, len(centres), step):
            part = centres[start : start + step]
            scaled = rows(self._subspace.covariance, part) * self._inverse_std[..., part, None]
            if scaled.ndim > 2:
                scaled = (scaled * self._inverse_std.unsqueeze(-2)).flatten(0, -3).mean(0)
            closeness, nearest = scaled.max(0)
            owner = torch.where(closeness > self._closeness, nearest + start, owner)
            self._closeness = torch.maximum(closeness, self._closeness)
            if self._subspace.timed:
                yield self._subspace.pause()
        self._closeness[centres] = torch.inf
        owner[centres] = torch.arange(len(centres), device=centres.device)
        return owner


def shuffled(n: int, device: torch.device) -> Tensor:
    """Return a random permutation that is the same at every call, without touching torch's global generator.

    Args:
        n: How many indices to permute.
        device: Where the result goes. It is drawn on the CPU, so the order is the same on every device.
    """
    return torch.randperm(n, generator=torch.Generator("cpu").manual_seed(0), device="cpu").to(device)
