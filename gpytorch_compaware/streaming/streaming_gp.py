"""A computation-aware Gaussian process that learns one sample at a time."""

import math
import time
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_compaware.belief import Belief, remaining_variance
from gpytorch_compaware.budget import require_budget
from gpytorch_compaware.checks import require_count, require_finite, require_inputs
from gpytorch_compaware.devices import Deadline
from gpytorch_compaware.kernels import FrozenKernel, freeze
from gpytorch_compaware.posterior import Posterior
from gpytorch_compaware.streaming.window import Window
from gpytorch_compaware.threads import OneThread

_NOISE_FLOOR = 1e-8
"""The least noise, as a share of the prior variance, at which float64 still carries the root from sample to sample."""


class StreamingGP:
    """A GP on the newest samples, at a cost for each that is linear in the window.

    Its variance is never below that of the exact GP on the same window, and equals it when `rank ≥ window`. The first
    update fixes the device, the width of an input and the number of outputs, and allocates the buffers. These are in
    float64 whatever the data are, since rounding errors are carried from sample to sample; results come back in the
    data's dtype. Below, `...` is empty for one output and `outputs` for several.

    Args:
        kernel: Any GPyTorch kernel, shared by the outputs or with `batch_shape=(outputs,)`. Its hyperparameters are
            read now; see `set_hyperparameters`.
        noise: The noise variance, shared or one for each output. Raised to 1e-8 of the prior variance if below it.
        window: The most samples to keep. With `rank < window` the oldest leave in blocks of at most a sixteenth.
        rank: How many actions outlive a compression. Up to a quarter more, or one, gather before the next.
        mean: The prior mean, from `n × d` inputs to `... × n`. Zero if not given.

    Example:
        >>> stream = StreamingGP(ScaleKernel(RBFKernel()), noise=1e-2, window=2000, rank=64)
        >>> stream.update(x, y)
        >>> mean, variance = stream.predict(x_next)
    """

    def __init__(
        self,
        kernel: Kernel | FrozenKernel,
        noise: float | Tensor = 1e-2,
        window: int = 2000,
        rank: int = 64,
        mean: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        require_count(least=1, window=window, rank=rank)
        self.window, self.rank = int(window), int(min(rank, window))
        self._kernel, self._noise, self._mean = freeze(kernel), _noise_variances(noise), mean
        self._samples: Window | None = None
        self._outputs = torch.Size()
        self._step_seconds = 0.0

    def __len__(self) -> int:
        """Return the number of samples in the window."""
        return 0 if self._samples is None else self._samples.size

    def update(self, x: Tensor, y: Tensor) -> None:
        """Learn from `n × d` inputs and `... × n` targets, in order. If any is refused, none is learned."""
        with torch.inference_mode():
            inputs, targets = self._checked(x, y)
            count = x.shape[0]
            if count == 0:
                return
            samples = self._samples or self._allocate(x, y)
            targets = targets.reshape(samples.noise.shape[0], -1, count)
            with OneThread(samples.entries):
                for i in range(max(0, count - self.window), count):
                    samples.append(inputs[i : i + 1], targets[..., i : i + 1])

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent mean and combined variance, each `... × m`, at `m × d` inputs. Differentiable in x."""
        samples = self._samples
        if samples is None:
            require_inputs(x)
            variance = self._kernel.to(x.device, x.dtype).diagonal(x)
            mean = torch.zeros_like(variance) if self._mean is None else self._mean(x)
            return torch.broadcast_tensors(mean, variance)
        require_inputs(x, samples.width)
        query, shape = x.double(), (*self._outputs, x.shape[0])
        with OneThread(shape[-1] * samples.entries):
            projection = torch.bmm(samples.covariance(query), samples.directions.mT)
            mean = torch.bmm(samples.coordinates.mT, projection.mT).view(shape)
        variance = remaining_variance(samples.kernel.diagonal(query), projection)
        if variance.shape != shape:
            variance = variance.squeeze(0).expand(shape)
        if x.dtype != query.dtype:
            mean, variance = mean.to(x.dtype), variance.to(x.dtype)
        return mean if self._mean is None else mean + self._mean(x), variance

    @torch.inference_mode()
    def refine(self, max_iterations: int = 1, time_budget: float | None = None) -> int:
        """Spend spare time on conjugate-gradient steps, each quadratic in the window, and return how many were taken.

        Args:
            max_iterations: The most steps for each output.
            time_budget: Seconds. No step begins that would end late if it took as long as the last one.
        """
        require_count(max_iterations=max_iterations)
        require_budget(time_budget=time_budget)
        samples = self._samples
        if samples is None:
            return 0
        deadline, steps = Deadline(time_budget, samples.noise.device), 0
        for output in [*range(samples.targets.shape[1])] * max_iterations:
            if deadline.remaining() <= self._step_seconds:
                self._step_seconds *= 0.99  # so that one slow step does not rule out all later ones
                break
            start = time.perf_counter()
            steps += samples.descend(output)
            deadline.remaining()
            self._step_seconds = time.perf_counter() - start
        return steps

    def set_hyperparameters(self, kernel: Kernel | FrozenKernel, noise: float | Tensor) -> None:
        """Change the prior but keep the samples and the actions, at a cost quadratic in the window."""
        changed = StreamingGP(kernel, noise, self.window, self.rank, self._mean)
        if self._samples is not None:
            old = self.posterior()
            changed.restore(old.inputs, old.targets, old.belief.root)
        vars(self).update(vars(changed))

    def restore(self, x: Tensor, y: Tensor, actions: Tensor) -> None:
        """Start again from stored samples, at a cost quadratic in the window. Any actions give a valid posterior.

        Args:
            x: `n × d`, such as the `inputs` of a `posterior()`. Only the last `window` are kept.
            y: `... × n`, less the prior mean, such as its `targets`.
            actions: `... × n × i`, such as its belief's `root`.
        """
        require_inputs(x)
        if not 0 < len(x) == y.shape[-1] == actions.shape[-2]:
            shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (x, y, actions))
            raise ValueError(f"x, y and actions must hold the same samples, at least one; got shapes {shapes}.")
        require_finite(x=x, y=y, actions=actions)
        x, y, actions = x[-self.window :], y[..., -self.window :], actions.mT[..., -self.window :]
        samples = self._allocate(x, y)
        batch = len(samples.noise)
        if samples.is_exact:
            actions = torch.eye(len(x), dtype=x.dtype, device=x.device)
        with torch.inference_mode():
            actions = (
                actions.double()
                .reshape(-1, *actions.shape[-2:])[:batch, : min(samples.slots, len(x))]
                .expand(batch, -1, -1)
            )
            samples.load(x.double(), y.double().reshape(batch, -1, len(x)), actions)

    def posterior(self) -> Posterior:
        """Return a snapshot, in float64, that later updates do not change."""
        samples = self._samples
        if samples is None:
            raise RuntimeError("The stream has no posterior before its first update.")
        batch = (len(samples.noise),) if len(samples.noise) > 1 else ()
        kernel_batch = samples.kernel.diagonal(samples.inputs[:1]).shape[:-1]
        targets = samples.targets.reshape(*self._outputs, samples.size).clone()
        root = samples.directions.clone().reshape(*(batch or kernel_batch), samples.used, samples.size).mT
        belief, noise = Belief.from_root(root, targets), samples.noise.reshape(batch)
        return Posterior(samples.kernel, samples.inputs.clone(), targets, noise, belief, self._mean)

    def _checked(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return a sample in float64, less its prior mean, or refuse it."""
        require_inputs(x, None if self._samples is None else self._samples.width)
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a torch.Tensor, got {type(y).__name__}.")
        outputs = y.shape[:-1][:1] if self._samples is None else self._outputs
        if y.shape != (*outputs, x.shape[0]):
            expected = "n or outputs × n" if self._samples is None else " × ".join([*map(str, outputs), "n"])
            raise ValueError(f"y must have shape {expected}, with n = {len(x)} as in x; got {tuple(y.shape)}.")
        if self._samples is not None and not x.device == y.device == self._samples.noise.device:
            raise ValueError(f"The stream is on {self._samples.noise.device}, but x is on {x.device}, y on {y.device}.")
        inputs, targets = x.double(), y.double()
        if self._mean is not None:
            prior = self._mean(x)
            if prior.shape not in (y.shape, y.shape[-1:]):
                raise ValueError(f"mean must return the shape of y, {tuple(y.shape)}; got {tuple(prior.shape)}.")
            targets = targets - prior
        if not math.isfinite(torch.linalg.vector_norm(inputs) + torch.linalg.vector_norm(targets)):
            require_finite(x=x, y=y, **{"y - mean(x)": targets})
            raise ValueError("x or y is so large that its square is not finite.")
        return inputs, targets

    @torch.inference_mode(False)
    def _allocate(self, x: Tensor, y: Tensor) -> Window:
        kernel, outputs = self._kernel.to(x.device, torch.float64), y.shape[:-1]
        try:
            variances = kernel.diagonal(x.detach().double()).amax(-1)
            kernel(x[:1].detach().double(), x[:1].detach().double())
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"The kernel does not accept x of shape {tuple(x.shape)}: {error}") from error
        for name, shape in {
            "The kernel's batch_shape": variances.shape,
            "The shape of noise": self._noise.shape,
        }.items():
            if shape.numel() > 1 and shape != outputs:
                raise ValueError(f"{name} is {tuple(shape)}, which does not match y of shape {tuple(y.shape)}.")
        noise = torch.maximum(self._noise.to(x.device), _NOISE_FLOOR * variances)
        self._samples = Window(kernel, noise.reshape(-1, 1, 1), x.shape[1], outputs.numel(), self.window, self.rank)
        self._outputs = outputs
        return self._samples


def _noise_variances(noise: float | Tensor) -> Tensor:
    variances = torch.as_tensor(noise, dtype=torch.float64, device="cpu").detach().clone().squeeze()
    if not (variances.isfinite() & (variances > 0)).all():
        raise ValueError(f"noise must be a positive, finite variance, got {variances.tolist()}.")
    return variances
