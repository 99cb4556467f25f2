"""The log marginal likelihood from minibatches, by Vecchia's (1988) approximation.

Put the points in a random order. By the chain rule, log p(y) = Σⱼ log p(yⱼ | y₁ … yⱼ₋₁). The approximation keeps, of
the points before j, only the k nearest. Each term then costs k³ whatever n is, and a random few of them estimate the
sum without bias.

A smooth function of many inputs needs hundreds of neighbours, or the lengthscales and the noise come out too small. A
block of nearby points can then share one set of neighbours, and so one factorisation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_compaware.mlls.groups import groups_of, lazy_kernel
from gpytorch_compaware.models.prior import prior_at
from gpytorch_compaware.neighbours.metric import distance_scale
from gpytorch_compaware.neighbours.search import NearestPoints
from gpytorch_compaware.utils.checks import require_count, require_finite

_FEW_VALUES = 16
"""A column with no more distinct values than this is taken for a label, such as a task, if no lengthscale tells."""


class _Minibatch(NamedTuple):
    """g terms of the sum, each of a block of b points given k others.

    Attributes:
        points: `... × g × (k + b)`, the indices of the neighbours and then of the block.
        filler: Of the same shape, true where an early point had too few others before it.
        weights: `g`, or a scalar. The weighted terms estimate the whole sum.
        block: b.
    """

    points: Tensor
    filler: Tensor
    weights: Tensor | float
    block: int = 1


class NearestNeighbourMLL(ExactMarginalLogLikelihood):
    """A minibatch estimate of the log marginal likelihood, for training at any size.

    Like `ExactMarginalLogLikelihood`, it adds the priors and divides by the number of observations. Unlike it, it is
    called with no arguments: it draws a minibatch of the model's training data and calls `forward` itself. With
    `neighbours ≥ n − 1` and `batch_size ≥ n` the two are equal.

    Distance is measured in the kernel's lengthscales, after any feature extractor. A kernel without them gets the
    distance between standardised inputs. Any choice of neighbours gives a valid likelihood; a poor one wastes data.

    Args:
        likelihood: A Gaussian likelihood.
        model: Any ExactGP with training data.
        neighbours: The earlier points that each point is conditioned on.
        batch_size: The points in a minibatch.
        refresh_every: The calls after which distances are measured anew, at a cost linear in n.
        block_size: The points that share their neighbours. Above 1, a random point's nearest `neighbours + block_size`
            are split at random into the two. That is still a likelihood, but no longer aims at the whole sum.

    Examples:
        >>> import gpytorch
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.RBFKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> model = Model(torch.rand(5000, 2), torch.randn(5000))
        >>> mll = NearestNeighbourMLL(model.likelihood, model.train())
        >>> optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
        >>> for _ in range(3):
        ...     optimiser.zero_grad()
        ...     (-mll()).backward()
        ...     optimiser.step()
    """

    def __init__(
        self,
        likelihood: Likelihood,
        model: ExactGP,
        neighbours: int = 32,
        batch_size: int = 64,
        refresh_every: int = 25,
        block_size: int = 1,
    ) -> None:
        require_training_data(model)
        require_count(
            1, neighbours=neighbours, batch_size=batch_size, refresh_every=refresh_every, block_size=block_size
        )
        super().__init__(likelihood, model)
        self.neighbours, self.batch_size, self.refresh_every = neighbours, batch_size, refresh_every
        self.block_size = block_size
        self._inputs: Any = None
        self._order = torch.empty(0, dtype=torch.long, device="cpu")
        self._calls = 0

    def forward(self, *unexpected: Any, **kwargs: Any) -> Tensor:
        """Estimate the log marginal likelihood from a new minibatch.

        Args:
            *unexpected: Refused. The stock losses take the model's output and the targets; this one reads the model.
            **kwargs: For the model's `forward`.

        Returns:
            `...`, the estimate for each batch member, divided by the number of observations.

        Raises:
            ValueError: If the data are not finite, but for NaN targets under GPyTorch's `observation_nan_policy`, or if
                the model has added loss terms, which need all the data.
        """
        if unexpected:
            raise TypeError("NearestNeighbourMLL draws its own minibatch: call it as mll(), without output or targets.")
        if self._calls >= self.refresh_every or self._inputs is not self.model.train_inputs:
            self._refresh(kwargs)
        self._calls += 1
        return self._estimate(self._draw(self.batch_size), kwargs)

    def fixed(self, size: int, seed: int = 0, **kwargs: Any) -> Callable[[], Tensor]:
        """Measure distances anew, and return an estimate that uses one minibatch at every call.

        Its noise is the same for any hyperparameters, so it can tell which of two settings is better, and when to stop.

        Args:
            size: The points in the minibatch.
            seed: The same seed picks the same points.
            **kwargs: For the model's `forward`.

        Returns:
            A function of no arguments, whose result is like that of `mll()`.
        """
        self._refresh(kwargs)
        return partial(self._estimate, self._draw(size, torch.Generator("cpu").manual_seed(seed)), kwargs)

    @torch.no_grad()
    def _refresh(self, options: dict[str, Any]) -> None:
        """Measure distances with the present hyperparameters."""
        require_training_data(self.model)
        if has_added_loss(self.model):
            raise ValueError("The model has added loss terms, as SGPR does. Use ExactMarginalLogLikelihood, or fit.")
        inputs = self.model.train_inputs
        if len(self._order) != inputs[0].shape[-2]:
            self._order = torch.randperm(inputs[0].shape[-2], device="cpu")
        self._inputs, self._order, self._calls = inputs, self._order.to(inputs[0].device), 0
        self._coordinates = _coordinates(self.model, options)[..., self._order, :]
        self._index = NearestPoints.of(self._coordinates, tree=False)
        # A layer that rescales features by their range, such as ScaleToBounds, must see that range in every minibatch.
        ends = torch.cat([self._coordinates.argmin(-2), self._coordinates.argmax(-2)], -1)
        self._extremes = self._order[ends.unique()[:64]]

    def _draw(self, count: int, generator: torch.Generator | None = None) -> _Minibatch:
        """Return a minibatch of points and their neighbours.

        The early points have distant neighbours, and they alone tell of the long scales. So the j-th is drawn with
        probability ∝ 1/√j, one from each of `count` strata, and weighted to make up for it.
        """
        n, device = len(self._order), self._order.device
        if self.block_size > 1:
            block, groups = min(self.block_size, n), max(1, count // self.block_size)
            centres = self._coordinates[
                ..., torch.randint(n, (groups,), generator=generator, device="cpu").to(device), :
            ]
            members = self._index.nearest(centres, min(self.neighbours + block, n)).sort().values
            return _Minibatch(self._order[members], members < 0, n / (groups * block), block)
        places, weights = torch.arange(min(n, count), device=device), self._order.new_ones((), dtype=torch.float64)
        if count < n:
            offsets = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu").to(device)
            drawn = (n * ((places + offsets) / count).square()).floor().clamp_max(n - 1)
            places, weights = drawn.long(), n**0.5 * ((drawn + 1).sqrt() + drawn.sqrt()) / count
        found = self._index.nearest(self._coordinates[..., places, :], min(self.neighbours, max(n - 1, 1)), places)
        members = torch.cat([found, places.unsqueeze(-1).expand(*found.shape[:-1], 1)], -1)
        return _Minibatch(self._order[members], pad(found >= places.unsqueeze(-1), (0, 1)), weights)

    def _estimate(self, batch: _Minibatch, options: dict[str, Any]) -> Tensor:
        groups = groups_of(self.model, self.likelihood, batch.points, self._extremes, options)
        tasks = groups.centred.shape[-1] // batch.points.shape[-1]
        centred = groups.centred.masked_fill(batch.filler.repeat_interleave(tasks, -1), torch.nan)
        total = (replace(groups, centred=centred).log_density(batch.block * tasks) * batch.weights).sum(-1)
        return (self._add_other_terms(total, ()) / (len(self._order) * tasks)).to(self.model.train_targets.dtype)


def has_added_loss(model: ExactGP) -> bool:
    """Return whether a model has an added loss term, such as SGPR's trace term, which a minibatch cannot estimate.

    Args:
        model: All of its submodules are examined.
    """
    return any(getattr(module, "_added_loss_terms", None) for module in model.modules())


def require_training_data(model: object) -> None:
    """Check that a model can be trained.

    Args:
        model: It must be an ExactGP with finite data. Some targets may be NaN if GPyTorch's NaN policy allows it.

    Raises:
        TypeError: If it is not an ExactGP, or its targets are not floats.
        ValueError: If it has no data, or data that are not finite.
    """
    if not isinstance(model, ExactGP):
        hint = " Fit the models of a list one by one." * hasattr(model, "models")
        raise TypeError(f"model must be a ComputationAwareGP or another ExactGP, got {type(model).__name__}.{hint}")
    targets = model.train_targets
    if model.train_inputs is None or targets is None or not targets.numel():
        raise ValueError("The model has no training data.")
    if not targets.is_floating_point():
        raise TypeError(f"train_targets must hold floating-point numbers, got {targets.dtype}.")
    missing = int(targets.isnan().sum())
    if missing == targets.numel():
        raise ValueError("All the training targets are NaN.")
    if missing and settings.observation_nan_policy.value() == "ignore":
        raise ValueError(
            f"{missing:,} of the training targets are NaN. Drop those rows, or fit and predict inside "
            '`with gpytorch.settings.observation_nan_policy("mask"):`.'
        )
    require_finite(train_targets=targets.where(~targets.isnan(), 0.0))
    for x in model.train_inputs:
        require_finite(train_inputs=x)


def _coordinates(model: ExactGP, options: dict[str, Any]) -> Tensor:
    """Return the training points, `... × n × d` in float64, in a space where near points are correlated."""
    kernel = lazy_kernel(prior_at(model, model.train_inputs, options, 0))
    if kernel is not None and (scale := distance_scale(kernel.evaluator.kernel, kernel.x1)) is not None:
        return kernel.x1 * scale
    features = kernel.x1 if kernel is not None else model.train_inputs[0]
    features = features.double()
    sample = features[..., :: features.shape[-2] // 1024 + 1, :].flatten(0, -2)
    is_label = (sample.sort(0).values.diff(dim=0) != 0).sum(0) < _FEW_VALUES
    spread = features.std(-2, correction=0, keepdim=True)
    # Points of other tasks must be among the neighbours, or the correlation between tasks cannot be learned.
    return features / spread.where(spread > 0, 1.0) * (~is_label | is_label.all())
