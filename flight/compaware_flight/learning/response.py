"""What the GP says at one row of inputs, read from the posterior itself or from its tangent.

A prediction from the posterior costs more than all the rest of a control tick, and grows with the window. So the
learner also sends the posterior's tangent at the newest row, which takes two small products to evaluate. The tangent is
exact in the history and the thrust, which change quickly, and first-order in the state, which seldom does.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from compaware_control import Sigma, predict, predict_affine
from compaware_control.prediction import linearise
from compaware_flight.state import Array
from gpytorch_compaware import Posterior

_REACH = 0.6
"""How far from its row a tangent is used, in lengthscales."""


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
    @torch.inference_mode()
    def of(cls, posterior: Posterior, row: Array, sigma: Sigma) -> "Response":
        """Return the response of the posterior itself."""
        x = torch.from_numpy(row[None]).to(posterior.inputs.dtype)
        if len(row) == posterior.inputs.shape[1]:
            mean, std = predict(posterior, x, sigma)
            return cls(mean.numpy(), std.numpy()[..., None, None], _noise(posterior))
        affine = predict_affine(posterior, x, sigma)
        return cls(affine.mean[0].numpy(), affine.factors[0].numpy(), _noise(posterior))


@dataclass(frozen=True)
class Tangent:
    """The posterior near one row.

    Attributes:
        row: Where it touches.
        lengthscales: `3 × columns`, of the row's leading columns. In the others it is exact.
        response: Has the offset from that row as further inputs, ahead of the thrust's.
    """

    row: Array
    lengthscales: Array
    response: Response

    @classmethod
    def of(cls, posterior: Posterior, row: Array, lengthscales: Tensor, sigma: Sigma) -> "Tangent":
        """Return the tangent at a row, computed on the posterior's device."""
        x = torch.from_numpy(np.pad(row, (0, posterior.inputs.shape[1] - len(row)))).to(posterior.inputs.device)
        affine = linearise(posterior, x, sigma)
        response = Response(affine.mean.numpy(force=True), affine.factors.numpy(force=True), _noise(posterior))
        return cls(row, lengthscales.numpy(force=True), response)

    def reaches(self, row: Array) -> bool:
        """Return whether a row is near enough for the curvature not to matter."""
        offsets = (row - self.row)[: self.lengthscales.shape[1]] / self.lengthscales
        return all(math.hypot(*offset) <= _REACH for offset in offsets.tolist())

    def at(self, row: Array) -> Response:
        """Return the response at a row nearby."""
        whole, width = self.response, len(row)
        columns = whole.mean.shape[1]
        fixing = np.eye(columns, columns - width, -width)
        fixing[0, 0], fixing[1 : 1 + width, 0] = 1.0, row - self.row
        return Response(whole.mean @ fixing, whole.factors @ fixing, whole.noise)


def _noise(posterior: Posterior) -> Array:
    return np.sqrt(posterior.noise.numpy(force=True))
