"""A control-affine kernel and a noise level from data, the same in any units.

For each learned output, what the nominal model misses of f, and of each column of g, is a constant plus a Matérn-5/2
process with one lengthscale for each state. The constants have fixed, wide variances. The other hyperparameters
maximise the marginal likelihood (Rasmussen and Williams 2006, chapter 5) times log-normal priors in the data's own
scales. Those priors keep a part that the data say little about uncertain, where the likelihood alone would drop it.

The density is written on arrays, as a generator that pauses between its large products. `fit_kernel` runs it without
a pause, and the online filter a piece at a time between its calls.
"""

import math
from collections.abc import Generator

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from torch import Tensor

from compaware_control.arrays import Array
from compaware_control.identification.regression import varies
from gpytorch_compaware.kernels import FrozenKernel, frozen

# The median and the standard deviation of the logarithm, for each kind of hyperparameter.
_NOISE, _DRIFT, _GAIN, _LENGTHSCALE = (0.3, 3.0), (1.0, 1.5), (0.3, 1.5), (3.0, 1.0)
_GAIN_ERROR = 0.5  # the share by which the nominal g is taken to be uncertain, at least
SCORE_LIMIT = 5.0  # standard deviations from a prior's median, past which no hyperparameter is sought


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
    x, u = states.numpy(), inputs.numpy()
    sizes = np.sqrt(np.square(u).mean(0))
    models = [
        KernelModel(x, u, sizes, *each, jitter=eps ** (2 / 3))
        for each in zip(errors.numpy(), gains.numpy(), least_noise.tolist(), strict=True)
    ]
    found = [model.hyperparameters(model.optimum()) for model in models]
    constants, deviations, lengthscales, noise = (torch.from_numpy(np.stack(each)) for each in zip(*found, strict=True))
    return _kernel(constants, deviations, lengthscales), noise


def rms(values: Tensor) -> Tensor:
    """Return the `...` root mean squares over the last axis.

    Args:
        values: `... × count`. Their mean is not removed.
    """
    return values.square().mean(-1).sqrt()


class KernelModel:
    """One output's hyperparameters as a function of standard scores, which are 0 at the priors' medians.

    Args:
        states: `count × n`.
        inputs: `count × m`.
        sizes: `m`, the typical size of each input.
        errors: `count`, of the nominal model.
        gains: `m`, the typical size of the nominal g.
        least_noise: A standard deviation below which the noise may not be taken.
        jitter: The share of the prior variance that is added to the noise's.
        shared: Give f and all of g the same lengthscales, which makes the kernel 1 + m times cheaper.
        gain_error: The share by which the nominal g is uncertain, at least.

    Attributes:
        size: The number of scores.
    """

    def __init__(
        self,
        states: Array,
        inputs: Array,
        sizes: Array,
        errors: Array,
        gains: Array,
        least_noise: float,
        jitter: float,
        shared: bool = False,
        gain_error: float = _GAIN_ERROR,
    ) -> None:
        self._spreads = np.where(varies(states), states.std(0, ddof=1), _positive(np.abs(states[0])))
        sizes = _positive(sizes)
        # Where the nominal model is all but exact, its own size has to give the scale.
        self._scale = max(math.sqrt(np.square(errors).mean()), 1e-4 * float(np.linalg.norm(gains * sizes))) or 1.0
        gain_errors = np.maximum(self._scale / sizes, gain_error * gains)
        # Around a steady input, the constant in f must be free to cancel that in g.
        self._constants = np.r_[self._scale + gain_errors @ np.abs(inputs.mean(0)), gain_errors]
        self._sizes, self._least_noise, self._jitter = np.r_[1.0, sizes], least_noise, jitter
        self._states, self._errors = states - states.mean(0), errors / self._scale
        self._weights = np.c_[np.ones(len(inputs)), inputs] / self._scale  # [1; u], in units that make the errors 1
        self._groups = [slice(None)] if shared else [slice(part, part + 1) for part in range(len(self._sizes))]
        priors = [_NOISE, _DRIFT, *[_GAIN] * len(sizes), *[_LENGTHSCALE] * (len(self._groups) * len(self._spreads))]
        self._medians, self._deviations = np.array(priors).T
        self.size = len(priors)

    def hyperparameters(self, scores: Array) -> tuple[Array, Array, Array, float]:
        """Return the arguments of `_kernel` and the noise variance, in the data's units."""
        parts = len(self._sizes)
        values = self._medians * np.exp(self._deviations * scores)
        deviations = values[1 : 1 + parts] * self._scale / self._sizes
        variance = (self._constants**2 + deviations**2) @ self._sizes**2
        noise = (values[0] * self._scale) ** 2 + self._least_noise**2 + self._jitter * variance
        return self._constants, deviations, values[1 + parts :].reshape(len(self._groups), -1) * self._spreads, noise

    def optimum(self) -> Array:
        """Return the scores with the highest posterior density."""
        bounds = [(-SCORE_LIMIT, SCORE_LIMIT)] * self.size
        return minimize(self._whole_loss, np.zeros(self.size), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x

    def loss(self, scores: Array) -> Generator[None, None, tuple[float, Array]]:
        """Yield at pauses, and return the negative log posterior density and its gradient, over √count."""
        constants, deviations, lengthscales, noise = self.hyperparameters(scores)
        count, fixed, varying = len(self._errors), self._weights * constants, self._weights * deviations
        covariance, terms = fixed @ fixed.T, []
        covariance.flat[:: count + 1] += noise / self._scale**2
        for group, lengths in zip(self._groups, lengthscales, strict=True):
            points = self._states * (math.sqrt(5) / lengths)
            distance, product = cdist(points, points), varying[:, group] @ varying[:, group].T
            decay = np.exp(-np.minimum(distance, 50.0))  # further on, it would be slow and denormal
            slope = (1 + distance) * decay
            correlation = slope + distance * distance * decay / 3
            covariance += correlation * product
            terms.append((points, correlation, slope * product))
        yield
        root, failed = dpotrf(covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The covariance of the samples is not positive definite.")
        half = dpotri(root, lower=True)[0]
        precision = half + half.T - np.diag(half.diagonal())
        yield
        # Twice the derivative by the covariance. Each gradient below is by the logarithm of a hyperparameter.
        weights = precision @ self._errors
        pull = precision - np.outer(weights, weights)
        trace, by_deviation, by_lengthscale = pull.trace(), [], []
        for group, (points, correlation, slope) in zip(self._groups, terms, strict=True):
            by_deviation.append((varying[:, group] * ((pull * correlation) @ varying[:, group])).sum(0))
            slope *= pull
            by_lengthscale.append((slope.sum(0) @ points**2 - (points * (slope @ points)).sum(0)) / 3)
        own_noise = (self._medians[0] * math.exp(self._deviations[0] * scores[0])) ** 2
        jitter = self._jitter * (deviations * self._sizes / self._scale) ** 2
        gradient = np.concatenate([[trace * own_noise], np.concatenate(by_deviation) + trace * jitter, *by_lengthscale])
        loss = self._errors @ weights / 2 + np.log(root.diagonal()).sum() + scores @ scores / 2
        return float(loss) / math.sqrt(count), (self._deviations * gradient + scores) / math.sqrt(count)

    def _whole_loss(self, scores: Array) -> tuple[float, Array]:
        pieces = self.loss(scores)
        try:
            while True:
                next(pieces)
        except StopIteration as end:
            return end.value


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


def _positive(scales: Array) -> Array:
    """Replace each zero, which has no units to be the same in, by 1."""
    return np.where(scales > 0, scales, 1.0)
