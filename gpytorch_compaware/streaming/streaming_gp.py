"""A computation-aware Gaussian process that learns one sample at a time."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_compaware import compiled
from gpytorch_compaware.belief import Belief
from gpytorch_compaware.kernels import FrozenKernel, freeze
from gpytorch_compaware.kernels.description import describe, rebuild
from gpytorch_compaware.linearisation import with_prior_mean
from gpytorch_compaware.means.freezing import MeanFunction, freeze_mean
from gpytorch_compaware.posterior import Posterior, as_points
from gpytorch_compaware.streaming.admission import checked_samples, noise_variances, window_for
from gpytorch_compaware.streaming.compiled_window import compiled_form
from gpytorch_compaware.streaming.rank_check import RankCheck
from gpytorch_compaware.streaming.retention import Forget, Retention
from gpytorch_compaware.streaming.window import Window
from gpytorch_compaware.utils.checks import require_budget, require_count, require_finite
from gpytorch_compaware.utils.devices import Deadline

_FORMAT, _VERSION = "gpytorch_compaware.StreamingGP", 3


class StreamingGP:
    """A GP that keeps a bounded set of samples: the newest, or those that say most.

    Its variance is never below that of the exact GP on all the samples that it has seen, or on those that it keeps.
    It equals the latter when `rank ≥ window`, or when it forgets redundant samples. The first update fixes the device,
    the width of an input and the number of outputs, and allocates the buffers. These are in float64 whatever the data
    are, since rounding errors are carried from sample to sample; results come back in the data's dtype. Below, `...`
    is empty for one output and `outputs` for several, and inputs of width 1 may be given as a vector. Other
    threads should be given a `posterior()`, and not the stream, while it learns.

    Args:
        kernel: Any GPyTorch kernel, shared by the outputs or with `batch_shape=(outputs,)`. Its hyperparameters are
            read now; see `set_hyperparameters`. For a kernel of the fast set on the CPU, the compiled loops load now.
        noise: The noise variance, shared or one for each output. Raised to 1e-8 of the prior variance if below it.
        window: The most samples to keep. Unless the stream is exact, the oldest leave in blocks of at most a sixteenth.
        rank: How many actions outlive a compression. Up to a quarter more, or one, gather before the next. A window
            that is cheaper to keep exact is never compressed: at rank 64, one of up to 448 samples.
        mean: The prior mean, from `n × d` inputs to `... × n`. Zero if not given. A module's parameters are read now.
        forget: Which sample a full window drops: the `"oldest"`, or the most `"redundant"`, which the others predict
            best. The latter keeps the window exact whatever the rank, at a cost for each sample quadratic in it.
        half_life: Lets a stream that forgets redundant samples follow a function that drifts. A sample's claim to
            stay halves each time that this many new ones have measured its place again; 1 suits most uses. Places
            that are not visited are not forgotten. None takes the function to be fixed.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If the noise or the half-life is not positive, the window or the rank is below 1, or the rule for
            forgetting is unknown.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> stream = StreamingGP(RBFKernel(), noise=1e-4, window=2000, rank=64)
        >>> x = torch.linspace(0, 3, 100)
        >>> stream.update(x, x.sin())
        >>> mean, variance = stream.predict(torch.tensor([1.0]))
        >>> round(mean.item(), 2)
        0.84
    """

    def __init__(
        self,
        kernel: Kernel | FrozenKernel,
        noise: float | Tensor = 1e-2,
        window: int = 2000,
        rank: int = 64,
        mean: MeanFunction | None = None,
        forget: Forget = "oldest",
        half_life: float | None = None,
    ) -> None:
        self._retention = Retention(window, rank, forget, half_life)
        self._kernel, self._noise, self._mean = freeze(kernel), noise_variances(noise), freeze_mean(mean)
        self._samples: Window | None = None
        self._outputs: tuple[int, ...] = ()
        self._step_seconds = 0.0
        self._rank_check = RankCheck()
        if not self._kernel.gpytorch_parts():  # load the loops now, so that the first update need not
            compiled.choose(compiled_form(self._retention).LOOPS, *self._kernel.hyperparameters())

    def __len__(self) -> int:
        """Return the number of samples in the window."""
        return 0 if self._samples is None else self._samples.size

    @property
    def kernel(self) -> FrozenKernel:
        """The prior covariance, with the hyperparameters that were last given."""
        return self._kernel

    @property
    def prior_mean(self) -> MeanFunction | None:
        """The constructor's `mean`, with a module's parameters as they were then."""
        return self._mean

    @property
    def noise(self) -> Tensor:
        """The float64 noise variance, shared or one for each output. After an update it includes any floor."""
        return (self._noise if self._samples is None else self._samples.noise.squeeze()).clone()

    @property
    def window(self) -> int:
        """The most samples to keep. Setting it costs time quadratic in the window."""
        return self._retention.window

    @window.setter
    def window(self, window: int) -> None:
        """Keep the samples that fit, by the stream's rule for forgetting, and their actions.

        Args:
            window: As for the constructor.
        """
        self._change(self._kernel, self._noise, window=window)

    @property
    def rank(self) -> int:
        """How many actions outlive a compression. Setting it costs time quadratic in the window."""
        return self._retention.kept_rank

    @rank.setter
    def rank(self, rank: int) -> None:
        """Keep the samples, and the first actions that fit.

        Args:
            rank: As for the constructor.
        """
        self._change(self._kernel, self._noise, rank=rank)

    def update(self, x: Tensor, y: Tensor) -> None:
        """Learn from samples, in order. If any is refused, none is learned.

        Args:
            x: `n × d`.
            y: `... × n`.

        Raises:
            TypeError: If either is not a tensor, or x does not hold floats.
            ValueError: If a shape or device does not suit the stream or its kernel, or a value is not finite.

        Warns:
            RankWarning: Once, if the rank proves too small for the data.
        """
        inputs, targets = checked_samples(x, y, self._mean, self._samples, self._outputs)
        count = inputs.shape[0]
        if count == 0:
            return
        samples = self._samples
        if samples is None:
            require_finite(x=x)
            samples = window_for(inputs, targets, self._kernel, self._noise, self._retention)
        if not samples.extend(inputs, targets if targets.ndim == 2 else targets.unsqueeze(0)):
            require_finite(x=x, y=y, **{"y - mean(x)": targets})
            raise ValueError("x or y is so large that its square is not finite.")
        if self._samples is None:
            self._samples, self._outputs = samples, tuple(y.shape[:-1])
        self._rank_check.count(samples, count)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the latent function. The result is differentiable in x.

        Args:
            x: `m × d`.

        Returns:
            The mean and the combined variance, each `... × m` and in the dtype of x.

        Raises:
            TypeError: If x is not a tensor of floats.
            ValueError: If it has another shape.
        """
        samples = self._samples
        x = as_points(x, None if samples is None else samples.width)
        if samples is None:
            variance = self._kernel.to(x.device, x.dtype).diagonal(x)
            mean = torch.zeros_like(variance) if self._mean is None else self._mean(x)
            return torch.broadcast_tensors(mean, variance)
        mean, variance = samples.predict(x.double())
        if not self._outputs:
            mean, variance = mean[0], variance[0]
        if x.dtype != mean.dtype:
            mean, variance = mean.to(x.dtype), variance.to(x.dtype)
        return mean if self._mean is None else mean + self._mean(x), variance

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Predict as `predict` does, and differentiate the mean at each input, as `Posterior.linearise` does.

        Args:
            x: `m × d`.

        Returns:
            The mean, its Jacobian and the combined variance: `... × m`, `... × m × d` and `... × m`.
        """
        samples = self._samples
        x = as_points(x, None if samples is None else samples.width)
        if samples is None:
            variance = self._kernel.to(x.device, x.dtype).diagonal(x)
            shift, jacobian = torch.zeros_like(variance), x.new_zeros(*variance.shape, x.shape[1])
            return with_prior_mean(self._mean, x, shift, jacobian, variance)
        if fast := samples.compiled(x):  # a snapshot would cost more than the prediction
            arrays = fast.linearise(x.numpy(force=True))
            shift, jacobian, variance = (torch.from_numpy(each if self._outputs else each[0]) for each in arrays)
            return with_prior_mean(self._mean, x, shift, jacobian, variance)
        return self.posterior().linearise(x)

    def joint(self, x: Tensor, max_iterations: int | None = None) -> tuple[Tensor, Tensor]:
        """Predict the latent function at a few inputs together. The result is differentiable in x.

        Args:
            x: `m × d`.
            max_iterations: Use only so many of the actions, which is quicker and adds to the covariance. None is all.

        Returns:
            The `... × m` mean and the `... × m × m` combined covariance, in the dtype of x.
        """
        samples = self._samples
        x = as_points(x, None if samples is None else samples.width)
        if samples is None:
            mean = self.predict(x)[0]
            return mean, self._kernel.to(x.device, x.dtype)(x, x).expand(*mean.shape, len(x))
        count = samples.used
        if max_iterations is not None:
            require_count(max_iterations=max_iterations)
            count = min(count, max_iterations)
        mean, covariance = samples.joint(x.double(), count)
        if not self._outputs:
            mean, covariance = mean[0], covariance[0]
        elif covariance.shape[0] != mean.shape[0]:
            covariance = covariance.expand(mean.shape[0], -1, -1)
        if x.dtype != mean.dtype:
            mean, covariance = mean.to(x.dtype), covariance.to(x.dtype)
        return mean if self._mean is None else mean + self._mean(x), covariance

    @torch.inference_mode()
    def refine(self, max_iterations: int = 1, time_budget: float | None = None) -> int:
        """Spend spare time on conjugate-gradient steps, each quadratic in the window.

        Args:
            max_iterations: The most steps for each output.
            time_budget: Seconds. No step begins that would end late if it took as long as the last one.

        Returns:
            The number of steps taken.
        """
        require_count(max_iterations=max_iterations)
        require_budget(time_budget=time_budget)
        samples = self._samples
        if samples is None or samples.used == samples.size or max_iterations == 0:
            return 0
        deadline, group, steps = Deadline(time_budget, samples.noise.device), samples.targets.shape[1], 0
        idle = 0  # the turns in a row at which an output was already solved
        with compiled.no_loading(time_budget is not None):
            for turn in range(group * max_iterations):
                if deadline.remaining() <= self._step_seconds:
                    self._step_seconds *= 0.99  # so that one slow step does not rule out all later ones
                    break
                start = time.perf_counter()
                if samples.cg_step(turn % group):
                    deadline.remaining()  # waits for a GPU
                    self._step_seconds, steps, idle = time.perf_counter() - start, steps + 1, 0
                elif (idle := idle + 1) == group:
                    break
        return steps

    def set_hyperparameters(self, kernel: Kernel | FrozenKernel, noise: float | Tensor) -> None:
        """Change the prior but keep the samples and the actions, at a cost quadratic in the window.

        Args:
            kernel: As for the constructor.
            noise: As for the constructor.

        Raises:
            ValueError: If either does not suit the samples. The stream is then unchanged.
        """
        self._change(kernel, noise)

    def restore(self, x: Tensor, y: Tensor, actions: Tensor) -> None:
        """Start again from stored samples, at a cost quadratic in the window. Any actions give a valid posterior.

        Args:
            x: `n × d`, such as the `inputs` of a `posterior()`. Any surplus is forgotten by the stream's rule.
            y: `... × n`, less the prior mean, such as its `targets`.
            actions: `... × n × i`, such as its belief's `root`.

        Raises:
            ValueError: If the shapes disagree or a value is not finite. The stream is then unchanged.
        """
        x = as_points(x)
        if y.ndim not in (1, 2) or actions.ndim < 2 or not 0 < len(x) == y.shape[-1] == actions.shape[-2]:
            shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (x, y, actions))
            raise ValueError(f"x, y and actions must hold the same samples, at least one; got shapes {shapes}.")
        require_finite(x=x, y=y, actions=actions)
        x, y, actions = (tensor.detach().double() for tensor in (x, y, actions))
        kept = slice(-self.window, None) if self._retention.forget == "oldest" else slice(self.window)
        later = x[kept.stop :], y.reshape(-1, len(x))[:, kept.stop :]
        x, y, actions = x[kept], y[..., kept], actions[..., kept, :]
        samples = window_for(x, y, self._kernel, self._noise, self._retention)
        with torch.inference_mode():
            samples.load(x, y.reshape(len(samples.noise), -1, len(x)), actions.mT)
        if kept.stop is not None:
            samples.extend(*later)
        self._samples, self._outputs = samples, tuple(y.shape[:-1])

    def posterior(self) -> Posterior:
        """Return a snapshot, in float64, that later updates do not change.

        Raises:
            RuntimeError: Before the first update.
        """
        samples = self._samples
        if samples is None:
            raise RuntimeError("The stream has no posterior before its first update.")
        batch = (len(samples.noise),) if len(samples.noise) > 1 else ()
        kernel_batch = batch or samples.kernel.diagonal(samples.inputs[:1]).shape[:-1]
        targets = samples.targets.reshape(*self._outputs, samples.size).clone()
        root = samples.directions.clone().reshape(*kernel_batch, samples.used, samples.size).mT
        belief, noise = Belief.from_root(root, targets), samples.noise.reshape(batch).clone()
        return Posterior(samples.kernel, samples.inputs.clone(), targets, noise, belief, self._mean)

    def state_dict(self) -> dict[str, Any]:
        """Return the settings, hyperparameters, samples and actions as tensors and plain values, for `torch.save`."""
        held = None if self._samples is None else self.posterior()
        return {
            "format": _FORMAT,
            "version": _VERSION,
            **vars(self._retention),
            "kernel": describe(self._kernel),
            "noise": self._noise.clone(),
            "has_mean": self._mean is not None,
            "samples": None if held is None else (held.inputs, held.targets, held.belief.root),
            "cost": None if self._samples is None else self._samples.cost.clone(),
            "wear": self._wear(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Become the stream whose `state_dict` this is, on the device of its tensors. Quadratic in the window.

        Code is not saved, so this stream must have the same prior mean, and any kernel outside the fast set. The
        actions are orthonormalised again, so the variance is valid whatever the state holds.

        Args:
            state: What `state_dict` returned. `gpytorch_compaware.archive.load_archive` reads it safely from a file.

        Raises:
            ValueError: If the state is damaged, of a later version, or does not suit this stream, which is unchanged.
        """
        if not isinstance(state, Mapping) or state.get("format") != _FORMAT:
            raise ValueError("This is not the state_dict of a StreamingGP.")
        if state.get("version") not in range(1, _VERSION + 1):
            raise ValueError(f"The state has version {state.get('version')!r}; this release reads 1 to {_VERSION}.")
        try:
            if state["has_mean"] != (self._mean is not None):
                had = "a" if state["has_mean"] else "no"
                raise ValueError(f"The saved stream had {had} prior mean, and this one must be made the same way.")
            kept = ("window", "rank", "forget", "half_life")[: 2 if state["version"] < 3 else 4]
            kernel = rebuild(state["kernel"], self._kernel)
            loaded = StreamingGP(kernel, state["noise"], **{name: state[name] for name in kept})
            if state["samples"] is not None:
                loaded.restore(*state["samples"])
            if loaded._samples is not None and not loaded._samples.is_exact:  # it may have been compressed when saved
                require_finite(cost=state["cost"])
                loaded._samples.cost.copy_(state["cost"])
            if (wear := loaded._wear()) is not None:
                require_finite(wear=state["wear"])
                loaded._take_wear(state["wear"].reshape(wear.shape))
        except (KeyError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(f"The saved stream is damaged, or does not suit this one: {error!r}") from error
        vars(self).update(vars(loaded), _mean=self._mean)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_retention" not in state:  # as release 0.2 pickled a stream
            state["_retention"] = Retention(state.pop("_window"), state.pop("_rank"))
        vars(self).update(state)

    def _change(self, kernel: Kernel | FrozenKernel, noise: float | Tensor, **sizes: Any) -> None:
        """Take another prior or other sizes, and keep all else."""
        settings = StreamingGP(kernel, noise, **vars(self._retention) | sizes)
        if self._samples is not None:
            settings.restore(
                self._samples.inputs, self._samples.targets.view(*self._outputs, -1), self._samples.directions.mT
            )
            if (wear := self._wear()) is not None and len(wear) == len(settings):
                settings._take_wear(wear)
        kept = {name: vars(self)[name] for name in ("_mean", "_step_seconds", "_rank_check")}
        vars(self).update(vars(settings), **kept)

    def _wear(self) -> Tensor | None:
        """Return a copy of each sample's wear, if there are samples and they have a half-life."""
        samples = self._samples
        return samples.wear[: samples.size].clone() if samples is not None and samples.wear_rate else None

    def _take_wear(self, wear: Tensor) -> None:
        assert self._samples is not None
        self._samples.wear[: len(wear)] = wear
