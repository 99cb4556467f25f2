"""Noticing that a model is no longer the one that its cached solve was made for.

Old weights under new hyperparameters would give a variance that promises nothing. Two checks prevent that. A `Snapshot`
compares what the model holds, exactly, and a `Fingerprint` compares what it computes, to rounding.

Each prediction calls `forward` on the data followed by the test points, so it sees the prior at the data again. The
fingerprint thereby catches what no list of attributes can: keyword arguments, global variables, a grid or a
normalisation that moves with the test points, and dropout.

| The covariance is | Compared, beside the mean |
|---|---|
| made of the model's own kernels, with none of the user's code | which kernels, and all their inputs |
| made of any other unevaluated kernels | all their inputs, and their values among a few of those |
| evaluated | its product with a fixed random vector |
| partly evaluated, or evaluated in pieces | its leading block |
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_compaware.kernels.freezing import translate
from gpytorch_compaware.models.forward import ForwardKernel
from gpytorch_compaware.models.prior import Prior, unevaluated_kernels
from gpytorch_compaware.operators.access import leaves
from gpytorch_compaware.operators.evaluator import is_built_in
from gpytorch_compaware.operators.replica import BOOKKEEPING
from gpytorch_compaware.operators.tiled_kernel import is_tileable
from gpytorch_compaware.policies import Policy

_MOST_ENTRIES = 2**16
_MOST_ITEMS = 256
"""A plain attribute with more entries or items than these is compared by identity, which keeps the check quick."""

_PROBES, _CANDIDATES = 32, 4096
"""The points among which a kernel's values are compared, and the points from which their neighbours are taken."""

_FEW_ROUNDINGS = 256
"""How far, in rounding errors, two evaluations of a mean or a feature map on batches of different sizes may differ."""

_MISSING = object()
_WATCHED = (Kernel, Likelihood, Policy)


class Snapshot:
    """A copy of a model's data, parameters and buffers, and of each attribute of its kernels, likelihood and policy.

    GPyTorch sets hyperparameters in a way that leaves no trace, so the values themselves are compared.

    Args:
        model: A model with training data.
    """

    def __init__(self, model: ExactGP) -> None:
        self._data = _data(model)
        self._data_values = [tensor.detach().clone() for tensor in self._data]
        self._layout, tensors, attributes = _state(model)
        self._tensors = [tensor.detach().clone() for tensor in tensors]
        self._attributes = {key: _copied(value) for key, value in attributes.items()}

    def matches(self, model: ExactGP) -> bool:
        """Return whether a model has the same data tensors, the same kinds of module, and the same values in all.

        Args:
            model: The model as it is now. Values are compared exactly, and NaN equals NaN.
        """
        data, (layout, tensors, attributes) = _data(model), _state(model)
        return (
            layout == self._layout
            and len(data) == len(self._data)
            and all(new is old for new, old in zip(data, self._data, strict=True))
            and all(map(_same_tensor, data + tensors, self._data_values + self._tensors))
            and all(_same(attributes.get(key, _MISSING), old) for key, old in self._attributes.items())
        )

    def settle(self, model: ExactGP) -> None:
        """Accept what the model's own use has changed since the snapshot.

        Some kernels and policies fill their buffers at first use. An attribute that changed is a cache or a counter,
        and is not compared again.

        Args:
            model: The same model, straight after a solve or an evaluation, so that no change is the user's.
        """
        self._layout, tensors, now = _state(model)
        self._tensors = [tensor.detach().clone() for tensor in tensors]
        self._attributes = {key: old for key, old in self._attributes.items() if _same(now.get(key, _MISSING), old)}


