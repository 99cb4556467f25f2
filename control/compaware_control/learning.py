"""From measurements to learned dynamics, all at once or as they arrive."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from compaware_control.bounds import CalibratedBound, ErrorBound
from compaware_control.dynamics import LearnedDynamics
from compaware_control.prediction import Sigma, predict, require_sigma
from compaware_control.system import ControlAffineSystem, Samples
from gpytorch_compaware import Posterior, StreamingGP, condition
from gpytorch_compaware.kernels import FrozenKernel, freeze
from gpytorch_compaware.kernels.frozen import ControlAffine


class DynamicsPrior:
    """What is assumed about a system before any data.

    Args:
        nominal: The best model at hand. It also sets the device and dtype.
        kernel: The covariance of what that model misses. A `ControlAffineKernel` learns f and g; any other kernel
            takes states and leaves g as known. A batch of kernels gives each learned output its own.
        noise: The variance of a measured derivative: one, or one per learned output.
        bound: How β is chosen.
        outputs: Which entries of ẋ to learn. None is all of them.
        sigma: How σ is taken.

    Example:
        >>> prior = DynamicsPrior(nominal, MaternKernel(), noise=1e-4, bound=RKHSBound(2.0, 0.05), outputs=[1])
        >>> dynamics = prior.condition(Samples(states, inputs, derivatives), max_iterations=15)
    """

    def __init__(
        self,
        nominal: ControlAffineSystem,
        kernel: Kernel | FrozenKernel,
        noise: float | Sequence[float] | Tensor,
        bound: ErrorBound,
        *,
        outputs: Sequence[int] | None = None,
        sigma: Sigma = "combined",
    ) -> None:
        require_sigma(sigma)
        if not isinstance(bound, ErrorBound):
            raise TypeError(f"bound must be an RKHSBound, a FixedBound or a CalibratedBound, got {bound!r}.")
        entries = range(nominal.state_dim)
        self.outputs = tuple(entries if outputs is None else outputs)
        if not self.outputs or len(set(self.outputs) & set(entries)) != len(self.outputs):
            raise ValueError(f"outputs must be distinct indices from 0 to {entries[-1]}, got {outputs}.")
        self.nominal, self.bound, self.sigma = nominal, bound, sigma
        self.kernel = freeze(kernel).to(nominal.device, nominal.dtype)
        self.noise = torch.as_tensor(noise, device=nominal.device, dtype=nominal.dtype).detach().squeeze()
        self._require_matching_shapes()

    def condition(self, samples: Samples | None = None, **budget: Any) -> LearnedDynamics:
        """Return the dynamics learned from samples.

        Args:
            samples: The data. None gives what is known before any.
            **budget: `max_iterations`, `time_budget` and `policy`, as `gpytorch_compaware.condition` takes them.
        """
        samples = Samples.none(self.nominal) if samples is None else samples
        posterior = condition(self.kernel, *self.residuals(samples), self.noise, **budget)
        return self.dynamics(posterior, self.bound, self.nominal.fingerprint())

    def residuals(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """Return the kernel's `count × d` inputs and the `outputs × count` errors of the nominal model."""
        nominal = self.nominal
        found, wanted = (samples.states.shape[1], samples.inputs.shape[1]), (nominal.state_dim, nominal.input_dim)
        if found != wanted:
            raise ValueError(f"The nominal model has (states, inputs) = {wanted}, but the samples have {found}.")
        states, inputs, derivatives = (part.to(nominal.device, nominal.dtype) for part in vars(samples).values())
        errors = derivatives - nominal(states, inputs)
        return kernel_rows(self.kernel, states, inputs).detach(), errors[:, self.outputs].mT.detach()

    def dynamics(self, posterior: Posterior, bound: ErrorBound, baseline: Tensor | None = None) -> LearnedDynamics:
        """Return the dynamics that a posterior of the `residuals` stands for."""
        return LearnedDynamics(self.nominal, posterior, self.outputs, bound, self.sigma, baseline)

    def _require_matching_shapes(self) -> None:
        states = self.nominal.probes()
        rows = kernel_rows(self.kernel, states, states.new_ones(len(states), self.nominal.input_dim))
        try:
            batch = self.kernel(rows, rows).shape[:-2]
        except (RuntimeError, ValueError, IndexError) as error:
            raise ValueError(
                f"The kernel does not fit {self.nominal.state_dim} states and {self.nominal.input_dim} inputs (a "
                f"ControlAffineKernel must be outermost; any other kernel takes the states alone): {error}"
            ) from error
        for name, shape in (("kernel's batch", batch), ("noise", self.noise.shape)):
            if shape not in ((), (len(self.outputs),)):
                raise ValueError(f"The {name} has shape {tuple(shape)}, but {len(self.outputs)} outputs are learned.")
        if not (self.noise.isfinite() & (self.noise > 0)).all():
            raise ValueError(f"noise must be a positive variance, got {self.noise.tolist()}.")


class DynamicsStream:
    """Dynamics learned from the newest samples, at a cost per sample that is linear in the window.

    A `CalibratedBound` is updated with each sample's error before the sample is learned.

    Args:
        prior: The assumptions.
        window: The most samples kept.
        rank: The most actions kept.

    Attributes:
        gp: The underlying stream. Spare time can go to its `refine`.
        bound: The present error bound.
    """

    def __init__(self, prior: DynamicsPrior, window: int, rank: int) -> None:
        self.prior, self.bound = prior, prior.bound
        self.gp = StreamingGP(prior.kernel, noise=prior.noise, window=window, rank=rank)
        self._baseline = prior.nominal.fingerprint()

    def update(self, samples: Samples) -> LearnedDynamics:
        """Learn from new samples and return a snapshot, which later updates do not change."""
        rows, errors = self.prior.residuals(samples)
        bound = self.bound
        if isinstance(bound, CalibratedBound) and len(self.gp):
            mean, std = predict(self.gp.posterior(), rows, self.prior.sigma)
            spread = (std.square() + self.prior.noise.unsqueeze(-1)).sqrt()
            for misses, stds in zip((errors - mean).mT.tolist(), spread.mT.tolist(), strict=True):
                bound = bound.updated(misses, stds)
        self.gp.update(rows, errors)
        self.bound = bound
        return self.prior.dynamics(self.gp.posterior(), bound, self._baseline)


def kernel_rows(kernel: FrozenKernel, states: Tensor, inputs: Tensor) -> Tensor:
    """Return what a kernel takes: rows [x, u] if it learns g, otherwise the states."""
    return torch.cat([states, inputs], -1) if isinstance(kernel, ControlAffine) else states
