"""Fitting a model's hyperparameters in one call."""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from gpytorch import kernels, settings
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_compaware import compiled
from gpytorch_compaware.fitting.optimisers import Loss, Search, Stop, adam, lbfgs
from gpytorch_compaware.fitting.parameters import ParameterVector
from gpytorch_compaware.fitting.starts import guesses
from gpytorch_compaware.mlls.groups import groups_of
from gpytorch_compaware.mlls.nearest_neighbour import NearestNeighbourMLL, has_added_loss, require_training_data
from gpytorch_compaware.models.prior import prior_at
from gpytorch_compaware.utils.checks import require_budget, require_count
from gpytorch_compaware.utils.devices import Deadline

Reason = Literal["converged", "time_budget", "max_steps"]

EXACT_SIZE = 1024
"""The most scalar observations for which `fit` uses the exact marginal likelihood."""

_NEIGHBOURS, _BATCH = 24, 128
"""For a rough function. Vecchia's approximation is usually run with 10 to 30 neighbours, since more gain little."""

_BLOCK_NEIGHBOURS, _BLOCK = 256, 192
"""For a smooth one. A block shares one factorisation, so a step costs only a few times as much."""

_TRIAL_NEIGHBOURS, _TRIAL_POINTS = 160, 96
"""For telling the two apart, once: so many points are each predicted from so many neighbours."""


_SMOOTH_GAIN = 0.12
"""The gain in log density for each observation, from `_TRIAL_NEIGHBOURS`, that marks a function as smooth."""

_OSCILLATING = (kernels.PeriodicKernel, kernels.CosineKernel, kernels.SpectralMixtureKernel)
"""A period must be right to a small part of a cycle over all the data. That needs L-BFGS, and so one fixed sample."""

_SPREAD = 512
"""Neighbours bring a period near its value. The exact likelihood of so many random observations, which span all the
cycles, then fixes its phase to about a tenth of the noise's share of the amplitude."""

_VALIDATION_BATCHES = 3
"""The size, in minibatches, of the fixed sample on which hyperparameters are compared."""


@dataclass(frozen=True)
class FitReport:
    """How a fit ended.

    Attributes:
        method: `"exact"` for the marginal likelihood of all the data, `"neighbours"` for `NearestNeighbourMLL`.
        loss: The negative log marginal likelihood, with the priors, for each observation, averaged over a batch. With
            neighbours it is estimated from a fixed sample of the points.
        initial_loss: The same before the fit.
        steps: The gradients computed.
        seconds: The time taken.
        reason: `"converged"` if the loss had stopped falling, or else the limit met: `"time_budget"` or `"max_steps"`.
    """

    method: Literal["exact", "neighbours"]
    loss: float
    initial_loss: float
    steps: int
    seconds: float
    reason: Reason


@dataclass(frozen=True)
class _Objective:
    """A loss that compares hyperparameters and, unless L-BFGS can follow it, what `adam` takes.

    `widen` may move on to a dearer loss once the parameters are roughly right, and returns whether it did. `final`
    is a loss that L-BFGS follows afterwards.
    """

    method: Literal["exact", "neighbours"]
    loss: Loss
    estimate: Loss | None = None
    refreshed: Callable[[], Loss] | None = None
    widen: Callable[[], bool] = lambda: False
    final: Loss | None = None


