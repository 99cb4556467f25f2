"""The learner's kernel and noise, and how far the data may pull them from their defaults."""

import functools
import operator
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import ConstantKernel, Kernel, LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor

from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.features import Features
from gpytorch_compaware import ControlAffineKernel
from gpytorch_compaware.kernels.freezing import translate

_AXES = torch.Size([3])
_COUPLING = np.where(np.eye(3), 1.0, 0.07)
"""The weight of one axis's signal in another's forecast, as a share of its weight in its own."""
_THRUST_GAIN = 0.2
_SPREAD = 1.5
"""The prior standard deviation of the logarithm of every hyperparameter."""
_LEAST_NOISE = 1e-4


class Prior(torch.nn.Module):
    """A GP prior for each world axis. Every parameter is the logarithm of a hyperparameter.

    Attributes:
        kernel: With batch shape 3, on the rows of `features`.
        width: The length of such a row.
    """

    def __init__(self, config: LearnerConfig) -> None:
        super().__init__()
        features = Features(config)
        lengthscales = [scale for scales in features.lengthscales.values() for scale in scales]
        deviation, noise = (0.15, 0.7) if features.relative else (1.0, 0.2)
        parts = [_smooth(lengthscales, deviation)] if lengthscales else []
        if features.signals:
            weights = np.array([[each.horizontal, each.horizontal, each.vertical] for each in features.signals])
            parts.append(_linear((weights * _COUPLING[:, None]).reshape(3, -1), first_column=len(lengthscales)))
        self.kernel: Kernel = functools.reduce(operator.add, parts)
        self.width = len(lengthscales) + 3 * len(features.signals)
        if config.thrust_gain:
            self.kernel = ControlAffineKernel(self.kernel, [_gain(row) for row in _THRUST_GAIN * _COUPLING], self.width)
            self.width += 3
        self.log_noise = torch.nn.Parameter(torch.full(_AXES, noise**2).log())
        self.register_buffer("defaults", self._logarithms().detach(), persistent=False)

    @property
    def noise(self) -> Tensor:
        """`3` variances."""
        return self.log_noise.exp() + _LEAST_NOISE

    def lengthscales(self) -> Tensor:
        """Return the `3 × columns` lengthscales of a row's leading columns. In the others the kernel is linear."""
        smooth = [part.lengthscale[:, 0] for part in self.kernel.modules() if isinstance(part, MaternKernel)]
        return smooth[0] if smooth else self.log_noise.new_empty(3, 0)

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the negative log posterior of the hyperparameters, given a few `n × d` rows and `3 × n` targets."""
        kernel = translate(self.kernel)
        assert kernel is not None
        covariance = kernel(x, x) + torch.diag_embed(self.noise.unsqueeze(-1).expand_as(y))
        factor, _ = torch.linalg.cholesky_ex(covariance)
        whitened = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False)
        departure = (self._logarithms() - self.get_buffer("defaults")) / _SPREAD
        return (whitened.square().sum() + departure.square().sum()) / 2 + factor.diagonal(dim1=1, dim2=2).log().sum()

    def _logarithms(self) -> Tensor:
        return torch.nn.utils.parameters_to_vector(self.parameters())


def _logarithmic(hyperparameter: str) -> dict[str, Any]:
    return {f"{hyperparameter}_constraint": Positive(torch.exp, torch.log), "batch_shape": _AXES}


def _smooth(lengthscales: list[float], deviation: float) -> Kernel:
    count = len(lengthscales)
    matern = MaternKernel(ard_num_dims=count, active_dims=range(count), **_logarithmic("lengthscale"))
    matern.lengthscale = torch.tensor(lengthscales).expand(3, 1, -1)
    kernel = ScaleKernel(matern, **_logarithmic("outputscale"))
    kernel.outputscale = deviation**2
    return kernel


def _linear(deviations: np.ndarray, first_column: int) -> Kernel:
    count = deviations.shape[1]
    columns = range(first_column, first_column + count)
    kernel = LinearKernel(ard_num_dims=count, active_dims=columns, **_logarithmic("variance"))
    kernel.variance = torch.from_numpy(deviations**2).unsqueeze(1)
    return kernel


def _gain(deviations: np.ndarray) -> Kernel:
    kernel = ConstantKernel(**_logarithmic("constant"))
    kernel.constant = torch.from_numpy(deviations**2).unsqueeze(1).to(kernel.raw_constant)
    return kernel
