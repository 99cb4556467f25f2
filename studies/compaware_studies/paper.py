"""The kernel and the noisy measurements that the paper's scalar and pendulum studies share."""

import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor

from compaware_control.system import ControlAffineSystem
from gpytorch_compaware.kernels import FrozenKernel, freeze


def paper_kernel() -> FrozenKernel:
    """Return Matérn-3/2 (lengthscale 0.2, variance 5) × linear, whose draws are zero at the origin."""
    matern, linear = ScaleKernel(MaternKernel(nu=1.5)).double(), LinearKernel().double()
    matern.base_kernel.lengthscale, matern.outputscale, linear.variance = 0.2, 5.0, 1.0
    return freeze(matern * linear)


class Sensor:
    """Measures a true system's derivative with Gaussian noise.

    Args:
        system: The truth.
        std: The standard deviation of the noise.
        generator: Its source.
    """

    def __init__(self, system: ControlAffineSystem, std: float, generator: torch.Generator) -> None:
        self._system, self._std, self._generator = system, std, generator

    def __call__(self, states: Tensor, inputs: Tensor) -> Tensor:
        """Return the noisy `points × n` derivatives.

        Args:
            states: `points × n`.
            inputs: `points × m`.
        """
        noise = torch.randn(states.shape, generator=self._generator, dtype=states.dtype, device=states.device)
        return self._system(states, inputs) + self._std * noise