def fit(
    model: ExactGP,
    time_budget: float | None = None,
    progress: bool | None = None,
    *,
    seed: int = 0,
    max_steps: int = 1000,
    **kwargs: Any,
) -> FitReport:
    """Fit the hyperparameters of a model and its likelihood in place, and leave both in eval mode.

    Up to `EXACT_SIZE` observations it maximises the exact marginal likelihood, and above that `NearestNeighbourMLL`.
    Priors count, constraints hold, and a parameter that does not require gradients stays as it is. It starts from the
    present values or from ones scaled to the data, whichever fit better. Ctrl-C leaves the best values so far, and an
    error leaves those that the model came with.

    The exact likelihood, which a model with added loss terms always gets, is maximised by L-BFGS-B, or by Adam if the
    model is large or has a network. The approximate one takes Adam and 24 neighbours, or 256 if that predicts far
    better. A periodic kernel takes L-BFGS-B on a fixed sample instead, and then 512 points that span all the cycles.

    Args:
        model: A `ComputationAwareGP`, or any other ExactGP, with training data.
        time_budget: The most seconds. A step is not interrupted, and the last values are still evaluated.
        progress: Whether to show progress on the standard error stream. None shows it if that is a terminal.
        seed: The same seed gives the same fit, unless the time runs out. torch's own generator is left as it was.
        max_steps: The most gradients.
        **kwargs: For `forward`.

    Returns:
        The loss before and after, the work done and why it stopped.

    Raises:
        TypeError: If the model is not an ExactGP.
        ValueError: If it has no data, if they are not finite, or if no loss can be computed from them. NaN targets are
            left out under GPyTorch's `observation_nan_policy`.

    Examples:
        >>> import gpytorch
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.RBFKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(0, 6, 40)
        >>> report = fit(Model(x, x.sin() + 0.1 * torch.randn(40)))
        >>> report.method, report.loss < report.initial_loss
        ('exact', True)
    """
    started = time.perf_counter()
    require_budget(time_budget=time_budget)
    require_count(seed=seed, max_steps=max_steps)
    require_training_data(model)
    device = model.train_targets.device
    deadline = Deadline(time_budget, device)
    progress = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
    with (
        torch.random.fork_rng([device] if device.type == "cuda" else []),
        torch.inference_mode(False),
        torch.enable_grad(),
        settings.lazily_evaluate_kernels(True),
        compiled.no_loading(time_budget is not None),
    ):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        was_training, original = model.training, [each.detach().clone() for each in model.parameters()]
        parameters, search = ParameterVector(model.train()), None
        try:
            objective = _objective(model, parameters.has_network, kwargs)
            search = Search(parameters, objective.loss, deadline, max_steps, progress)
            reason = _minimise(search, objective, partial(guesses, model, kwargs))
        except BaseException as error:
            _set(model.train(was_training), original)
            if isinstance(error, KeyboardInterrupt) and search is not None and search.best is not None:
                parameters.write(search.best)
            raise
        finally:
            if search is not None:
                search.show("\n")
        _set(model, original)
        if search.best is not None:
            parameters.write(search.best)
        with torch.no_grad():  # layers such as ScaleToBounds keep what they saw last, which must be all the data
            prior_at(model, model.train_inputs, kwargs, 0)
    _warn_of_noise_floor(model.eval())
    seconds = time.perf_counter() - started
    return FitReport(objective.method, search.least, search.initial, search.steps, seconds, reason)


def _minimise(search: Search, objective: _Objective, starts: Callable[[], list[dict[Tensor, Tensor]]]) -> Reason:
    own = search.parameters.read()
    if not len(own):
        return "converged"
    try:
        search.check()
        for vector in [search.parameters.read(guess) for guess in starts()]:
            search.check()
            search.score(vector)
        if search.least == torch.inf:
            raise ValueError("The marginal likelihood is not finite. Check that forward gives a valid covariance.")
        if objective.estimate is None:
            lbfgs(search, own if search.best is None else search.best)
            if objective.final is not None:
                search.restart(objective.final, own)
                lbfgs(search, own if search.best is None else search.best)
        else:
            adam(search, own, objective.estimate, objective.refreshed, objective.widen)
    except Stop as stop:
        return stop.args[0]
    return "converged"


