"""Kernels that repeat, through the phases of their inputs.

A phase loses a digit for each tenfold of periods, so phases are in float64 whatever the inputs are, and whole periods
are taken off exactly before anything is rounded.
"""

import math

import torch
from torch import Tensor

_SERIES_REACH = 1e-4
"""The squared angle below which four terms give the cosine to within rounding."""


def on_circles(x: Tensor, period: Tensor) -> Tensor:
    """Return the cosines and then the sines of 2πx / period, `... × n × 2d` in float64.

    Args:
        x: `... × n × d`.
        period: `... × 1 × d` or `... × 1 × 1`, in float64.
    """
    phase = x.double().fmod(period) * (2 * math.pi / period)
    return torch.cat([phase.cos(), phase.sin()], -1)


def cosine_of_root(squared: Tensor) -> Tensor:
    """Return cos √s. Near zero a series takes over, since the root has no derivative there and the whole has."""
    near = squared.clamp_max(_SERIES_REACH)
    series = 1 - near / 2 * (1 - near / 12 * (1 - near / 30))
    return torch.where(squared < _SERIES_REACH, series, squared.clamp_min(_SERIES_REACH).sqrt().cos())
