"""A GP prior made from any GPyTorch kernel, and the default one for the disturbance's rate of change."""

import copy

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel
from torch import Tensor

from compaware_flight.errors import InputError
from gpytorch_compaware.kernels.freezing import translate
from gpytorch_compaware.mlls.gaussian import log_density

_SPREAD = 1.5
"""The prior standard deviation of every raw parameter, around the value that it was given."""
_CHANGE_SPREAD = 0.3
"""That of the default `ChangePrior`. Left free, its field fades on a calm stretch, and is then slow to learn a jet."""
_LEAST_NOISE = 1e-4  # a variance, in targets of order one, that keeps the covariance factorable in float32

FIELD_TIME = 30.0
"""The field's lengthscale in time, in s. At 60 s, a jet that has stopped lingers for more than three laps of 5 s."""

CHANGE_WIDTH = 13
"""The columns of a `ChangePrior`'s row: time, and then position, velocity, acceleration and jerk, in SI units."""


class KernelPrior(torch.nn.Module):
    """A kernel, and a noise variance for each world axis.

    Args:
        kernel: Shared by the axes, or with batch shape 3. It is copied, so the caller's is never trained.
        width: The number of columns in a row of inputs.
        noise: The standard deviation of the noise to start from.
        spread: The prior standard deviation of the kernel's raw parameters.

    Raises:
        InputError: If the kernel is not a GPyTorch kernel, or does not take such rows.
    """

    def __init__(self, kernel: Kernel, width: int, noise: float, spread: float = _SPREAD) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise InputError(f"kernel should be a gpytorch.kernels.Kernel, not {type(kernel).__name__}")
        if tuple(kernel.batch_shape) not in ((), (3,)):
            raise InputError(f"the kernel's batch_shape should be empty or (3,), not {tuple(kernel.batch_shape)}")
        self.kernel, self.width = copy.deepcopy(kernel).double(), width
        self.log_noise = torch.nn.Parameter(torch.full((3,), noise**2, dtype=torch.float64).log())
        self.register_buffer("defaults", self._raw().detach(), persistent=False)
        spreads = torch.full_like(self.get_buffer("defaults"), spread)
        spreads[: len(self.log_noise)] = _SPREAD  # A module's own parameters come before its kernel's.
        self.register_buffer("spreads", spreads, persistent=False)
        try:
            self.covariance(torch.eye(2, width, dtype=torch.float64))
        except (RuntimeError, IndexError, ValueError) as error:
            raise InputError(f"the kernel does not take this learner's rows of {width} inputs: {error}") from error

    @property
    def noise(self) -> Tensor:
        """`3` variances."""
        return self.log_noise.exp() + _LEAST_NOISE

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the negative log posterior of the hyperparameters, under a Gaussian prior around their defaults.

        Args:
            x: `n × d`, rows of inputs. The dense covariance is formed, so keep them few.
            y: `3 × n`, the targets of each world axis.

        Returns:
            A scalar, differentiable in the kernel's parameters and the noise.
        """
        covariance = self.covariance(x) + torch.diag_embed(self.noise.unsqueeze(-1).expand_as(y))
        departure = (self._raw() - self.get_buffer("defaults")) / self.get_buffer("spreads")
        return departure.square().sum() / 2 - log_density(covariance, y).sum()

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the dense `... × n × m` covariance of `n × d` rows with `m × d` others, by default themselves."""
        other = x if other is None else other
        fast = translate(self.kernel) if self.kernel.active_dims is None else None
        if fast is not None:
            return fast(x, other)
        # Given the same rows twice, GPyTorch would take root decompositions of a product's factors, with jitter.
        return self.kernel(x, torch.cat([other, other[:1]])).to_dense()[..., :-1]

    def _raw(self) -> Tensor:
        return torch.nn.utils.parameters_to_vector(self.parameters())


class ChangePrior(KernelPrior):
    """The prior on the rate ḋ at which the disturbance for each kg changes, in m/s³.

    If d is a function of position, velocity and acceleration, the chain rule makes its rate

        ḋ = A(t, p) v + B(v) a + C j

    A is the slope of a field, such as a fan's jet, that may fade over time. B is the slope of drag, with a constant
    part, and C is an error of the mass. Each Matérn-times-linear product of the default kernel is one of these terms.
    Gusts, whose steps are independent, are the noise, and a steady force or a sensor's bias drops out.

    The sizes were chosen by the tracking error on simulated fans and eddies. The field's is that of a jet which pushes
    by 1 m/s² within a metre, and drag's is that of a small vehicle's rotors. A larger field takes gusts for features
    of the place, and keeps the vehicle further from a barrier on new ground.

    Args:
        kernel: Replaces the default, on rows of `CHANGE_WIDTH` columns.
    """

    def __init__(self, kernel: Kernel | None = None) -> None:
        spread = _CHANGE_SPREAD if kernel is None else _SPREAD
        if kernel is None:
            field = _smooth(range(4), [FIELD_TIME, 0.8, 0.8, 0.8]) * _linear(range(4, 7), 1.0)
            drag = _smooth(range(4, 7), [3.0]) * _linear(range(7, 10), 0.6)
            kernel = field + drag + _linear(range(10, 13), 0.1)
        super().__init__(kernel, CHANGE_WIDTH, noise=0.35, spread=spread)


def _smooth(columns: range, lengthscales: list[float]) -> Kernel:
    constraint = Positive(torch.exp, torch.log)
    kernel = MaternKernel(ard_num_dims=len(columns), active_dims=columns, lengthscale_constraint=constraint)
    kernel.lengthscale = torch.tensor(lengthscales).expand(1, len(columns))
    return kernel


def _linear(columns: range, deviation: float) -> Kernel:
    kernel = LinearKernel(active_dims=columns, variance_constraint=Positive(torch.exp, torch.log))
    kernel.variance = deviation**2
    return kernel
