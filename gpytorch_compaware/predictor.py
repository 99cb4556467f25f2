"""A trained model as a plain module, for model predictive control and for deployment."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import count
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, MultitaskKernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import BlockInterleavedLinearOperator
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.kernels import ControlAffineKernel
from gpytorch_compaware.kernels.freezing import translate
from gpytorch_compaware.models import ComputationAwareMixin
from gpytorch_compaware.neighbours.batches import each_group
from gpytorch_compaware.neighbours.conditional import NeighbourBelief
from gpytorch_compaware.neighbours.prediction import condition_all
from gpytorch_compaware.operators.evaluator import BoundKernel, Evaluator, parts_of
from gpytorch_compaware.operators.replica import in_float64, replica
from gpytorch_compaware.subspace.cholesky import rounded_up
from gpytorch_compaware.utils.modes import is_eager, ordinary_tensors

_ENTRIES = 2**22
"""The entries of the covariance with the data that are held at once."""


class Predictor(torch.nn.Module):
    """The latent mean and combined variance of a trained model, as a function with no state and no caches.

    It is a snapshot: it does the model's solve, under the model's budget, and later changes to the model do not reach
    it. It passes `torch.export`, `torch.func.vmap` and `torch.func.jacrev`. Kernels are evaluated in float64, and what
    the solve found stays in its own precision whatever the module is cast to.

    It covers a `forward` of one input that returns any mean and one kernel, on the input or on features of it. The
    kernel must be of the fast set, which `freeze` lists. Several outputs may come from a batch shape, from
    `from_batch_mvn`, or from a `MultitaskKernel`. Any actions will do, with or without neighbours.

    Args:
        model: A computation-aware model with training data. `make_computation_aware` converts any other ExactGP.
        **kwargs: For its `forward`.

    Raises:
        TypeError: If the model is not computation-aware.
        ValueError: If it has no data or is not covered. The message says why.

    Examples:
        >>> import gpytorch, gpytorch_compaware
        >>> class Model(gpytorch_compaware.ComputationAwareGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.RBFKernel()
        ...
        ...     def forward(self, x):
        ...         return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))
        >>> predictor = Predictor(Model(torch.rand(30, 2), torch.rand(30)))
        >>> mean_gradient, variance_gradient = torch.func.jacrev(predictor)(torch.rand(2))
        >>> mean_gradient.shape
        torch.Size([2])
    """

    def __init__(self, model: ComputationAwareMixin, **kwargs: Any) -> None:
        super().__init__()
        if not isinstance(model, ComputationAwareMixin):
            raise TypeError(f"model must be computation-aware, got {type(model).__name__}: see make_computation_aware.")
        if not model._has_data():
            raise ValueError("A Predictor needs a model with training data.")
        if len(model.train_inputs) != 1:
            raise ValueError(f"A Predictor takes one input, but this model's forward has {len(model.train_inputs)}.")
        if model._custom_train_prior or model._custom_test_prior:
            raise ValueError(f"A Predictor follows forward, but {type(model).__name__} overrides GPyTorch's hooks.")
        if any(hasattr(model, name) for name in ("input_transform", "outcome_transform")):
            warnings.warn("Like model(x), a Predictor applies neither of BoTorch's transforms.", stacklevel=2)
        training = model.training
        with ordinary_tensors(), settings.lazily_evaluate_kernels(True):
            try:
                bare = copy.copy(model.eval())
                bare.prediction_strategy = None
                self.prior, self._options, self._width = (
                    replica(bare, _constant),
                    kwargs,
                    bare.train_inputs[0].shape[-1],
                )
                state = _state_of(model, kwargs)
            finally:
                if training:
                    model.train()
            numbers = count()
            self._layout = _mapped(state, Tensor, lambda tensor: self._keep(f"solve_{next(numbers)}", tensor))
        self.eval()

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict at any number of points.

        Args:
            x: `d` for one point, or `... × d`.

        Returns:
            The mean and the variance, each `[batch ×] ... [× tasks]` like those of the model, in the prior's dtype.

        Raises:
            ValueError: If the last axis of `x` is not d long.
        """
        if self._width == 1 and x.ndim <= 1 and x.shape != (1,):
            x = x.unsqueeze(-1)
        if x.ndim == 0 or x.shape[-1] != self._width:
            raise ValueError(f"x must have shape ... × {self._width}, got {tuple(x.shape)}.")
        state = _mapped(self._layout, _Slot, lambda slot: getattr(self, slot.name))
        prior = self.prior.forward(x.reshape(-1, self._width), **self._options)
        features = _kernel_call(prior).x1.double()
        step = max(1, _ENTRIES // state.belief.weights.numel()) if state.belief.root.shape[-1] else None
        parts = [state.predict(part) for part in (features.split(step, -2) if step and is_eager() else [features])]
        shift, variance = (torch.cat(each, -1) for each in zip(*parts, strict=True))
        mean = (prior.loc + shift).to(prior.loc.dtype)
        variance = rounded_up(variance, mean.dtype).expand_as(mean)
        shape = (*mean.shape[:-1], *x.shape[:-1], *prior.event_shape[1:])
        return mean.reshape(shape), variance.reshape(shape)

    def train(self, mode: bool = True) -> "Predictor":
        """Stay in eval mode, also as a part of a module that is being trained.

        Args:
            mode: Ignored.

        Returns:
            This module.
        """
        return super().train(False)

    def _keep(self, name: str, tensor: Tensor) -> "_Slot":
        self.register_buffer(name, tensor.detach().clone(memory_format=torch.contiguous_format))
        return _Slot(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Predictor":
        """A root that is rounded to float32 can take a variance below the exact one, so casts leave the solve alone."""
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, buffer in before.items():
            if buffer is not None and (moved := getattr(self, name)).dtype != buffer.dtype:
                setattr(self, name, buffer.to(moved.device))
        return self


@dataclass(frozen=True, eq=False)
class _TaskKernel:
    """The covariance of t tasks, which lie side by side at each point. It stands in for a `BoundKernel`.

    Attributes:
        base: The covariance over the points.
        coupling: `t × t`, that between the tasks.
        independent: Whether the last batch axis of `base` is for the tasks.
    """

    base: BoundKernel
    coupling: Tensor
    independent: bool
    plain: None = None

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.spread(self.base.matrix(x1, x2))

    def spread(self, matrix: Tensor) -> Tensor:
        """Return the `... × (m·t) × (n·t)` covariance for a `... × m × n` matrix of `base`."""
        matrix = matrix.movedim(-3, -2) if self.independent else matrix.unsqueeze(-2)
        return (matrix.unsqueeze(-1) * self.coupling.unsqueeze(-2)).flatten(-2).flatten(-3, -2)

    def diagonal(self, x: Tensor) -> Tensor:
        prior = self.base.diagonal(x)
        prior = prior.mT if self.independent and prior.ndim > 1 else prior.unsqueeze(-1)
        return (prior * self.coupling.diagonal()).flatten(-2)


@dataclass(frozen=True, eq=False)
class _State:
    """A solve on n points with t tasks, in float64.

    Attributes:
        kernel: The covariance over the points.
        batch: The batch shape of its hyperparameters.
        features: `... × n × d`.
        tasks: The covariance over points and tasks, or None for a single task.
        belief: The global work.
        local: The same with neighbours, or None.
    """

    kernel: BoundKernel
    batch: torch.Size
    features: Tensor
    tasks: _TaskKernel | None
    belief: Belief
    local: NeighbourBelief | None

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... × (m·t)` shift of the mean and variance at `... × m × d` features."""
        if self.local is None:
            cross, prior = self._cross(x), (self.tasks or self.kernel).diagonal(x)
            return self.belief.mean(cross), self.belief.variance(cross, prior.expand(cross.shape[:-1]))
        shift, projection = x.new_zeros(()), x.new_zeros(*x.shape[:-1], self.local.tasks, 0)
        if self.belief.root.shape[-1]:
            cross = self._cross(x)
            shift = self.belief.mean(cross)
            projection = self.belief.project(cross).unflatten(-2, (x.shape[-2], self.local.tasks))
        conditional = condition_all(self.local, x, projection)[1]
        return shift + conditional.shift.flatten(-2), conditional.variance.flatten(-2)

    def _cross(self, x: Tensor) -> Tensor:
        """Return the `... × (m·t) × (n·t)` covariance with the data."""
        if is_eager():
            cross = self.kernel.matrix(x, self.features)
        else:  # one row at a time, since the kernel picks its method by the number of rows, which an export leaves open
            cross = each_group(self.kernel, self.batch, x.unsqueeze(-2), self.features.unsqueeze(-3)).squeeze(-2)
        return cross if self.tasks is None else self.tasks.spread(cross)


def _state_of(model: ComputationAwareMixin, options: dict[str, Any]) -> _State:
    """Solve a model under its budget, and return all that a prediction needs as plain tensors."""
    (x,) = model.train_inputs
    prior = model.forward(x[..., :2, :], **options)
    call, coupling = _kernel_call(prior), None
    if call.params:
        raise ValueError(f"A Predictor cannot pass keyword arguments to a kernel: {', '.join(call.params)}.")
    kernel, independent = replica(call.kernel, in_float64), call is not prior.lazy_covariance_matrix
    if independent:
        coupling = torch.eye(prior.event_shape[-1], dtype=torch.float64, device=x.device)
    elif type(kernel) is MultitaskKernel and not kernel.batch_shape:
        kernel, coupling = kernel.data_covar_module, kernel.task_covar_module.covar_matrix.to_dense()
    if (frozen := translate(kernel)) is None:
        part = _foreign_part(kernel)
        within = "" if part is kernel else f" in this {type(kernel).__name__}"
        raise ValueError(
            f"A Predictor cannot export the {type(part).__name__}{within}. It takes GPyTorch's own RBF, Matérn, RQ, "
            "periodic, cosine, linear, constant and scale kernels, ControlAffineKernel, their sums and products, and "
            "one unbatched MultitaskKernel around those."
        )
    features = _kernel_call(model.forward(x, **options)).x1.double()
    if not torch.allclose(call.x1.double(), features[..., :2, :], 1e-3, 1e-4 * float(features.abs().max())):
        raise ValueError("A Predictor needs a forward in which a point's features do not depend on the other points.")
    model.solve(**options)
    solution, bound = model.prediction_strategy.solution(), Evaluator(frozen).bind(features)
    tasks = None if coupling is None else _TaskKernel(bound, coupling, independent)
    belief, local = solution.belief, getattr(solution, "local", None)
    local = local and _mapped(replace(local, kernel=tasks or bound), KDTree, lambda _: None)
    plain = Belief(belief.root, belief.weights.double(), belief.data_fit)
    return _State(bound, kernel.batch_shape, features, tasks, plain, local)


def _foreign_part(kernel: Kernel) -> Kernel:
    """Return the outermost part of a kernel that is itself the reason why the whole has no translation."""
    if type(kernel) not in (ScaleKernel, AdditiveKernel, ProductKernel, ControlAffineKernel):
        return kernel
    parts = (part for part in parts_of(kernel) if part is not kernel and translate(part) is None)
    return kernel if (first := next(parts, None)) is None else _foreign_part(first)


def _kernel_call(prior: MultivariateNormal) -> LazyEvaluatedKernelTensor:
    """Return the one unevaluated kernel of a prior, which for independent tasks has a batch axis for them."""
    covariance = prior.lazy_covariance_matrix
    if isinstance(covariance, BlockInterleavedLinearOperator):
        covariance = covariance.base_linear_op
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        raise ValueError(
            "A Predictor needs a forward whose covariance is one call of a kernel, left unevaluated, but got a "
            f"{type(covariance).__name__}."
        )
    return covariance


def _constant(tensor: Tensor) -> Tensor:
    value = tensor.detach().clone()
    return torch.nn.Parameter(value, requires_grad=False) if isinstance(tensor, torch.nn.Parameter) else value


@dataclass(frozen=True)
class _Slot:
    """Stands for the buffer of this name."""

    name: str


def _mapped(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """Return nested dataclasses and tuples in which each value of some kind is changed."""
    if isinstance(value, kind):
        return change(value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{part.name: _mapped(getattr(value, part.name), kind, change) for part in fields(value)})
    return tuple(_mapped(part, kind, change) for part in value) if type(value) is tuple else value
