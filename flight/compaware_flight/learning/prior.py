"""The forecaster's kernel and noise."""

import functools
import operator
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import ConstantKernel, Kernel, LinearKernel, MaternKernel, ScaleKernel

from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.features import Features
from compaware_flight.learning.kernel_prior import KernelPrior
from gpytorch_compaware import ControlAffineKernel

_AXES = torch.Size([3])
_COUPLING = np.where(np.eye(3), 1.0, 0.07)
"""The weight of one axis's signal in another's forecast, as a share of its weight in its own."""
_THRUST_GAIN = 0.2


class Prior(KernelPrior):
    """A GP prior for each world axis, on the rows of `features`. Every parameter is the logarithm of a hyperparameter.

    The kernel is Matérn-5/2 in the state plus linear in the history, both with automatic relevance determination.

    Args:
        config: Its `inputs`, `thrust_gain` and the two factors are used.
    """

    def __init__(self, config: LearnerConfig) -> None:
        features = Features(config)
        lengthscales = [
            config.lengthscale_factor * scale for scales in features.lengthscales.values() for scale in scales
        ]
        deviation, noise = (0.15, 0.7) if features.relative else (1.0, 0.2)
        parts = [_smooth(lengthscales, deviation)] if lengthscales else []
        if features.signals:
            deviations = (features.deviations * _COUPLING[:, None]).reshape(3, -1)
            parts.append(_linear(deviations, first_column=len(lengthscales)))
        kernel, width = functools.reduce(operator.add, parts), len(lengthscales) + 3 * len(features.signals)
        if config.thrust_gain:
            kernel = ControlAffineKernel(kernel, [_gain(row) for row in _THRUST_GAIN * _COUPLING], width)
        super().__init__(kernel, width + 3 * config.thrust_gain, config.noise_factor * noise)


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
