"""A Gaussian process posterior as an immutable value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_compaware.belief import Belief
from gpytorch_compaware.checks import require_inputs
from gpytorch_compaware.kernels import FrozenKernel
from gpytorch_compaware.subspace.direct import finished
from gpytorch_compaware.threads import OneThread
from gpytorch_compaware.uncertainty import Uncertainty, require_splittable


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
        """Return the latent mean and combined variance, each `... × m` and in the dtype of the `m × d` inputs."""
        require_inputs(x, self.inputs.shape[-1])
        with OneThread(x.shape[0] * self.belief.root.numel()):
            cross, prior_variance = self._prior_covariances(x)
            mean, variance = self.belief.mean(cross).to(x.dtype), self.belief.variance(cross, prior_variance)
        if self.prior_mean is not None:
            mean = mean + self.prior_mean(x)
        return mean, variance.to(x.dtype).expand_as(mean)

    def uncertainty(self, x: Tensor) -> Uncertainty:
        """Split the variance at `m × d` inputs. The first call pays for `exact`."""
        _, combined = self.predict(x)
        return Uncertainty.split(combined, self.exact.variance(*self._prior_covariances(x)))

    @cached_property
    def exact(self) -> Belief:
        """The belief that unlimited computation would reach. Cubic in n, and refused past `MAX_SPLIT_SIZE`."""
        require_splittable(len(self.inputs))
        inputs = self.inputs.double()
        noise = torch.diag_embed(self.noise.double().unsqueeze(-1) * inputs.new_ones(len(inputs)))
        covariance = self.kernel.to(inputs.device, inputs.dtype)(inputs, inputs) + noise
        return finished(covariance, self.targets.double()).plain().to(inputs.device, self.inputs.dtype)

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> "Posterior":
        """Return the same posterior on another device or in another precision. The prior mean is not moved.

        A lower precision shrinks the root by what the kernel's rounding can do, so that the variance can only rise.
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