class Fingerprint:
    """A summary of a prior at the data, which a prior at the data and further points can be checked against.

    Args:
        model: The model whose state a `Snapshot` also watches.
        prior: Its prior at the data.
    """

    def __init__(self, model: ExactGP, prior: Prior) -> None:
        self._event = prior.distribution.event_shape
        self._mean = prior.distribution.loc.detach().clone()
        parts, self._form = _kernels(prior), _form(prior.covariance)
        self._kernels = [_KernelPrint.of(model, part, self._event[0]) for part in parts]
        self._has_features = prior.low_rank is not None
        self._vector = self._product = self._corner = None
        if _is_evaluated(prior):
            generator, size = torch.Generator("cpu").manual_seed(0), self._event.numel()
            vector = torch.randn(size, 1, generator=generator, dtype=torch.float32, device="cpu")
            self._vector = vector.to(self._mean.device, prior.covariance.dtype)
            self._product = self._product_of(prior)
        # At many points, a `forward` that returns more than one kernel call is evaluated in pieces, in another form.
        returned = prior.distribution.lazy_covariance_matrix
        if not isinstance(returned, LazyEvaluatedKernelTensor) or isinstance(returned.kernel, ForwardKernel):
            self._corner = self._corner_of(prior)

    @torch.no_grad()
    def matches(self, prior: Prior, copied: bool = False) -> bool:
        """Return whether a prior is the same at its first points.

        Args:
            prior: At the data, and perhaps at more points after those. It may have more batch axes.
            copied: Whether it comes from a copy of the model, whose kernels are other objects in the same state.
        """
        mean, event = prior.distribution.loc, prior.distribution.event_shape
        if event[1:] != self._event[1:] or not _close(mean[..., : self._event.numel()], self._mean):
            return False
        if self._has_features and prior.low_rank is None:  # a solve among features cannot predict without them
            return False
        parts = _kernels(prior)
        if parts and self._kernels:
            return _form(prior.covariance) == self._form and all(
                known.matches(part, copied) for known, part in zip(self._kernels, parts, strict=True)
            )
        if self._product is not None and _is_evaluated(prior):
            strict = prior.low_rank is not None and prior.low_rank.inner is not None  # its grid may move a little
            return prior.covariance.dtype == self._product.dtype and _close(
                self._product_of(prior), self._product, strict
            )
        return self._corner is not None and _close(self._corner_of(prior), self._corner, strict=False)

    def _product_of(self, prior: Prior) -> Tensor:
        assert self._vector is not None
        size = len(self._vector)
        vector = pad(self._vector, (0, 0, 0, prior.covariance.shape[-1] - size))
        if (features := prior.low_rank) is None:
            return prior.covariance._matmul(vector)[..., :size, :]
        product = features.times(features.inner_times(features.transpose_times(vector[:, 0]).unsqueeze(-1)))
        product = product if features.diagonal is None else product + features.diagonal.unsqueeze(-1) * vector
        return product[..., :size, :]

    def _corner_of(self, prior: Prior) -> Tensor:
        size = min(_PROBES, self._event[0]) * self._event[1:].numel()
        return prior.covariance[..., :size, :size].to_dense().clone() if size else self._mean


@dataclass(frozen=True, eq=False)
class _KernelPrint:
    """A kernel's inputs at the data, and either the kernel itself or its values among some of those."""

    inputs: Tensor
    kernel: torch.nn.Module | None
    probes: Tensor | None = None
    values: Tensor | None = None

    @classmethod
    def of(cls, model: ExactGP, part: LazyEvaluatedKernelTensor, points: int) -> "_KernelPrint":
        inputs = part.x1.detach()[..., :points, :]
        # The snapshot has a copy of the data, but not of anything else that the inputs may be a view of.
        inputs = inputs if any(part.x1 is x for x in model.train_inputs) else inputs.clone()
        watched = any(part.kernel is module for module in model.modules())
        known = is_tileable(part) and (is_built_in(part.kernel) or translate(part.kernel) is not None)
        if not inputs.numel() or (watched and known and not part.params):
            return cls(inputs, part.kernel)
        probes = _probes(inputs)
        return cls(inputs, None, probes, _among(part, probes))

    def matches(self, part: LazyEvaluatedKernelTensor, copied: bool) -> bool:
        if not _close(part.x1[..., : self.inputs.shape[-2], :], self.inputs, axis=-2):
            return False
        if self.probes is None or self.values is None:
            return (copied or part.kernel is self.kernel) and not part.params
        return _close(_among(part, self.probes), self.values)


def is_stock_likelihood(module: torch.nn.Module) -> bool:
    """Return whether a `Snapshot` sees all that a likelihood depends on, because none of its code is the user's.

    A noise model that is itself a GP counts as seen, since a prediction from it at all the data would be too dear.

    Args:
        module: A likelihood, or one of its parts. It and its children must all come from GPyTorch, BoTorch or torch.
    """
    stock = type(module).__module__.startswith(("gpytorch.", "botorch.", "torch."))
    return isinstance(module, ExactGP) or (stock and all(map(is_stock_likelihood, module.children())))


def _data(model: ExactGP) -> list[Tensor]:
    return [model.train_targets, *model.train_inputs]


