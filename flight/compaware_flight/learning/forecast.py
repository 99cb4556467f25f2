"""A forecast of the disturbance, and how it is made from what the GP says."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from compaware_control import AffinePrediction
from compaware_flight.learning.features import Query
from compaware_flight.learning.labels import Label
from compaware_flight.learning.response import Response
from compaware_flight.state import Array

PRIOR_STD = 1.0
"""The spread of the disturbance when nothing is known, in m/s²."""


@dataclass(frozen=True)
class Forecast:
    """The disturbance to expect, in the world frame, if the thrust stays as it is.

    Attributes:
        mean: `3`, in N.
        std: `3`, the GP's latent σ, in N.
        noise: `3`, the standard deviation of the part of a label that no inputs explain, in N.
        beta: `3`. Labels are expected within `beta * label_std` of the mean.
        source: `"nominal"` before the first belief, and once the newest is too old.
        affine: With `thrust_gain`, the mean and σ in N as functions of the `3` thrust force in N, in float64.
    """

    mean: Array
    std: Array
    noise: Array
    beta: Array
    source: Literal["belief", "nominal"]
    affine: AffinePrediction | None = None

    @property
    def label_std(self) -> Array:
        """`3`, the standard deviation of the label itself, in N."""
        return np.hypot(self.std, self.noise)

    def faded(self, share: float, mass: float) -> "Forecast":
        """Return the forecast a share of the way to the nominal model's. Its σ grows by the mean that is given up.

        Args:
            share: From 0 to 1.
            mass: Nominal mass in kg.
        """
        std = self.std + share * (np.abs(self.mean) + PRIOR_STD * mass)
        return Forecast((1 - share) * self.mean, std, self.noise, self.beta, "nominal")


@dataclass(frozen=True)
class Scored:
    """A label, and what was forecast for it.

    Attributes:
        label: The measured disturbance.
        mean: `3`, in N.
        label_std: `3`, noise included, in N.
        beta: `3`.
        last: `3`, the label before, in N: the forecast to beat.
        query: What the forecast was made from, if it is the forecaster's.
    """

    label: Label
    mean: Array
    label_std: Array
    beta: Array
    last: Array
    query: Query | None = None


def in_newtons(response: Response, query: Query, thrust: Array, mass: float, beta: Array) -> Forecast:
    """Return the forecast that the GP's response to a query stands for.

    Args:
        response: The GP's output, without units.
        query: What it was asked.
        thrust: `3`, the present thrust for each kg, world frame, in m/s².
        mass: Nominal mass in kg.
        beta: `3`, the calibrated multiple of σ.
    """
    newtons, slopes, factors = mass * query.scale, response.mean, response.factors
    affine = _in_the_force(response, query, mass) if slopes.shape[1] > 1 else None
    point = [1.0] if affine is None else [1.0, *query.thrust_input(thrust)]
    std = np.sqrt(np.square(factors @ point).sum(-1)).sum(-1)
    mean = mass * query.baseline + newtons * (slopes @ point)
    return Forecast(mean, newtons * std, newtons * response.noise, beta, "belief", affine)


def _in_the_force(response: Response, query: Query, mass: float) -> AffinePrediction:
    newtons = mass * query.scale
    change = np.diag([1.0, *(1 / newtons)])  # from [1; force] to the GP's [1; input]
    change[1:, 0] = query.thrust_input(np.zeros(3))
    slopes = newtons[:, None] * (response.mean @ change)
    slopes[:, 0] += mass * query.baseline
    factors = newtons[:, None, None, None] * np.linalg.qr(response.factors @ change, mode="r")  # four rows will do
    return AffinePrediction(torch.from_numpy(slopes), torch.from_numpy(factors))
