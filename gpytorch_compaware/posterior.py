"""A Gaussian process posterior as an immutable value."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.compiled import choose
from gpytorch_compaware.compiled.predictor import MOST_WORK, CompiledPosterior, compile_posterior
from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.linearisation import pointwise_jacobian, with_prior_mean
from gpytorch_compaware.subspace.cholesky import rounded_up
from gpytorch_compaware.subspace.direct import exact_belief
from gpytorch_compaware.uncertainty import Uncertainty, require_splittable
from gpytorch_compaware.utils.checks import require_inputs
from gpytorch_compaware.utils.threads import OneThread


@dataclass(frozen=True, eq=False)
class Posterior:
    """A prior, its data and a belief: all that a prediction, an error bound or a controller needs.

    It can be kept, shared between threads or sent to another process while learning goes on. Below, `...` is empty
    for one output and `outputs` for several.

    Attributes:
        kernel: The prior covariance.
        inputs: `n × d`.
        targets: `... × n`, less the prior mean.
        noise: The noise variance: a scalar tensor, or one for each output.
        belief: The work done on these data.
        prior_mean: Maps `m × d` inputs to `... × m` means. None is zero.
    """

    kernel: FrozenKernel
    inputs: Tensor
    targets: Tensor
    noise: Tensor
    belief: Belief
    prior_mean: Callable[[Tensor], Tensor] | None = None

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the latent function. The result is differentiable in x.

        Args:
            x: `m × d`, or `m` if d is 1.

        Returns:
            The mean and the combined variance, each `... × m` and in the dtype of x.

        Raises:
            TypeError: If x is not a tensor of floats.
            ValueError: If it has another shape.
        """
        x = as_points(x, self.inputs.shape[-1])
        work = x.shape[0] * self.belief.root.numel()
        fast = self._compiled_for(x) if work <= MOST_WORK else None
        if fast is None:
            with OneThread(work):
                cross, prior_variance = self._prior_covariances(x)
                mean, variance = self.belief.mean(cross), self.belief.variance(cross, prior_variance)
        else:
            mean, variance = self._from_loops(fast.predict, x)
        mean = mean.to(x.dtype) if self.prior_mean is None else mean.to(x.dtype) + self.prior_mean(x)
        return mean, rounded_up(variance, x.dtype).expand_as(mean)

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Predict the latent function, and differentiate its mean at each input, as model predictive control needs.

        It is one compiled call where `compiled` would serve, and autograd elsewhere. A Matérn-½ kernel has a kink at
        each observation, where that observation's part of the Jacobian counts as zero.

        Args:
            x: `m × d`, or `m` if d is 1.

        Returns:
            The mean, its Jacobian and the combined variance: `... × m`, `... × m × d` and `... × m`, in the dtype of x.

        Raises:
            TypeError: If x is not a tensor of floats.
            ValueError: If it has another shape, or autograd cannot follow it through the prior mean.
        """
        x = as_points(x, self.inputs.shape[-1])
        fast = self._compiled_for(x)
        parts = self._linearise_by_autograd(x) if fast is None else self._from_loops(fast.linearise, x)
        mean, jacobian, variance = parts
        return with_prior_mean(self.prior_mean, x, mean, jacobian, rounded_up(variance, x.dtype))

    def compiled(self) -> CompiledPosterior | None:
        """Return this posterior, less its prior mean, as compiled loops over NumPy arrays, for a control loop.

        The first call loads the loops, if `compiled.warm_up` has not.

        Returns:
            None if only torch can serve: off the CPU, for a kernel outside the fast set, or when gradients are wanted.
        """
        return self._compiled_for()

    def uncertainty(self, x: Tensor) -> Uncertainty:
        """Split the variance into its mathematical and computational parts. The first call pays for `exact`.

        Args:
            x: `m × d`.

        Returns:
            Latent variances, each `... × m`.

        Raises:
            ValueError: If x has another shape, or there are more than `MAX_SPLIT_SIZE` observations.
        """
        x = as_points(x, self.inputs.shape[-1])
        _, combined = self.predict(x)
        return Uncertainty.split(combined, self.exact.variance(*self._prior_covariances(x)))

    @cached_property
    def exact(self) -> Belief:
        """The belief that unlimited computation would reach. Cubic in n, and refused past `MAX_SPLIT_SIZE`."""
        require_splittable(len(self.inputs))
        inputs = self.inputs.double()
        noise = torch.diag_embed(self.noise.double().unsqueeze(-1) * inputs.new_ones(len(inputs)))
        covariance = self.kernel.to(inputs.device, inputs.dtype)(inputs, inputs) + noise
        return exact_belief(covariance, self.targets.double()).plain().to(inputs.device, self.inputs.dtype)

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Posterior":
        """Return the same posterior on another device or in another precision. The prior mean is not moved.

        A lower precision shrinks the root by what the kernel's rounding can do, so that the variance can only rise.

        Args:
            device: Where to.
            dtype: That of the data and the kernel. None keeps it. The root stays in float64.
        """
        dtype, belief = dtype or self.inputs.dtype, self.belief
        if (torch.device(device), dtype) == (self.inputs.device, self.inputs.dtype):
            return self
        if torch.finfo(dtype).eps > torch.finfo(self.inputs.dtype).eps and belief.root.numel():
            largest = belief.root.norm(dim=-2).amax(-1) * self.kernel.diagonal(self.inputs).amax(-1).sqrt()
            kept = (1 - 4 * torch.finfo(dtype).eps * largest).clamp_min(0)
            belief = replace(belief, root=belief.root * kept[..., None, None])
        inputs, targets, noise = (tensor.to(device, dtype) for tensor in (self.inputs, self.targets, self.noise))
        return Posterior(
            self.kernel.to(device, dtype), inputs, targets, noise, belief.to(device, dtype), self.prior_mean
        )

    def _prior_covariances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.to(self.inputs.dtype)
        return self.kernel(x, self.inputs), self.kernel.diagonal(x)

    def _linearise_by_autograd(self, x: Tensor) -> list[Tensor]:
        kernel, inputs, weights = held = self.kernel, self.inputs, self.belief.weights
        if any(tensor.is_inference() for tensor in (inputs, weights, *kernel.hyperparameters())):
            with torch.inference_mode(False):  # autograd cannot use what was made in that mode
                kernel, inputs, weights = deepcopy(held)

        def shift(points: Tensor) -> Tensor:
            return (kernel(points.to(inputs.dtype), inputs) @ weights.unsqueeze(-1)).squeeze(-1)

        with OneThread(x.shape[0] * self.belief.root.numel()):
            return [*pointwise_jacobian(shift, x), self.belief.variance(*self._prior_covariances(x))]

    def _from_loops(self, method: Callable[[Any], tuple[Any, ...]], x: Tensor) -> list[Tensor]:
        arrays = method(x.to(self.inputs.dtype).numpy(force=True))
        return [torch.from_numpy(each if self.belief.weights.ndim > 1 else each[0]) for each in arrays]

    def _compiled_for(self, *others: Tensor) -> CompiledPosterior | None:
        tensors = self._tensors
        loops = choose("posterior", *tensors, *others) if tensors else None
        if loops is not None and "_compiled" not in vars(self):
            vars(self)["_compiled"] = compile_posterior(self.kernel, self.inputs, self.belief.root, self.belief.weights)
        return None if loops is None else vars(self)["_compiled"]

    @cached_property
    def _tensors(self) -> list[Tensor]:
        """All that a compiled prediction would read. Empty if there can be none."""
        if self.kernel.gpytorch_parts() or self.inputs.dtype not in (torch.float32, torch.float64):
            return []
        return [self.inputs, self.belief.root, self.belief.weights, *self.kernel.hyperparameters()]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def as_points(x: Tensor, width: int | None = None) -> Tensor:
    """Return inputs as an `n × d` tensor.

    Args:
        x: `n × d`, or a vector, which is read as n points of width 1 as GPyTorch does.
        width: The d that they must have. None allows any.

    Raises:
        TypeError: If x is not a tensor of floats.
        ValueError: If it has another shape.
    """
    if isinstance(x, Tensor) and x.ndim == 1 and width in (None, 1):
        x = x.unsqueeze(-1)
    require_inputs(x, width)
    return x
