"""The learner as a LightningModule: a training step takes the examples that have come since the last one."""

import time
import warnings
from collections import deque
from collections.abc import Sequence
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from compaware_flight.learning.checkpoint import Checkpoint
from compaware_flight.learning.config import LearnerConfig
from compaware_flight.learning.kernel_prior import ChangePrior, KernelPrior
from compaware_flight.learning.memory import consolidate, new_stream
from compaware_flight.learning.messages import Example, Update
from gpytorch_compaware import Posterior, StreamingGP, compiled, condition
from gpytorch_compaware.policies import CG
from gpytorch_compaware.streaming import RankWarning
from gpytorch_compaware.utils.devices import Deadline

_FIT_LABELS = 128
"""Hyperparameters are fitted to this many of the newest labels, so that a gradient step has a fixed cost."""
_LABELS_PER_STEP = 3  # A gradient step is the dearest part of an update, and one label hardly moves the optimum.
_LEARNING_RATE = 0.2  # Parameters are logarithms, so Adam changes each by at most about a fifth in a step.
_LABELS_PER_CONSOLIDATION = 100  # Ten seconds, in which a map ages little.
_TILED_WINDOW = 4096
"""From this many labels on, kernel products use a compiled loop of their own."""


class DisturbanceModule(lightning.LightningModule):
    """Keeps a posterior over the disturbance up to date, and spends what is left of its deadline on hyperparameters.

    Args:
        config: The learner's settings.
        start: A checkpoint to go on from.
        prior: The kernel and noise.
    """

    def __init__(self, config: LearnerConfig, start: Checkpoint | None, prior: KernelPrior) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.config, self.prior = config, prior
        self._start = start
        self._stream: StreamingGP | None = None
        self._recent: deque[Tensor] = deque(maxlen=_FIT_LABELS if config.solver == "stream" else config.window)
        self._since_step = self._since_refresh = 0
        self._since_consolidation = _LABELS_PER_CONSOLIDATION
        if start is not None:
            self.prior.load_state_dict(start.hyperparameters)
        self.to(getattr(torch, config.dtype))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return Adam with little momentum, since the labels it looks at keep changing."""
        return torch.optim.Adam(self.prior.parameters(), _LEARNING_RATE, betas=(0.6, 0.99), foreach=True)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Leave the examples to `training_step`, which moves them in one piece."""
        return batch

    def on_train_start(self) -> None:
        """Set up on the Trainer's device."""
        config, start = self.config, self._start
        if config.solver == "cg":
            compiled.warm_up("solve")
        if config.window >= _TILED_WINDOW:
            compiled.warm_up("product")
        if config.solver == "stream":
            self._stream = new_stream(self.prior, config)
        if start is None:
            return
        inputs, targets, root = (tensor.to(self.device) for tensor in start.samples)
        self._recent.extend(torch.cat([inputs, targets.T], 1).to(self.prior.log_noise))
        if self._stream is not None:
            self._stream.restore(inputs, targets, root)

    def training_step(self, batch: Sequence[Example]) -> dict[str, Update]:
        """Learn from the examples, and return the `update` that a callback publishes.

        Args:
            batch: The examples that have arrived since the last step, oldest first.
        """
        with compiled.no_loading(), warnings.catch_warnings():  # Nothing may compile in the air.
            warnings.simplefilter("ignore", RankWarning)  # A small rank is the config's choice, and σ accounts for it.
            return {"update": self._update(batch)}

    def _update(self, batch: Sequence[Example]) -> Update:
        began, deadline = time.perf_counter(), Deadline(self.config.time_budget, self.device)
        samples = torch.from_numpy(np.stack([np.concatenate([each.row, each.target]) for each in batch]))
        samples = samples.to(self.prior.log_noise)
        self._recent.extend(samples)
        if self._stream is not None:
            self._feed(self._stream, samples, deadline)
        if self.config.adapt:
            self._adapt(len(batch), deadline)
        with torch.no_grad():
            posterior = self._posterior(deadline).to("cpu")
            if self.config.sigma != "combined":
                _ = posterior.exact  # solved here, and not in the control loop
        return Update(batch[-1].time, posterior, time.perf_counter() - began)

    def _feed(self, stream: StreamingGP, samples: Tensor, deadline: Deadline) -> None:
        """Learn a backlog while there is time, and the newest sample in any case."""
        *backlog, newest = samples.split(1)
        for sample in backlog:
            if deadline.expired():
                break
            stream.update(*_split(sample))
        stream.update(*_split(newest))
        self._since_consolidation += len(samples)
        if isinstance(self.prior, ChangePrior) and self._since_consolidation > _LABELS_PER_CONSOLIDATION:
            self._since_consolidation = 0
            consolidate(stream)

    def _adapt(self, labels: int, deadline: Deadline) -> None:
        self._since_step += labels
        self._since_refresh += labels
        if self._since_step >= _LABELS_PER_STEP and not deadline.expired():
            self._since_step = 0
            optimizer: Any = self.optimizers()
            optimizer.zero_grad()
            loss = self.prior.loss(*_split(torch.stack(list(self._recent)[-_FIT_LABELS:])))
            if loss.isfinite():
                self.manual_backward(loss)
                optimizer.step()
        # New hyperparameters cost the stream time quadratic in its length, so a longer one takes them less often.
        stream = self._stream
        if (
            stream is not None
            and self._since_refresh >= max(2 * _LABELS_PER_STEP, len(stream) // 16)
            and not deadline.expired()
        ):
            self._since_refresh = 0
            stream.set_hyperparameters(self.prior.kernel, self.prior.noise)

    def _posterior(self, deadline: Deadline) -> Posterior:
        config = self.config
        budget = None if config.time_budget is None else max(deadline.remaining(), 1e-9)
        if self._stream is not None:
            self._stream.refine(config.max_iterations, budget)
            return self._stream.posterior()
        x, y = _split(torch.stack(list(self._recent)))
        if config.solver == "exact":
            return condition(self.prior.kernel, x, y, self.prior.noise, max_iterations=len(x))
        limits: dict[str, Any] = {"max_iterations": config.max_iterations, "time_budget": budget}
        return condition(self.prior.kernel, x, y, self.prior.noise, policy=CG(), **limits)


def _split(samples: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `n × d` inputs and the `3 × n` targets of `n × (d + 3)` samples."""
    return samples[:, :-3], samples[:, -3:].T
