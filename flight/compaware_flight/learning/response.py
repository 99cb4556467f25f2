"""The GP's mean and σ at one row of inputs."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike

from compaware_control import Sigma, predict, predict_affine
from compaware_flight.learning.messages import Update
from compaware_flight.state import Array, Vector
from gpytorch_compaware.utils.threads import OneThread


def predict_row(update: Update, row: ArrayLike, sigma: Sigma) -> tuple[Vector, Vector]:
    """Return the `3` mean and the `3` latent σ at one row.

    Args:
        update: The learner's, which holds the posterior.
        row: `d` inputs.
        sigma: How σ is taken.
    """
    rows = np.array([row])
    if sigma == "combined" and (fast := update.compiled):
        means, variances = fast.predict(rows)
        return means.ravel().tolist(), list(map(math.sqrt, variances.ravel().tolist()))
    posterior = update.posterior
    with torch.inference_mode(), OneThread():  # One row is too little to share, and idle workers would spin.
        mean, std = predict(posterior, torch.from_numpy(rows).to(posterior.inputs.dtype), sigma)
    return mean[:, 0].tolist(), std[:, 0].tolist()


@dataclass(frozen=True)
class Response:
    """An `AffinePrediction` without units, in the m thrust inputs that follow a row: 3 with `thrust_gain`, else none.

    Attributes:
        mean: `3 × (1 + m)`.
        factors: `3 × terms × r × (1 + m)`.
        noise: `3`, the standard deviation of the noise.
    """

    mean: Array
    factors: Array
    noise: Array

    @classmethod
    def of(cls, update: Update, row: Array, sigma: Sigma) -> "Response":
        """Return the response of a posterior at a row that leaves out the thrust inputs.

        Args:
            update: The learner's, which holds the posterior.
            row: The inputs, without those of the thrust.
            sigma: How σ is taken.
        """
        posterior = update.posterior
        noise = np.sqrt(posterior.noise.numpy(force=True))
        if len(row) == posterior.inputs.shape[1]:
            mean, std = np.array(predict_row(update, row, sigma))
            return cls(mean[:, None], std[:, None, None, None], noise)
        if sigma == "combined" and (fast := update.compiled):
            slopes, factors = fast.affine(row)
            return cls(slopes, factors[:, None], noise)
        with torch.inference_mode(), OneThread():
            affine = predict_affine(posterior, torch.from_numpy(row[None]).to(posterior.inputs.dtype), sigma)
        return cls(affine.mean[0].numpy(), affine.factors[0].numpy(), noise)
