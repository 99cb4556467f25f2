"""A forecast of the disturbance, and how it is made from a posterior."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from compaware_control import AffinePrediction, predict, predict_affine
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.features import Query
from compaware_flight.learning.labels import Label
from compaware_flight.state import Array
from gpytorch_compaware import Posterior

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
        """Return the forecast a share of the way to the nominal model's. Its σ grows by the mean that is given up."""
        std = self.std + share * (np.abs(self.mean) + PRIOR_STD * mass)
        return Forecast((1 - share) * self.mean, std, self.noise, self.beta, "nominal")


@dataclass(frozen=True)
class Scored:
    """A label, and what was forecast for it.

    Attributes:
        label: The measured disturbance.
        mean: `3`, in N.
        std: `3`, noise included, in N.
        beta: `3`.
        last: `3`, the label before, in N: the forecast to beat.
    """

    label: Label
    mean: Array
    std: Array
    beta: Array
    last: Array


def from_posterior(
    posterior: Posterior, query: Query, thrust: Array, mass: float, beta: Array, config: LearnerConfig
) -> Forecast:
    """Return the forecast for a query and the present `3` thrust in m/s²."""
    row = torch.from_numpy(query.row[None]).to(posterior.inputs.dtype)
    newtons = mass * query.scale
    noise = newtons * np.sqrt(posterior.noise.numpy())
    if not config.thrust_gain:
        mean, std = (moment.numpy()[:, 0] for moment in predict(posterior, row, config.sigma))
        return Forecast(mass * query.baseline + newtons * mean, newtons * std, noise, beta, "belief")

    # The GP's [1; input] as a linear function of [1; force].
    change = np.diag([1.0, *(1 / newtons)])
    change[1:, 0] = query.thrust_input(np.zeros(3))
    unitless = predict_affine(posterior, row, config.sigma)
    slopes = newtons[:, None] * (unitless.mean[0].numpy() @ change)
    slopes[:, 0] += mass * query.baseline
    factors = newtons[:, None, None, None] * (unitless.factors[0].numpy() @ change)
    affine = AffinePrediction(torch.from_numpy(slopes), torch.from_numpy(factors))
    mean, std = (moment.numpy() for moment in affine.at(torch.from_numpy(mass * thrust)))
    return Forecast(mean, std, noise, beta, "belief", affine)
