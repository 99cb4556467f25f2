"""The GP's mean and σ at one row of inputs."""

import functools
from dataclasses import dataclass

import numpy as np
import torch

from compaware_control import Sigma, predict, predict_affine
from compaware_flight.state import Array
from gpytorch_compaware import Posterior
from gpytorch_compaware.compiled.predictor import CompiledPosterior


def predict_row(posterior: Posterior, row: Array, sigma: Sigma) -> tuple[Array, Array]:
    """Return the `3` mean and the `3` latent σ at one row.

    Args:
        posterior: The learner's, on the CPU.
        row: `d` inputs.
        sigma: How σ is taken.
    """
    if fast := _compiled(posterior, sigma):
        means, variances = fast.predict(row[None])
        return means[:, 0], np.sqrt(variances[:, 0])
    with torch.inference_mode():
        mean, std = predict(posterior, torch.from_numpy(row[None]).to(posterior.inputs.dtype), sigma)
    return mean.numpy()[:, 0], std.numpy()[:, 0]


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
    def of(cls, posterior: Posterior, row: Array, sigma: Sigma) -> "Response":
        """Return the response of a posterior at a row that leaves out the thrust inputs.

        Args:
            posterior: The learner's, on the CPU.
            row: The inputs, without those of the thrust.
            sigma: How σ is taken.
        """
        noise = np.sqrt(posterior.noise.numpy(force=True))
        if len(row) == posterior.inputs.shape[1]:
            mean, std = predict_row(posterior, row, sigma)
            return cls(mean[:, None], std[:, None, None, None], noise)
        if fast := _compiled(posterior, sigma):
            slopes, factors = fast.affine(row)
            return cls(slopes, factors[:, None], noise)
        with torch.inference_mode():
            affine = predict_affine(posterior, torch.from_numpy(row[None]).to(posterior.inputs.dtype), sigma)
        return cls(affine.mean[0].numpy(), affine.factors[0].numpy(), noise)


@functools.lru_cache(maxsize=1)  # The same posterior serves many ticks.
def _compiled(posterior: Posterior, sigma: Sigma) -> CompiledPosterior | None:
    """The learner's posteriors have no prior mean, which the compiled form would leave out."""
    return posterior.compiled() if sigma == "combined" else None
