"""A control-affine kernel and a noise level from data, the same in any units.

For each learned output, what the nominal model misses of f, and of each column of g, is a constant plus a Matérn-5/2
process with one lengthscale for each state. The constants have fixed, wide variances. The other hyperparameters
maximise the marginal likelihood (Rasmussen and Williams 2006, chapter 5) times log-normal priors in the data's own
scales. Those priors keep a part that the data say little about uncertain, where the likelihood alone would drop it.
"""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from compaware_control.identification.regression import varies
from gpytorch_compaware.kernels import FrozenKernel, frozen

# The median and the standard deviation of the logarithm, for each kind of hyperparameter.
_NOISE, _DRIFT, _GAIN, _LENGTHSCALE = (0.3, 3.0), (1.0, 1.5), (0.3, 1.5), (3.0, 1.0)
_GAIN_ERROR = 0.5  # the share by which the nominal g is taken to be uncertain, at least


def fit_kernel(
    states: Tensor, inputs: Tensor, errors: Tensor, gains: Tensor, least_noise: Tensor, eps: float
) -> tuple[FrozenKernel, Tensor]:
    """Return a kernel with one batch entry for each output, and the `outputs` noise variances.

    Args:
        states: `count × n`, in float64 on the CPU like the others.
        inputs: `count × m`. With no columns, g is known, and the kernel takes the states alone.
        errors: `outputs × count`, of the nominal model.
        gains: `outputs × m`, the typical size of the nominal g.
        least_noise: `outputs`, a standard deviation below which the noise may not be taken.
        eps: The precision in which the kernel will be used, which also limits how small the noise can be.
    """
    spreads = states.std(0).where(torch.from_numpy(varies(states.numpy())), _positive(states[0].abs()))
    sizes = _positive(rms(inputs.mT))
    models = [
        _Model(states, inputs, spreads, sizes, *each, eps) for each in zip(errors, gains, least_noise, strict=True)
    ]
    found = [model.hyperparameters(model.optimum()) for model in models]
    constants, deviations, lengthscales, noise = map(torch.stack, zip(*found, strict=True))
    return _kernel(constants, deviations, lengthscales), noise


def rms(values: Tensor) -> Tensor:
    """Return the `...` root mean squares over the last axis.

    Args:
        values: `... × count`. Their mean is not removed.
    """
    return values.square().mean(-1).sqrt()


class _Model:
    """One output's hyperparameters as a function of standard scores, which are 0 at the priors' medians."""

    def __init__(
        self,
        states: Tensor,
        inputs: Tensor,
        spreads: Tensor,
        sizes: Tensor,
        errors: Tensor,
        gains: Tensor,
        least_noise: Tensor,
        eps: float,
    ) -> None:
        self._rows, self._errors, self._spreads = torch.cat([states, inputs], 1), errors, spreads
        # Where the nominal model is all but exact, its own size has to give the scale.
        self._scale = _positive(rms(errors).maximum(1e-4 * (gains * sizes).norm()))
        self._sizes = torch.cat([sizes.new_ones(1), sizes])
        gain_errors = (self._scale / sizes).maximum(_GAIN_ERROR * gains)
        # Around a steady input, the constant in f must be free to cancel that in g.
        drift_error = self._scale + gain_errors @ inputs.mean(0).abs()
        self._constants = torch.cat([drift_error.view(1), gain_errors])
        self._least_noise, self._jitter = least_noise, eps ** (2 / 3)
        priors = [_NOISE, _DRIFT, *[_GAIN] * len(sizes), *[_LENGTHSCALE] * (len(self._sizes) * len(spreads))]
        self._medians, self._deviations = states.new_tensor(priors).mT

    def hyperparameters(self, scores: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the arguments of `_kernel` and the noise variance, in the data's units."""
        parts = len(self._sizes)
        values = self._medians * (self._deviations * scores).exp()
        deviations = values[1 : 1 + parts] * self._scale / self._sizes
        variance = (self._constants.square() + deviations.square()) @ self._sizes.square()
        noise = (values[0] * self._scale).square() + self._least_noise.square() + self._jitter * variance
        return self._constants, deviations, values[1 + parts :].view(parts, -1) * self._spreads, noise

    def optimum(self) -> Tensor:
        """Return the scores with the highest posterior density."""
        start = np.zeros(len(self._medians))
        found = minimize(self._loss, start, jac=True, method="L-BFGS-B", bounds=[(-5, 5)] * len(start), tol=1e-7)
        return torch.from_numpy(found.x)

    @torch.enable_grad()
    def _loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the negative log posterior density of some scores and its gradient, scaled for L-BFGS-B."""
        scores = self._errors.new_tensor(point).requires_grad_()
        *parts, noise = self.hyperparameters(scores)
        covariance = _kernel(*parts)(self._rows, self._rows) + noise.expand(len(self._rows)).diag()
        covariance, errors = covariance / self._scale**2, self._errors / self._scale
        root = torch.linalg.cholesky(covariance.detach())
        precision = torch.cholesky_inverse(root)
        weights = torch.cholesky_solve(errors[:, None], root)[:, 0]
        # The derivative by the covariance is known, which spares differentiating the factorisation.
        (gradient,) = torch.autograd.grad(covariance, scores, (precision - weights.outer(weights)) / 2)
        loss = float(errors @ weights / 2 + root.diagonal().log().sum()) + point @ point / 2
        return loss / math.sqrt(len(errors)), (gradient.numpy() + point) / math.sqrt(len(errors))


def _kernel(constants: Tensor, deviations: Tensor, lengthscales: Tensor) -> FrozenKernel:
    """Return the kernel with `... × parts` standard deviations and `... × parts × n` lengthscales: f, then each g."""
    drift, *gains = (
        frozen.Sum(
            (
                frozen.Scaled(frozen.Stationary(2.5, lengthscale.unsqueeze(-2) ** -2), deviation[..., None, None] ** 2),
                frozen.Constant(constant[..., None, None] ** 2),
            )
        )
        for constant, deviation, lengthscale in zip(
            constants.unbind(-1), deviations.unbind(-1), lengthscales.unbind(-2), strict=True
        )
    )
    return frozen.ControlAffine(drift, tuple(gains), lengthscales.shape[-1]) if gains else drift


def _positive(scales: Tensor) -> Tensor:
    """Replace each zero, which has no units to be the same in, by 1."""
    return scales.where(scales > 0, 1.0)
