"""Grouping observations by the covariance alone, so that it works for any kernel, input type or number of tasks."""

import torch
from torch import Tensor

from gpytorch_compaware.operators import Covariance, rows

_ENTRIES = 2**19


class Cells:
    """A partition of the observations, each in the cell of the centre that it is most correlated with.

    Args:
        covariance: `... × n × n`. One partition serves the whole batch.
    """

    def __init__(self, covariance: Covariance) -> None:
        self._covariance = covariance
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        self._inverse_std = variance.clamp_min(torch.finfo(variance.dtype).tiny).rsqrt()
        self._closeness = variance.new_full(variance.shape[-1:], -torch.inf)

    def add(self, centres: Tensor) -> Tensor:
        """Add centres, given as indices. Return each observation's new cell, or −1 if an earlier centre is closer."""
        n = len(self._closeness)
        owner = centres.new_full((n,), -1)
        step = max(16, _ENTRIES // self._inverse_std.numel())
        for start in range(0, len(centres), step):
            part = centres[start : start + step]
            scaled = rows(self._covariance, part) * self._inverse_std[..., part, None]
            if scaled.ndim > 2:
                scaled = (scaled * self._inverse_std.unsqueeze(-2)).flatten(0, -3).mean(0)
            closeness, nearest = scaled.max(0)
            owner = torch.where(closeness > self._closeness, nearest + start, owner)
            self._closeness = torch.maximum(closeness, self._closeness)
        self._closeness[centres] = torch.inf
        owner[centres] = torch.arange(len(centres), device=centres.device)
        return owner


def shuffled(n: int, device: torch.device) -> Tensor:
    """Return the same random order of n indices every time, without touching torch's global generator."""
    return torch.randperm(n, generator=torch.Generator("cpu").manual_seed(0), device="cpu").to(device)
