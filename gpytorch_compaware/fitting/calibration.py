"""Intervals that cover what they claim to on real data, where no prior is quite right."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch import settings
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware.fitting.variance_scale import LEAST_ROWS, VarianceScale
from gpytorch_compaware.mlls.nearest_neighbour import require_training_data
from gpytorch_compaware.models import ComputationAwareMixin
from gpytorch_compaware.operators.replica import replica
from gpytorch_compaware.utils.checks import require_count, require_finite

_FOLDS = 5
"""A fifth of the data is held out at a time. Errors and variances both grow a little for it, and their ratio hardly."""

_CHUNK = 2048
"""The points predicted at once, which bounds the memory whatever the model does with them."""


class _Prediction(NamedTuple):
    """Each of the shape of a model's mean, whose points lie along `axis`."""

    mean: Tensor
    latent: Tensor
    variance: Tensor
    axis: int

    def by_output(self, tensor: Tensor) -> Tensor:
        """Return a tensor of that shape as `outputs × m`, in float64."""
        tensor = tensor.double().movedim(self.axis, -1)
        return tensor.reshape(tensor.shape[:-1].numel(), tensor.shape[-1])


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model's predictions of new observations, with the variance scaled to its held-out errors. See `calibrate`.

    Attributes:
        model: The model itself, not a copy. Calibrate again after changing its hyperparameters or much of its data.
        scales: For each output, the `factor` and the `curves` by which that varies. With none, nothing is scaled.
    """

    model: ExactGP
    scales: tuple[VarianceScale, ...] = ()

    def predict(self, *x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict new observations, without gradients.

        Args:
            *x: One `m × d` tensor for each argument of `forward`.

        Returns:
            The model's mean, and a variance of the same shape that includes the noise. It is at least the model's
            latent variance, and so at least the exact GP's.
        """
        inputs = _as_rows(x)
        prediction = _predict(self.model, inputs)
        mean, latent, variance, axis = prediction
        if self.scales:
            pairs = zip(self.scales, prediction.by_output(mean), strict=True)
            factors = torch.stack([scale(_axes(each, inputs)) for scale, each in pairs]).to(variance.dtype)
            variance = variance * factors.view(mean.movedim(axis, -1).shape).movedim(-1, axis)
        return mean, variance.maximum(latent)


def calibrate(
    model: ExactGP,
    x: Tensor | Sequence[Tensor] | None = None,
    y: Tensor | None = None,
    *,
    size: int = 2000,
    seed: int = 0,
) -> Calibration:
    """Scale a fitted model's predictive variance so that its 95 % intervals cover 95 % of held-out rows.

    Each output gets the likeliest factor among those that cover 95 to 96 %. Where the errors clearly vary with the
    predicted mean or with an input column, so does the factor. The coverage holds on average over new rows like the
    held-out ones, not at each place. The model is put in eval mode, and is otherwise left as it is.

    Args:
        model: A `ComputationAwareGP`, or any other ExactGP, with `n × d` training inputs.
        x: `m × d` held-out inputs, or one such tensor for each argument of `forward`. Give them if the rows come in
            groups or in time. With None, random training rows are held out in turn, which takes one to five solves.
            The hyperparameters have seen those rows, so their errors are raised by the usual optimism of a fit.
        y: Their targets, in the shape of the model's mean. NaN is left out.
        size: The most training rows to hold out. The default measures the coverage to half a percent.
        seed: Picks those rows.

    Returns:
        What predicts with the scaled variance.

    Raises:
        TypeError: If the model is not an ExactGP.
        ValueError: If an output has fewer than 20 held-out targets, the shapes disagree, or the noise is fixed for each
            training row.

    Examples:
        >>> import gpytorch
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.RBFKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(0, 6, 200)
        >>> mean, variance = calibrate(Model(x, x.sin() + 0.1 * torch.randn(200))).predict(x[50:53])
        >>> bool((variance < 0.1).all())  # from the likelihood's 0.69 down to the latent variance
        True
    """
    require_training_data(model)
    require_count(LEAST_ROWS, size=size)
    require_count(seed=seed)
    if (x is None) != (y is None):
        raise ValueError("Give both x and y, or neither.")
    if any(isinstance(module, FixedGaussianNoise) for module in model.likelihood.modules()):
        raise ValueError("The likelihood fixes the noise of each training row, so it has none for a new observation.")
    model.eval()
    cases = _folds(model, size, seed) if x is None or y is None else [(model, _as_rows(x), y)]
    *by_output, inputs = zip(*(_held_out(*case) for case in cases), strict=True)
    columns, optimism, scales = [torch.cat(inputs)], _optimism(model) if x is None else 1.0, []
    for mean, latent, variance, error in zip(*(torch.cat(each, -1) for each in by_output), strict=True):
        known, error = ~error.isnan(), error * optimism**0.5
        if known.sum() < LEAST_ROWS:
            raise ValueError(f"Calibration needs {LEAST_ROWS} held-out targets an output, got {int(known.sum())}.")
        scales.append(VarianceScale.estimate(error[known], variance[known], latent[known], _axes(mean, columns)[known]))
    return Calibration(model, tuple(scales))