def _state(model: ExactGP) -> tuple[list[Any], list[Tensor], dict[tuple[str, str], Any]]:
    """Return the layout of a model's modules, their tensors, and their watched attributes by path and name.

    It runs at each prediction, and torch's own iterators are several times slower.
    """
    layout: list[Any] = []
    tensors: list[Tensor] = []
    attributes: dict[tuple[str, str], Any] = {}
    queue: list[tuple[torch.nn.Module, str, bool]] = [(model, "", False)]
    for module, path, watched in queue:
        own = vars(module)
        tensors += [x for x in (*own["_parameters"].values(), *own["_buffers"].values()) if x is not None]
        if isinstance(module, FixedGaussianNoise):  # a plain attribute, but data of any size
            tensors.append(module.noise)
        layout.append((path, path and type(module), len(tensors)))  # a converted model's class cannot be pickled
        if watched:
            for name in own.keys() - BOOKKEEPING:
                attributes[path, name] = own[name]
        for name, child in own["_modules"].items():
            if child is not None:
                queue.append((child, f"{path}.{name}", watched or isinstance(child, _WATCHED)))
    return layout, tensors, attributes


def _copied(value: Any, depth: int = 4) -> Any:
    """Return a copy of an attribute's small tensors, arrays and containers. Anything else is kept by identity."""
    if isinstance(value, Tensor) and value.numel() <= _MOST_ENTRIES:
        return value.detach().clone()
    if isinstance(value, np.ndarray) and value.size <= _MOST_ENTRIES:
        return value.copy()
    if depth and type(value) in (list, tuple) and len(value) <= _MOST_ITEMS:
        return type(value)(_copied(item, depth - 1) for item in value)
    if depth and type(value) is dict and len(value) <= _MOST_ITEMS:
        return {key: _copied(item, depth - 1) for key, item in value.items()}
    return value


def _same(new: Any, old: Any) -> bool:
    """Return whether an attribute equals what `_copied` kept of it."""
    if new is old:
        return True
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return _same_tensor(new, old)
    if type(new) is not type(old):
        return False
    if isinstance(new, np.ndarray):
        return np.array_equal(new, old, equal_nan=new.dtype.kind == "f")
    if isinstance(new, dict):
        return new.keys() == old.keys() and all(_same(new[key], old[key]) for key in new)
    if isinstance(new, list | tuple):
        return len(new) == len(old) and all(map(_same, new, old))
    return isinstance(new, int | float | str) and new == old


def _same_tensor(new: Tensor, old: Tensor) -> bool:
    if new.dtype != old.dtype or new.device != old.device:
        return False
    return torch.equal(new, old) or (new.shape == old.shape and torch.allclose(new, old, 0, 0, equal_nan=True))


def _kernels(prior: Prior) -> list[LazyEvaluatedKernelTensor]:
    """Return the kernels as `forward` gave them, and not their copies, if the prior has left them unevaluated."""
    return [] if _is_evaluated(prior) else unevaluated_kernels(prior.distribution.lazy_covariance_matrix)


def _is_evaluated(prior: Prior) -> bool:
    return all(isinstance(part, Tensor) for part in leaves(prior.covariance))


def _form(covariance: Any) -> Any:
    """Return how a covariance is put together from its parts."""
    if isinstance(covariance, LazyEvaluatedKernelTensor | Tensor):
        return None
    return type(covariance), [_form(part) for part in covariance._args]


def _probes(inputs: Tensor) -> Tensor:
    """Return the indices of points spread through the data, and of near neighbours, which a short lengthscale needs."""
    count = inputs.shape[-2]
    spread = torch.arange(0, count, max(1, 2 * count // _PROBES), device=inputs.device)
    points = inputs.reshape(-1, *inputs.shape[-2:])[0]
    distances = torch.cdist(points[spread].float(), points[:_CANDIDATES].float())
    return torch.cat([spread, distances.masked_fill(distances < 1e-6, torch.inf).argmin(-1)]).unique()


def _among(part: LazyEvaluatedKernelTensor, probes: Tensor) -> Tensor:
    x = part.x1.index_select(-2, probes)
    return LazyEvaluatedKernelTensor(x, x, part.kernel, part.last_dim_is_batch, **part.params).to_dense().detach()


def _close(new: Tensor, old: Tensor, strict: bool = True, axis: int | None = None) -> bool:
    """Return whether a tensor equals an old one to rounding, in each member of any batch axes that it adds.

    GPyTorch centres distances on the mean of the points, so an evaluated covariance changes a little with the test
    points. It is compared to about half of its digits, which is what not `strict` means.
    """
    if new.dtype != old.dtype:
        return False
    if new.shape != old.shape:
        try:
            old = old.expand_as(new)
        except RuntimeError:
            return False
    if (equal := torch.equal(new, old)) or not new.is_floating_point():
        return equal
    eps, size = torch.finfo(new.dtype).eps, old.nan_to_num(0.0).abs()
    allowed = (_FEW_ROUNDINGS * eps if strict else eps**0.55) * (size.max() if axis is None else size.amax(axis, True))
    return bool((((new - old).abs() <= allowed) | (new.isnan() & old.isnan())).all())