def _objective(model: ExactGP, has_network: bool, options: dict[str, Any]) -> _Objective:
    """Return the exact marginal likelihood if the data are few or need it, and otherwise that from neighbours."""
    inputs, targets = model.train_inputs, model.train_targets
    n = inputs[0].shape[-2]
    with torch.no_grad():
        tasks = prior_at(model, [x[..., :2, :] for x in inputs], options, n).event_shape[1:]
    if targets.shape[-1 - len(tasks) :] != (n, *tasks):
        shapes = f"{tuple(targets.shape)}, but the prior at the training inputs has event shape {(n, *tasks)}"
        raise ValueError(f"The training targets have shape {shapes}.")
    size, stock = n * tasks.numel(), ExactMarginalLogLikelihood(model.likelihood, model)

    if has_added_loss(model):  # the terms are defined for all the data, and SGPR's own algebra is linear in n

        def whole() -> Tensor:
            with settings.max_cholesky_size(EXACT_SIZE):
                return -stock(model(*inputs, **options), targets).mean()

        return _Objective("exact", whole, whole if has_network or size > EXACT_SIZE else None)

    if size <= EXACT_SIZE:
        everything = torch.arange(n, device=targets.device)

        def exact() -> Tensor:
            group = groups_of(model, model.likelihood, everything.unsqueeze(0), everything[:0], options)
            return -stock._add_other_terms(group.log_density(size).sum(-1), ()).mean() / size

        return _Objective("exact", exact, exact if has_network else None)

    return _by_neighbours(model, tasks.numel(), options)


def _by_neighbours(model: ExactGP, tasks: int, options: dict[str, Any]) -> _Objective:
    """Return minibatches of Vecchia's approximation, or one fixed sample of it for a kernel that oscillates."""
    mll = NearestNeighbourMLL(model.likelihood, model, _NEIGHBOURS, max(8, _BATCH // tasks))

    def refreshed() -> Loss:
        fixed = mll.fixed(_VALIDATION_BATCHES * mll.batch_size, **options)
        return lambda: -fixed().mean()

    if any(isinstance(module, _OSCILLATING) for module in model.modules()):
        local, n = refreshed(), model.train_inputs[0].shape[-2]
        spread = torch.randperm(n, device="cpu")[: max(8, _SPREAD // tasks)].to(model.train_targets.device)

        def final() -> Tensor:
            group = groups_of(model, model.likelihood, spread.unsqueeze(0), spread[:0], options)
            total = group.log_density(len(spread) * tasks).sum(-1) * n / len(spread)
            return (local() - mll._add_other_terms(total, ()).mean() / (n * tasks)) / 2

        return _Objective("neighbours", local, final=final)

    @torch.no_grad()
    def widen() -> bool:
        """Move to blocks if many neighbours predict the same points far better than a few."""
        sample, few = max(8, _TRIAL_POINTS // tasks), mll.neighbours
        with_few, mll.neighbours = mll.fixed(sample, **options)(), max(2 * few, _TRIAL_NEIGHBOURS // tasks)
        if (mll.fixed(sample, **options)() - with_few).max() < _SMOOTH_GAIN:
            mll.neighbours = few
            return False
        mll.neighbours = max(2 * few, _BLOCK_NEIGHBOURS // tasks)
        mll.block_size = mll.batch_size = max(8, _BLOCK // tasks)
        return True

    return _Objective("neighbours", refreshed(), lambda: -mll(**options).mean(), refreshed, widen)


@torch.no_grad()
def _set(model: ExactGP, values: list[Tensor]) -> None:
    for parameter, value in zip(model.parameters(), values, strict=True):
        parameter.copy_(value)


@torch.no_grad()
def _warn_of_noise_floor(model: ExactGP) -> None:
    """GPyTorch's least noise variance, 1e-4, swamps targets that are in small units."""
    variance = float(model.train_targets[~model.train_targets.isnan()].var(correction=0))
    for module in model.likelihood.modules():
        if isinstance(module, HomoskedasticNoise) and module.raw_noise.requires_grad:
            floor = float(module.raw_noise_constraint.lower_bound.min())
            if 0 < 0.01 * variance < floor <= 1.01e-4 and module.noise.min() < 1.5 * floor:
                warnings.warn(
                    f"The noise variance ended at its lower bound, {floor:.2g}, while the targets have a variance of "
                    f"only {variance:.2g}. Standardise the targets, or give the likelihood a lower noise_constraint.",
                    stacklevel=4,
                )