def _folds(model: ExactGP, size: int, seed: int) -> Iterator[tuple[ExactGP, list[Tensor], Tensor]]:
    """Yield a copy of the model without some of its rows, and those rows, until enough have been held out."""
    inputs, targets = _as_rows(model.train_inputs), model.train_targets
    count, axis = len(inputs[0]), _predict(model, [x[:1] for x in inputs]).axis
    if count < LEAST_ROWS:
        raise ValueError(f"Calibration needs {LEAST_ROWS} rows, but the model has {count}.")
    bare = copy.copy(model)
    bare.prediction_strategy = None
    rest = replica(bare, torch.Tensor.detach)
    if isinstance(model, ComputationAwareMixin):  # fewer rows must not choose another kind of solve
        solution = model.prediction_strategy.solution()
        rest.neighbours = solution.report.neighbours
        if rest.neighbours and not solution.belief.root.shape[-1]:
            rest.max_iterations = 0
    order = torch.randperm(count, generator=torch.Generator().manual_seed(seed), device="cpu").to(targets.device)
    for held in order[:size].split(count // _FOLDS + 1):
        kept = order[torch.isin(order, held, invert=True)].sort().values
        rest.set_train_data([x[kept] for x in inputs], targets.index_select(axis, kept), strict=False)
        yield rest, [x[held] for x in inputs], targets.index_select(axis, held)


def _optimism(model: ExactGP) -> float:
    """Return Mallows's 1 + 2p/n, by which squared errors on new rows exceed those on the n that fitted p parameters.

    Only GPyTorch's own raw hyperparameters count. The formula says nothing of a network's weights, which outnumber n.
    """
    named = model.named_parameters()
    count = sum(each.numel() for name, each in named if each.requires_grad and "raw_" in name.rpartition(".")[2])
    return 1 + 2 * count / int(model.train_targets.isfinite().sum())


def _held_out(model: ExactGP, inputs: list[Tensor], targets: Tensor) -> tuple[Tensor, ...]:
    """Return the mean, the latent variance, the variance and the error, each `outputs × m`, and the input columns."""
    prediction = _predict(model, inputs)
    mean, latent, variance, axis = prediction
    if targets.shape != mean.shape[mean.ndim - max(targets.ndim, -axis) :]:
        raise ValueError(f"y must have the shape of the model's mean, {tuple(mean.shape)}, got {tuple(targets.shape)}.")
    require_finite(y=targets.where(~targets.isnan(), 0.0), predictions=mean)
    parts = map(prediction.by_output, (mean, latent, variance, targets - mean))
    return *parts, torch.cat([x.double() for x in inputs], -1)


@torch.no_grad()
def _predict(model: ExactGP, inputs: list[Tensor]) -> _Prediction:
    if model.training:
        raise RuntimeError("A calibration is about the posterior: call model.eval() first.")
    parts = []
    for chunk in zip(*(x.split(_CHUNK) for x in inputs), strict=True):
        # GPyTorch would warn of a prediction at the training inputs, and call a tiny variance negative.
        with settings.debug(False), settings.min_variance(0.0, 0.0):
            latent = model(*chunk)
            observed = model.likelihood(latent, list(chunk))
            parts.append((observed.mean, latent.variance.expand_as(observed.mean), observed.variance))
    axis = -len(latent.event_shape)
    mean, floor, variance = (torch.cat(each, axis) for each in zip(*parts, strict=True))
    return _Prediction(mean, floor, variance, axis)


def _axes(mean: Tensor, inputs: list[Tensor]) -> Tensor:
    return torch.cat([mean.unsqueeze(-1), *(x.double() for x in inputs)], -1)


def _as_rows(x: Tensor | Sequence[Tensor]) -> list[Tensor]:
    inputs = [x] if isinstance(x, Tensor) else list(x)
    if not inputs or not all(isinstance(each, Tensor) for each in inputs):
        raise TypeError(f"x must be a tensor, or one for each argument of forward, got {type(x).__name__}.")
    if any(each.ndim not in (1, 2) for each in inputs):
        raise ValueError(f"A calibration takes m × d inputs with no batch axes, got {tuple(inputs[0].shape)}.")
    return [each.unsqueeze(-1) if each.ndim == 1 else each for each in inputs]
